# What hps.root should give. The sample is small, so these are wider than the real figures.
finding:
  efficiency: {min: 98.5 %}
  ghost_rate: {max: 1 %}
  clone_rate: {max: 0.5 %}
fit.kept: {min: 96.5 %}
fit.pull.u.core: [0.85, 1.15]        # that of q/p is narrow, since its error covers bremsstrahlung
fit.pull.du.core: [0.85, 1.15]
fit.resolution.dp_over_p.core: {max: 4.5 %}
decays.X.efficiency: {min: 20 %}
