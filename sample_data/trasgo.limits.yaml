# What trasgo.root should give. The sample is small, so these are wider than the real figures.
finding:
  efficiency: {min: 98 %}
  ghost_rate: {max: 1 %}
  clone_rate: {max: 0.2 %}
fit.kept: {min: 98.5 %}
fit.pull.*.core: [0.85, 1.2]
fit.resolution.beta.core: {max: 0.014}
fit.resolution.t.core: {max: 70 ps}
