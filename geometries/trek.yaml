# A detector like that of TREK (E36) at J-PARC: not its engineering design.
# Values marked "chosen" are ours. The rest follow T. Cao's slides (Hampton, 2018), and the places
# of the planes follow the experiment's public geometry.
name: trek
description: like TREK, with a fibre target in the middle of a toroid of twelve gaps

field:
  kind: toroid
  coils: 12
  profile: [[700, 1.4], [1600, 1.4]]
  outline: [[700, -900], [1650, -900], [1650, 400], [700, 400]]     # chosen
  fringe: 20                                                        # chosen
medium: air
target: {centre: [0, 0, 0], radius: 28, length: 200}                # the length is chosen
volumes:
  - {material: scintillator, radius: 28, length: 200}

materials:                              # chosen, as are the thicknesses of the chambers
  gas: {mix: {argon: 50, isobutane: 50}, by: volume}
  chamber: {mix: {gas: 19.9, mylar: 0.1}, by: volume}

sensors:
  fibres: {kind: origin, resolution: 0.9, depth: 200}               # chosen: 3.1 mm fibres
  sft: {kind: strip, resolution: 0.5, material: scintillator, thickness: 4}   # resolution chosen
  c2: &chamber {kind: pixel, resolution: [0.2, 1], material: chamber, thickness: 20}
  c3: *chamber
  c4: *chamber

# The gap along x. u lies in the bending plane. All sizes are chosen.
planes:
  - {id: 0, sensor: fibres, centre: [0, 0, 0], size: 56, ring: [0, 28]}
  - {id: 100, sensor: sft, centre: [42, 0, 0], u: [0, 0, 1], v: [0, -1, 0], size: [300, 22.507],
     repeat: &gaps {count: 12, rotate: 30 deg}}
  - {id: 150, name: tof1, material: scintillator, thickness: 5, centre: [47, 0, 0],
     u: [0, 0, 1], v: [0, -1, 0], size: [300, 25.187], repeat: *gaps}
  - {id: 200, sensor: c2, centre: [630, 0, -200], u: [0, 0, 1], v: [0, -1, 0], size: [480, 160],
     repeat: *gaps}
  # The magnet's iron, around a window of 200 by 540 for each gap. It only has to stop particles.
  - &iron {material: iron, thickness: 250, thin: true, centre: [650, 0, 265], u: [0, 0, 1],
     v: [0, -1, 0], size: [390, 200], repeat: *gaps}
  - {<<: *iron, centre: [650, 0, -685], size: [430, 200]}
  - {<<: *iron, centre: [631.4, 169.2, -220], v: [0.25882, -0.96593, 0], size: [1360, 144]}
  - {id: 300, sensor: c3, centre: [1300, 0, 480], size: [640, 360], repeat: *gaps}
  - {id: 400, sensor: c4, centre: [1320, 0, 700], size: [800, 400], repeat: *gaps}
  - {id: 500, name: tof2, material: scintillator, thickness: 20, centre: [1390, 0, 1600],
     size: [1400, 360], repeat: *gaps}

presets:
  gun:
    description: one positive muon, anywhere in the acceptance
    sources: {particles: mu+, count: 1, momentum: [0.2, 0.28], angle: [85 deg, 125 deg]}
  kaons:
    description: a stopped K+
    efficiency: 99 %                    # chosen, as is the rate of accidental hits
    noise: 0.3
    sources:                            # the share of e+ is raised from 0.002 %, to be seen
      particles: K+
      count: 1
      stopped: true
      decay: {K+ -> mu+ nu: 63.6, K+ -> pi+ pi0: 20.7, K+ -> e+ 12: 5}

defaults:
  required: [c2, c3, c4]
  fit: {particle: mu, at: target}
