# A detector like the TRASGO cosmic-ray telescopes of Santiago de Compostela: not their engineering
# design. Values marked "chosen" are ours. z points down.
name: trasgo
description: like TRASGO, with four timing planes whose strips are read at both ends

medium: air
sensors:                                # all is chosen but the 100 ps of each end
  rpc: {kind: double_ended, pitch: 50, time_resolution: 100 ps, signal_speed: 180,
        amp_resolution: 50 keV, material: glass, thickness: 2}

# The strips of neighbouring planes cross.
planes:
  - {id: 0, sensor: rpc, centre: [0, 0, 100], size: [1500, 1200]}
  - {id: 1, sensor: rpc, centre: [0, 0, 700], size: [1200, 1500], angle: 90 deg}
  - {id: 2, sensor: rpc, centre: [0, 0, 1300], size: [1500, 1200]}
  - {id: 3, sensor: rpc, centre: [0, 0, 1900], size: [1200, 1500], angle: 90 deg}

presets:                                # spectra and rates are chosen
  gun:
    description: one muon of 1 GeV/c, anywhere in the acceptance
    sources: {particles: mu, count: 1, momentum: 1, area: &sky [1600, 1300]}
  cosmics:
    description: muons, electrons and protons with a beta from 0.3 to 1, sometimes several at once
    efficiency: 98 %
    noise: 0.02
    pileup: 0.15                        # one event in seven has several
    start_time: [0, 1 us]
    sources:
      - {particles: mu, count: 1, share: 0.62, momentum: [0.2, 10], area: *sky}
      - {particles: e, count: 1, share: 0.15, momentum: [0.05, 1], area: *sky}
      - {particles: p, count: 1, share: 0.23, momentum: [0.295, 2], area: *sky}

defaults:
  fit: {method: timtrack, particle: [mu, proton], momentum: 1}
