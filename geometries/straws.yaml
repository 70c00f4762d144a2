# A cylindrical drift chamber, of no particular experiment. All its values are chosen.
name: straws
description: a cylindrical chamber of 40 axial and stereo layers in 1 T, read out as raw times

field: {kind: uniform, b: [0, 0, 1]}
medium: gas                             # everywhere, in place of air outside the walls
materials:
  gas: {mix: {helium: 70, isobutane: 30}, by: volume}
target: {centre: [0, 0, 0], sigma: [0.4, 0.01, 10]}

sensors:
  cell:
    {kind: wire, radius: 7.5, resolution: 130 um,
     drift: {distances: [0, 2, 5, 7.5], times: [0, 55, 160, 280], signal_speed: 250}}

cylinders:
  - {name: pipe, radius: 32, length: 3000, material: beryllium, thickness: 1}
  - {name: wall, radius: 185, length: 2000, material: carbon, thickness: 0.5}
  - {name: wall, radius: 800, length: 2000, material: carbon, thickness: 5}
planes:
  - {name: end, centre: [0, 0, -1005], size: 1600, ring: [185, 800], material: aluminium, thickness: 10,
     repeat: {count: 2, shift: [0, 0, 2010]}}

# Ten superlayers of four staggered layers. The stereo angles are ±3.4°. Ids count outward, and then round.
wires:
  - {id: 10000, sensor: cell, name: axial, from: [200, 0, -1000], to: [200, 0, 1000],
     repeat: [{count: 4, rotate: 1.8 deg, shift: [14, 0, 0]}, {count: 100, rotate: 3.6 deg}]}
  - {id: 20000, sensor: cell, name: stereo, from: [260, -60, -1000], to: [260, 60, 1000],
     repeat: [{count: 4, rotate: 1.44 deg, shift: [14, 0, 0]}, {count: 125, rotate: 2.88 deg}]}
  - {id: 30000, sensor: cell, name: stereo, from: [320, 60, -1000], to: [320, -60, 1000],
     repeat: [{count: 4, rotate: 1.2 deg, shift: [14, 0, 0]}, {count: 150, rotate: 2.4 deg}]}
  - {id: 40000, sensor: cell, name: axial, from: [380, 0, -1000], to: [380, 0, 1000],
     repeat: [{count: 4, rotate: 1 deg, shift: [14, 0, 0]}, {count: 180, rotate: 2 deg}]}
  - {id: 50000, sensor: cell, name: stereo, from: [440, -60, -1000], to: [440, 60, 1000],
     repeat: [{count: 4, rotate: 0.9 deg, shift: [14, 0, 0]}, {count: 200, rotate: 1.8 deg}]}
  - {id: 60000, sensor: cell, name: stereo, from: [500, 60, -1000], to: [500, -60, 1000],
     repeat: [{count: 4, rotate: 0.75 deg, shift: [14, 0, 0]}, {count: 240, rotate: 1.5 deg}]}
  - {id: 70000, sensor: cell, name: axial, from: [560, 0, -1000], to: [560, 0, 1000],
     repeat: [{count: 4, rotate: 0.72 deg, shift: [14, 0, 0]}, {count: 250, rotate: 1.44 deg}]}
  - {id: 80000, sensor: cell, name: stereo, from: [620, -60, -1000], to: [620, 60, 1000],
     repeat: [{count: 4, rotate: 0.625 deg, shift: [14, 0, 0]}, {count: 288, rotate: 1.25 deg}]}
  - {id: 90000, sensor: cell, name: stereo, from: [680, 60, -1000], to: [680, -60, 1000],
     repeat: [{count: 4, rotate: 0.5625 deg, shift: [14, 0, 0]}, {count: 320, rotate: 1.125 deg}]}
  - {id: 100000, sensor: cell, name: axial, from: [740, 0, -1000], to: [740, 0, 1000],
     repeat: [{count: 4, rotate: 0.5 deg, shift: [14, 0, 0]}, {count: 360, rotate: 1 deg}]}

presets:
  gun:
    description: one pion that crosses all layers
    sources: {particles: pi, count: 1, momentum: [0.2, 3], angle: [45 deg, 135 deg]}
  collision:
    description: about 10 findable tracks from 0.1 GeV/c, some of which curl up
    <<: &response {efficiency: 98 %, noisy_wires: 3 %}
    sources:
      - {particles: pi, mean: 8, momentum: [0.1, 1.5], angle: [30 deg, 150 deg]}
      - {particles: K, mean: 1, momentum: [0.25, 1.5], angle: [30 deg, 150 deg]}
      - {particles: K0S, mean: 1, momentum: [0.3, 1.5], angle: [30 deg, 150 deg]}
  cosmics:
    description: one muon from above, which crosses the whole detector
    <<: *response
    sources: {particles: mu, count: 1, momentum: [1, 100], angle: [0, 45 deg], direction: [0, -1, 0],
              area: [300, 300], distance: 1300}

defaults:
  evaluate: {min_stations: 16, min_pt: 0.1}
