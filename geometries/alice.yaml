# A detector like the central barrel of ALICE at CERN: not its engineering design.
# Values marked "chosen" are ours. The rest follow S. Gorbunov's thesis (Frankfurt, 2013) and the
# experiment's public figures.
name: alice
description: like ALICE, with a TPC of 36 sectors and 159 rows around six silicon layers

field: {kind: uniform, b: [0, 0, 0.5]}
medium: gas                             # everywhere, since air scatters about as much
materials:
  gas: {mix: {neon: 90, co2: 10}, by: volume}
target: {centre: [0, 0, 0], sigma: [0.05, 0.05, 50]}               # chosen

sensors:                                # each silicon layer has 1.1 % X0, with its supports
  pixel: &silicon {kind: pixel, resolution: [12 um, 100 um], material: silicon, thickness: 1}
  drift: {<<: *silicon, resolution: [35 um, 25 um]}
  strip: {<<: *silicon, resolution: [20 um, 830 um]}
  inner: {kind: pixel, resolution: [0.7, 1]}                        # chosen, by the size of the pads
  middle: {kind: pixel, resolution: [0.5, 0.8]}
  outer: {kind: pixel, resolution: [0.6, 0.8]}

planes:
  - {name: pipe, material: beryllium, thickness: 0.8, centre: [29, 0, 0], size: [10.23, 800],
     <<: &facing {u: [0, 1, 0], v: [0, 0, 1]}, repeat: {count: 18, rotate: 20 deg}}
  # The numbers of ladders are chosen, so that the whole detector repeats with the sectors.
  - {id: 100, sensor: pixel, name: its, centre: [39, 0, 0], <<: *facing, size: [13.754, 282],
     repeat: {count: 18, rotate: 20 deg}}
  - {id: 200, sensor: pixel, name: its, centre: [76, 0, 0], <<: *facing, size: [13.298, 282],
     repeat: {count: 36, rotate: 10 deg}}
  - {id: 300, sensor: drift, name: its, centre: [150, 0, 0], <<: *facing, size: [52.898, 444],
     repeat: {count: 18, rotate: 20 deg}}
  - {id: 400, sensor: drift, name: its, centre: [239, 0, 0], <<: *facing, size: [84.284, 594],
     repeat: {count: 18, rotate: 20 deg}}
  - {id: 500, sensor: strip, name: its, centre: [380, 0, 0], <<: *facing, size: [66.491, 862],
     repeat: {count: 36, rotate: 10 deg}}
  - {id: 600, sensor: strip, name: its, centre: [430, 0, 0], <<: *facing, size: [75.240, 978],
     repeat: {count: 36, rotate: 10 deg}}
  # Ids count along the rows, then round the sectors, and then to the side at negative z.
  # Between two sectors, 30 mm are dead.
  - {id: 10000, sensor: inner, name: tpc, centre: [850, 0, 1250], <<: *facing, size: [269.76, 2500],
     repeat: [{count: 63, shift: [7.5, 0, 0], grow: [2.6449, 0]}, &sectors {count: 18, rotate: 20 deg},
              &sides {count: 2, shift: [0, 0, -2500]}]}
  - {id: 20000, sensor: middle, name: tpc, centre: [1355, 0, 1250], <<: *facing, size: [447.85, 2500],
     repeat: [{count: 64, shift: [10, 0, 0], grow: [3.5265, 0]}, *sectors, *sides]}
  - {id: 30000, sensor: outer, name: tpc, centre: [2005, 0, 1250], <<: *facing, size: [677.07, 2500],
     repeat: [{count: 32, shift: [15, 0, 0], grow: [5.2898, 0]}, *sectors, *sides]}
  - {name: cage, material: carbon, thickness: 2.5, centre: [790, 0, 0], <<: *facing,
     size: [278.60, 5000], repeat: *sectors}
  - {name: vessel, material: carbon, thickness: 4, centre: [2580, 0, 0], <<: *facing,
     size: [909.85, 5000], repeat: *sectors}
  - {name: electrode, material: mylar, thickness: 23 um, centre: [0, 0, 0], size: 5160,
     ring: [810, 2580]}

presets:                                # yields and spectra are chosen
  gun:
    description: one pion, anywhere in the acceptance
    sources: {particles: pi, count: 1, momentum: [0.2, 10], angle: [45 deg, 135 deg]}
  pp:
    description: like a proton-proton collision, with about 25 findable tracks
    <<: &response {efficiency: 95 %, noise: 0.05, conversions: true}
    sources:
      - {particles: pi, mean: 26, thermal: &soft {temperature: 0.21, rapidity: 0, width: 1}}
      - {particles: pi, mean: 1, thermal: &hard {temperature: 1.2, rapidity: 0, width: 1}}
      - {particles: pi0, mean: 13, thermal: *soft}
      - {particles: K, mean: 3.5, thermal: &heavy {temperature: 0.3, rapidity: 0, width: 1}}
      - {particles: [p, pbar], mean: 1.5, thermal: *heavy}
      - {particles: K0S, mean: 1.7, thermal: *heavy}
      - {particles: [Lambda, Lambdabar], mean: 0.9, thermal: *heavy}
      - {particles: [D0, D0bar], mean: 0.2, thermal: *hard, decay: D0 -> K- pi+}
  pbpb:
    description: like a central lead-lead collision, with about 10,000 findable tracks
    <<: *response
    sources:
      - {particles: pi, mean: 10400, thermal: *soft}
      - {particles: pi, mean: 400, thermal: *hard}
      - {particles: pi0, mean: 5200, thermal: *soft}
      - {particles: K, mean: 1400, thermal: *heavy}
      - {particles: [p, pbar], mean: 600, thermal: *heavy}
      - {particles: K0S, mean: 680, thermal: *heavy}
      - {particles: [Lambda, Lambdabar], mean: 360, thermal: *heavy}

defaults:
  evaluate: {stations: tpc, min_stations: 70, min_pt: 0.15}
