# What hades.root should give. The sample is small, so these are wider than the real figures.
finding:
  efficiency: {min: 96 %}
  ghost_rate: {max: 2.5 %}
  clone_rate: {max: 0.5 %}
fit.kept: {min: 97.5 %}
fit.pull.*.core: [0.9, 1.2]
fit.resolution.dp_over_p.core: {max: 2.3 %}
