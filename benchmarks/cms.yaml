# For CMS tracks of 2012, which come without errors. The beam spot is that of CMS's own vertices.
field: {kind: uniform, b: [0, 0, 3.8]}
target: {centre: [0.712, 0.620, -1.6], sigma: [0.02, 0.02, 47]}
defaults:
  import:
    tracks: cartesian
    # The first pixel layer is at 44 mm. Position and scattering give the tracks' impact parameters.
    errors: {position: 50 um, angle: 0.3 mrad, scattering: 3.4 mrad, momentum: 1 %,
             distance: 44, barrel: true}
  vertex: {beam_spot: true}
  decay: {min_displacement: 2}          # these are fast K0S, whose daughters stay near the beam
