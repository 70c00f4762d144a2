# A detector like the silicon tracker of HPS at Jefferson Lab: not its engineering design.
# The sensors stand as in the experiment's public description of 2019 (hps-java), and the field has
# the shape of its public map. Values marked "chosen" are ours.
name: hps
description: like HPS, with seven layers of axial and stereo strips above and below the beam

field:
  kind: dipole
  centre: [21, 0, 457]
  scale: -1.03                          # chosen, for a 4.5 GeV beam
  profile: [[-1500, 0], [-1100, 0.018], [-900, 0.049], [-750, 0.118], [-650, 0.229], [-550, 0.463],
            [-500, 0.655], [-450, 0.849], [-400, 0.956], [-350, 0.989], [-250, 0.999], [0, 1],
            [250, 0.999], [350, 0.989], [400, 0.956], [450, 0.849], [500, 0.655], [550, 0.463],
            [650, 0.229], [750, 0.118], [900, 0.049], [1100, 0.018], [1500, 0]]
beam: [0.0305, 0, 1]
target: {centre: [-0.23, 0, -7.5], sigma: [0.1, 0.03, 0.005]}       # the size is chosen

sensors:                                # the amplitudes' resolution is chosen
  thin: &strips {kind: strip, resolution: 6 um, time_resolution: 2, amp_resolution: 5 keV,
                 material: silicon, thickness: 200 um}
  thick: {<<: *strips, thickness: 320 um}
  ecal: {kind: calorimeter, resolution: 2, time_resolution: 0.5, corrected: true,
         energy_resolution: {stochastic: 2.9 %, constant: 2.5 %}}

# An id is 100 times the layer, plus 10 at the bottom, 2 for stereo, and 1 for the second sensor.
planes:
  - &a100 {id: 100, centre: [1.1566, 7.7246, 38.3665], name: top,
      <<: &small {sensor: thin, size: [14.025, 30]},
      u: [0, 1, -0.0001], v: [0.999537, -0.000003, -0.030429]}
  - &a102 {id: 102, centre: [2.1622, 7.6865, 45.934], name: top, <<: *small,
      u: [0.099787, 0.995004, -0.003137], v: [-0.994543, 0.099836, 0.030267]}
  - &a112 {id: 112, centre: [2.4023, -7.6873, 53.9806], name: bottom, <<: *small,
      u: [0.099787, -0.995004, -0.003148], v: [-0.99454, -0.099836, 0.030373]}
  - &a110 {id: 110, centre: [1.8596, -7.7269, 61.5953], name: bottom, <<: *small,
      u: [0, -1, -0.0001], v: [0.999534, 0.000003, -0.030536]}
  - {id: 200, centre: [2.4281, 8.0296, 88.3509], <<: *a100}
  - {id: 202, centre: [3.4338, 7.9915, 95.9184], <<: *a102}
  - {id: 212, centre: [3.6792, -7.9923, 103.9649], <<: *a112}
  - {id: 210, centre: [3.1365, -8.0319, 111.5796], <<: *a110}
  - &a300 {id: 300, centre: [5.7208, 22.1428, 188.2956], name: top,
      <<: &large {sensor: thick, size: [38.3399, 98.33]},
      u: [0, 1, -0.0001], v: [0.999537, -0.000003, -0.030429]}
  - &a302 {id: 302, centre: [5.945, 22.1436, 195.6582], name: top, <<: *large,
      u: [-0.099787, -0.995004, 0.003137], v: [0.994543, -0.099836, -0.030267]}
  - &a312 {id: 312, centre: [6.2151, -22.1444, 204.1613], name: bottom, <<: *large,
      u: [-0.099787, 0.995004, 0.003148], v: [0.99454, 0.099836, -0.030373]}
  - &a310 {id: 310, centre: [6.44, -22.1452, 211.5239], name: bottom, <<: *large,
      u: [0, -1, -0.0001], v: [0.999534, 0.000003, -0.030536]}
  - {id: 400, centre: [8.7637, 23.6528, 288.2491], <<: *a300}
  - {id: 402, centre: [8.9878, 23.6536, 295.6117], <<: *a302}
  - {id: 412, centre: [9.2686, -23.6544, 304.1146], <<: *a312}
  - {id: 410, centre: [9.4936, -23.6552, 311.4771], <<: *a310}
  - &a500 {id: 500, centre: [65.3545, 26.6602, 486.6245], name: top, <<: *large,
      u: [0, -1, 0], v: [-0.999535, 0, 0.030479]}
  - &a501 {id: 501, centre: [-35.589, 26.6602, 489.7025], name: top, <<: *large,
      u: [0, 1, 0], v: [0.999535, 0, -0.030479]}
  - &a502 {id: 502, centre: [65.5282, 24.1456, 493.9886], name: top, <<: *large,
      u: [0.049956, 0.99875, -0.001523], v: [-0.998286, 0.049979, 0.03044]}
  - &a503 {id: 503, centre: [-35.3137, 29.2002, 497.0636], name: top, <<: *large,
      u: [-0.049956, -0.99875, 0.001523], v: [0.998286, -0.049979, -0.03044]}
  - &a512 {id: 512, centre: [65.7877, -24.1456, 502.493], name: bottom, <<: *large,
      u: [0.049956, -0.99875, -0.001523], v: [-0.998286, -0.049979, 0.03044]}
  - &a513 {id: 513, centre: [-35.0542, -29.2002, 505.568], name: bottom, <<: *large,
      u: [-0.049956, 0.99875, 0.001523], v: [0.998286, 0.049979, -0.03044]}
  - &a510 {id: 510, centre: [66.063, -26.6602, 509.8541], name: bottom, <<: *large,
      u: [0, 1, 0], v: [-0.999535, 0, 0.030479]}
  - &a511 {id: 511, centre: [-34.8805, -26.6602, 512.9321], name: bottom, <<: *large,
      u: [0, -1, 0], v: [0.999535, 0, -0.030479]}
  - {id: 600, centre: [71.4502, 29.6602, 686.5316], <<: *a500}
  - {id: 601, centre: [-29.4933, 29.6602, 689.6096], <<: *a501}
  - {id: 602, centre: [71.6239, 27.1456, 693.8957], <<: *a502}
  - {id: 603, centre: [-29.218, 32.2002, 696.9706], <<: *a503}
  - {id: 612, centre: [71.8834, -27.1456, 702.4001], <<: *a512}
  - {id: 613, centre: [-28.9585, -32.2002, 705.4751], <<: *a513}
  - {id: 610, centre: [72.1587, -29.6602, 709.7612], <<: *a510}
  - {id: 611, centre: [-28.7848, -29.6602, 712.8392], <<: *a511}
  - {id: 700, centre: [77.5459, 32.6602, 886.4387], <<: *a500}
  - {id: 701, centre: [-23.3976, 32.6602, 889.5167], <<: *a501}
  - {id: 702, centre: [77.7196, 30.1456, 893.8028], <<: *a502}
  - {id: 703, centre: [-23.1223, 35.2002, 896.8777], <<: *a503}
  - {id: 712, centre: [77.9791, -30.1456, 902.3072], <<: *a512}
  - {id: 713, centre: [-22.8628, -35.2002, 905.3822], <<: *a513}
  - {id: 710, centre: [78.2544, -32.6602, 909.6682], <<: *a510}
  - {id: 711, centre: [-22.6891, -32.6602, 912.7463], <<: *a511}
  - {id: 900, sensor: ecal, centre: [42, 55, 1400], size: [640, 68]}        # the size is chosen
  - {id: 910, sensor: ecal, centre: [42, -55, 1400], size: [640, 68]}

