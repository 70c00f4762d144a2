# The field and the beam spot of the collider event in the test suite of ACTS
field: {kind: uniform, b: [0, 0, 2]}
target: {centre: [-0.5, -0.5, 0], sigma: [0.01, 0.01, 42]}
defaults:
  import: {tracks: perigee, unit: {momentum: MeV}}
