# A detector like the silicon tracker of CBM at FAIR: not its engineering design.
# Values marked "chosen" are ours. The rest follow S. Gorbunov's thesis (Frankfurt, 2013).
name: cbm
description: like CBM, with two pixel and eight double-sided strip stations in a dipole

field:
  kind: dipole
  width: 1500                           # chosen: the field is 10 % weaker at x = 500
  profile: [[-800, 0], [-200, -0.29], [100, -0.72], [200, -0.86], [300, -0.98], [400, -1.05],
            [600, -1.05], [800, -0.86], [1000, -0.56], [1300, -0.17], [1800, 0]]  # tails chosen
medium: vacuum
target: {centre: [0, 0, 0], sigma: [0.1, 0.1, 0.07]}    # chosen: a narrow beam on a thin foil

sensors:
  mvd: {kind: pixel, resolution: 4 um, material: silicon, thickness: 50 um, time_resolution: 5}
  # 60 um pitch over the square root of 12
  sts: {kind: double_strip, resolution: 17.3 um, stereo: 7.5 deg, material: silicon,
        thickness: 300 um, time_resolution: 5}

# Each station covers 2.5 to 25 degrees. The lengths of its sensors are chosen: short near the
# beam, where hits are dense. Ids count up from the one given.
planes:
  - {id: 0, sensor: mvd, centre: [0, 0, 50], size: 47, ring: [2.2, 23.3]}
  - {id: 1, sensor: mvd, centre: [0, 0, 100], size: 94, ring: [4.4, 46.6]}
  - {id: 1000, sensor: sts, centre: [0, 0, 300], size: 280, ring: [13.1, 139.9],
     tiles: {width: 62, lengths: [22, 22, 22, 22, 42]}}
  - {id: 2000, sensor: sts, centre: [0, 0, 400], size: 374, ring: [17.5, 186.5],
     tiles: {width: 62, lengths: [22, 22, 22, 22, 42]}}
  - {id: 3000, sensor: sts, centre: [0, 0, 500], size: 467, ring: [21.8, 233.2],
     tiles: {width: 62, lengths: [22, 22, 22, 22, 42, 42, 62]}}
  - {id: 4000, sensor: sts, centre: [0, 0, 600], size: 560, ring: [26.2, 279.8],
     tiles: {width: 62, lengths: [22, 22, 22, 42, 42, 62]}}
  - {id: 5000, sensor: sts, centre: [0, 0, 700], size: 653, ring: [30.6, 326.4],
     tiles: {width: 62, lengths: [22, 22, 42, 42, 42, 62, 124]}}
  - {id: 6000, sensor: sts, centre: [0, 0, 800], size: 746, ring: [34.9, 373.0],
     tiles: {width: 62, lengths: [22, 22, 42, 42, 62, 62, 124]}}
  - {id: 7000, sensor: sts, centre: [0, 0, 900], size: 840, ring: [39.3, 419.7],
     tiles: {width: 62, lengths: [22, 42, 42, 42, 62, 62, 124]}}
  - {id: 8000, sensor: sts, centre: [0, 0, 1000], size: 933, ring: [43.7, 466.3],
     tiles: {width: 62, lengths: [22, 42, 42, 42, 62, 62, 124]}}

presets:
  gun:
    description: one pion, anywhere in the acceptance
    sources: {particles: pi, count: 1, momentum: [0.1, 10], angle: [2.5 deg, 25 deg]}
  central:
    description: like a central Au+Au collision at 25 A GeV
    <<: &response {efficiency: 99.5 %, noise: 0.01}     # the noise is chosen
    sources: &collision                                 # yields and spectra are chosen
      - &pi {particles: pi, mean: 700, thermal: {temperature: 0.145, rapidity: 1.85, width: 1.0}}
      - &p {particles: p, mean: 160, thermal: {temperature: 0.24, rapidity: 2.0, width: 0.9}}
      - &kplus {particles: K+, mean: 42, thermal: &kaons {temperature: 0.21, rapidity: 2.0, width: 0.8}}
      - &kminus {particles: K-, mean: 14, thermal: *kaons}
      - &k0s {particles: K0S, mean: 32, thermal: *kaons}
      - &lambda {particles: Lambda, mean: 38,
                 thermal: &hyperons {temperature: 0.25, rapidity: 2.0, width: 0.7}}
      - &sigma {particles: [Sigma+, Sigma-], mean: 20, thermal: *hyperons}
  minbias:
    description: like Au+Au collisions of any centrality
    <<: *response
    centrality_power: 3.67
    sources: *collision
  timeslice:
    description: such collisions at 10 MHz, with no event boundaries
    <<: *response
    centrality_power: 3.67
    sources: *collision
    interval: 100 ns
    duration: 2 us                                      # chosen
  d0:
    description: a central collision, and one D0 that decays to K- pi+
    <<: *response
    sources: [*pi, *p, *kplus, *kminus, *k0s, *lambda, *sigma,
              {particles: D0, count: 1, decay: D0 -> K- pi+,
               thermal: {temperature: 0.2, rapidity: 2.0, width: 0.5}}]
  cascades:
    description: a collision of any centrality, one Xi- and one Omega-
    <<: *response
    centrality_power: 3.67
    sources: [*pi, *p, *kplus, *kminus, *k0s, *lambda, *sigma,
              {particles: Xi-, count: 1, thermal: *hyperons},
              {particles: Omega-, count: 1, thermal: *hyperons}]

defaults:
  evaluate: {min_stations: 4, min_momentum: 0.1, reference_momentum: 1}
