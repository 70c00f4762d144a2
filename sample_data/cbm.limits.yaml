# What cbm.root should give. The sample is small, so these are wider than the real figures.
finding:
  efficiency: {min: 99.3 %}
  ghost_rate: {max: 0.5 %}
  clone_rate: {max: 0.2 %}
fit.kept: {min: 97.5 %}
fit.pull.*.core: [0.9, 1.1]
fit.resolution.dp_over_p.core: {max: 0.75 %}
vertex.efficiency: {min: 1}
decays.K0S:
  efficiency: {min: 80 %}
  peak.mass: [495.5 MeV, 499.7 MeV]
