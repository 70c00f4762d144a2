# What trek.root should give. The sample is small, so these are wider than the real figures.
finding:
  efficiency: {min: 98 %}
  ghost_rate: {max: 4 %}
  clone_rate: {max: 0.5 %}
fit.kept: {min: 98.5 %}
fit.pull.*.core: [0.85, 1.2]
fit.resolution.dp_over_p.core: {max: 0.32 %}
