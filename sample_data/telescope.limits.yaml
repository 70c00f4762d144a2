# What telescope.root should give. The sample is small, so these are wider than the real figures.
finding:
  efficiency: {min: 99.5 %}
  ghost_rate: {max: 0.5 %}
  clone_rate: {max: 0.5 %}
fit.kept: {min: 98.5 %}
fit.pull.*.core: [0.8, 1.25]
fit.resolution.dp_over_p.core: {max: 1.1 %}
vertex.efficiency: {min: 1}
decays.K0S.peak.mass: [495.5 MeV, 499.7 MeV]
