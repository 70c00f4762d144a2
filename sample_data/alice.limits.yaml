# What alice.root should give. The sample is small, so these are wider than the real figures.
finding:
  efficiency: {min: 98 %}
  ghost_rate: {max: 2 %}
  clone_rate: {max: 2 %}
fit.kept: {min: 97 %}
fit.pull.*.core: [0.8, 1.25]
fit.resolution.dp_over_p.core: {max: 0.85 %}
vertex.efficiency: {min: 1}