presets:                                # spectra and rates are chosen
  gun:
    description: one electron or positron, anywhere in the acceptance
    sources: {particles: e, count: 1, momentum: [0.5, 4.5], angle: [15 mrad, 100 mrad]}
  trident:
    description: a pair and the recoil electron, among beam electrons at other times and noise
    <<: &response {efficiency: 97 %, noise: 0.7}
    sources:
      - &pair {particles: gamma, count: 1, mass: [60 MeV, 300 MeV], ctau: 0, decay: gamma -> e+ e-,
               momentum: [2.5, 4.1], angle: [0, 20 mrad]}
      - &recoil {particles: e-, count: 1, recoil: 4.5}
      - &near {particles: e-, mean: 10, momentum: 4.5, angle: [15 mrad, 25 mrad], time: [-40, 40]}
      - &far {<<: *near, mean: 4, angle: [25 mrad, 60 mrad]}
  aprime:
    description: the same with a pair of 100 MeV that flies some 10 mm
    <<: *response
    sources: [{<<: *pair, mass: 100 MeV, ctau: 0.3}, *recoil, *near, *far]

defaults:
  find:                                 # the experiment's, for its two passes
    passes: 2
    max_inverse_pt: [4, 8]
    max_tan_lambda: [0.104, 0.13]
    max_d0: [15, 25]
    max_z0: [3, 7.5]
    max_chi2_per_hit: [16, 32]
    min_hits: [7, 6]
    min_stereo: [4, 3]
    min_axial: 2
    max_shared: 2
    max_time_range: 30
    min_seed_amp: 35 keV                # these two are chosen
    min_score: 10
  fit: {particle: e, at: [target, ecal]}
  decay: {origin: target}               # the tracks of an event come from many collisions
  evaluate: {min_stations: 10}
