# A collider's silicon tracker, of no particular experiment. All its values are chosen.
name: barrel
description: four pixel and six strip layers of overlapping modules, with end caps, in 2 T

field: {kind: uniform, b: [0, 0, 2]}
medium: vacuum
target: {centre: [0, 0, 0], sigma: [0.015, 0.015, 55]}

sensors:                                # a strip module has two sides, which give one point
  pixel: {kind: pixel, resolution: [15 um, 15 um], material: silicon, thickness: 0.6}
  short: {kind: pixel, resolution: [23 um, 350 um], material: silicon, thickness: 0.8}
  long: {kind: pixel, resolution: [20 um, 800 um], material: silicon, thickness: 0.8}

cylinders:
  - {name: pipe, radius: 24, length: 6000, material: beryllium, thickness: 0.8}
  - {radius: 42, length: 1000, <<: &support {name: support, material: carbon, thickness: 1}}
  - {radius: 80, length: 1000, <<: *support}
  - {radius: 126, length: 1000, <<: *support}
  - {radius: 182, length: 1000, <<: *support}
  - {radius: 430, length: 2200, <<: *support}
  - {radius: 915, length: 2200, <<: *support}

planes:
  # The barrel. Each stave is tilted by 0.15 rad, so that it overlaps its neighbours, and is cut into modules.
  - {id: 10000, sensor: pixel, centre: [34, 0, 0], <<: &tilted {u: [0.15, 1, 0], v: [0, 0, 1]},
     size: [15, 1000], tiles: &small {width: 20, lengths: [100]}, repeat: {count: 16, rotate: 22.5 deg}}
  - {id: 20000, sensor: pixel, centre: [72, 0, 0], <<: *tilted, size: [17, 1000], tiles: *small,
     repeat: {count: 30, rotate: 12 deg}}
  - {id: 30000, sensor: pixel, centre: [116, 0, 0], <<: *tilted, size: [17, 1000], tiles: *small,
     repeat: {count: 48, rotate: 7.5 deg}}
  - {id: 40000, sensor: pixel, centre: [172, 0, 0], <<: *tilted, size: [17, 1000], tiles: *small,
     repeat: {count: 72, rotate: 5 deg}}
  - {id: 50000, sensor: short, centre: [260, 0, 0], <<: *tilted, size: [46, 2200],
     tiles: &large {width: 120, lengths: [220]}, repeat: {count: 40, rotate: 9 deg}}
  - {id: 60000, sensor: short, centre: [360, 0, 0], <<: *tilted, size: [52, 2200], tiles: *large,
     repeat: {count: 48, rotate: 7.5 deg}}
  - {id: 70000, sensor: short, centre: [500, 0, 0], <<: *tilted, size: [48, 2200], tiles: *large,
     repeat: &fives {count: 72, rotate: 5 deg}}
  - {id: 80000, sensor: long, centre: [660, 0, 0], <<: *tilted, size: [63, 2200], tiles: *large, repeat: *fives}
  - {id: 90000, sensor: long, centre: [830, 0, 0], <<: *tilted, size: [79, 2200], tiles: *large, repeat: *fives}
  - {id: 100000, sensor: long, centre: [1000, 0, 0], <<: *tilted, size: [95, 2200], tiles: *large, repeat: *fives}
  # The end caps. Each petal is tilted like the blade of a fan. Ids count round a disc, along z, and then to the other side.
  - {id: 200000, sensor: pixel, centre: [110, 0, 620], <<: &blade {u: [0, 1, 0.08], v: [-1, 0, 0]},
     corners: [[-5.5, 76], [5.5, 76], [27, -76], [-27, -76]],
     repeat: [{count: 24, rotate: 15 deg}, {count: 6, shift: [0, 0, 170]}, &sides {count: 2, rotate: 180 deg, about: [0, 1, 0]}]}
  - {id: 300000, sensor: short, centre: [420, 0, 1300], <<: *blade, corners: [[-15, 210], [15, 210], [44, -210], [-44, -210]],
     repeat: [{count: 48, rotate: 7.5 deg}, &discs {count: 6, shift: [0, 0, 330]}, *sides]}
  - {id: 400000, sensor: long, centre: [815, 0, 1315], <<: *blade, corners: [[-29, 195], [29, 195], [47, -195], [-47, -195]],
     repeat: [*fives, *discs, *sides]}
  - {centre: [0, 0, 630], size: 380, ring: [30, 190], <<: *support, repeat: [{count: 6, shift: [0, 0, 170]}, *sides]}
  - {centre: [0, 0, 1330], size: 2040, ring: [205, 1020], <<: *support, repeat: [*discs, *sides]}

presets:
  gun:
    description: one pion within |η| < 3
    sources: {particles: pi, count: 1, momentum: [0.5, 20], angle: [5.7 deg, 174.3 deg]}
  collision:
    description: about 50 findable tracks above 0.15 GeV/c
    <<: &response {efficiency: 99 %, noise: 0.02, conversions: true}
    sources: &particles
      - {particles: pi, mean: 47, thermal: &soft {temperature: 0.25, rapidity: 0, width: 1.8}}
      - {particles: pi, mean: 2, thermal: {temperature: 2, rapidity: 0, width: 1.5}}
      - {particles: K, mean: 6, thermal: &heavy {temperature: 0.35, rapidity: 0, width: 1.8}}
      - {particles: [p, pbar], mean: 3, thermal: *heavy}
      - {particles: pi0, mean: 24, thermal: *soft}
      - {particles: K0S, mean: 3, thermal: *heavy}
      - {particles: [Lambda, Lambdabar], mean: 1, thermal: *heavy}
  pileup:
    description: about 200 such collisions along the beam spot, with 15 % of noise
    <<: *response
    noise: 0.15
    pileup: 199
    sources: *particles
  cosmics:
    description: one muon from above, which crosses the whole detector
    efficiency: 99 %
    sources: {particles: mu, count: 1, momentum: [2, 100], angle: [0, 45 deg], direction: [0, -1, 0],
              area: [600, 600], distance: 1600}

defaults:
  evaluate: {min_stations: 7, min_pt: 0.15}
