# A detector like the spectrometer of HADES at GSI: not its engineering design.
# Values marked "chosen" are ours. The rest follow E. Krebs's thesis (Frankfurt, 2012), and the
# places of the chambers follow the experiment's public geometry.
name: hades
description: like HADES, with six sectors of four drift chambers around a toroid

field:                                  # chosen, for the design resolution of 1.5 to 2 %
  kind: toroid
  angle: 90 deg                         # its u points between two coils
  coils: 6
  profile: [[300, 0.68], [700, 0.42], [1300, 0.2]]
  outline: [[100, 1310], [1120, -100], [1720, -100], [100, 1800]]
  fringe: 30
medium: air
target: {centre: [0, 0, 0], sigma: [1, 1, 13]}          # chosen: a row of foils

materials:                              # the gas with its wires and windows: table 6.2
  cells1: {z: 17.52, a: 38.87, density: 3.47012e-3, radiation_length: 5836.09 cm, excitation: 172.24 eV}
  cells2: {z: 19.02, a: 41.07, density: 3.5668e-3, radiation_length: 5767.87 cm, excitation: 156.01 eV}
  cells3: {z: 15.18, a: 31.85, density: 6.74459e-3, radiation_length: 3402.59 cm, excitation: 157.47 eV}
  cells4: {z: 17.25, a: 36.65, density: 3.90731e-3, radiation_length: 5583.12 cm, excitation: 153 eV}

# The cells are those of figure 6.12. The drift times are chosen: about 40 um/ns, but faster near
# the wire, and slower towards the corners of a cell.
sensors:
  mdc1:
    {kind: wire, pitch: 5, depth: 5, resolution: 70 um, material: cells1, thickness: 5,
     drift: {distances: [0, 0.5, 1, 2, 2.5, 3.6], angles: [0, 45 deg], signal_speed: 250,
             times: [[0, 9, 20, 45, 59, 93], [0, 9, 20.5, 48, 65, 112]]}}
  mdc2:
    {kind: wire, pitch: 5, depth: 6, resolution: 80 um, material: cells2, thickness: 6,
     drift: {distances: [0, 0.5, 1, 2, 2.5, 4], angles: [0, 45 deg], signal_speed: 250,
             times: [[0, 9, 20, 45, 59, 104], [0, 9, 20.5, 48, 64, 124]]}}
  mdc3:
    {kind: wire, pitch: 8, depth: 12, resolution: 100 um, material: cells3, thickness: 12,
     drift: {distances: [0, 1, 2, 3, 4, 7.3], angles: [0, 45 deg], signal_speed: 250,
             times: [[0, 20, 44, 69, 96, 192], [0, 20, 45, 72, 102, 226]]}}
  mdc4:
    {kind: wire, pitch: 10, depth: 14, resolution: 110 um, material: cells4, thickness: 14,
     drift: {distances: [0, 1, 2, 4, 5, 8.7], angles: [0, 45 deg], signal_speed: 250,
             times: [[0, 20, 44, 94, 121, 228], [0, 20, 45, 99, 130, 270]]}}
  tof:                                  # chosen
    {kind: pixel, resolution: [8, 25], time_resolution: 150 ps, material: scintillator, thickness: 25}

# The sector along y. In each chamber u points to larger polar angles, v is along -x, and the normal
# is tilted by 44.5, 54, 49.6 and 49.7 degrees. The outlines are chosen: 18 to 85 degrees, with
# more room behind the magnet, less the shadows of the coils. Ids go by layer, and then by sector.
planes:
  - {id: 100, sensor: mdc1, centre: [0, 388, 373], u: [0, 0.71325, -0.70091], v: &x [-1, 0, 0],
     corners: [[-283, -88], [445, -387], [445, 387], [-283, 88]],
     layers: {spacing: 5, angles: &stereo [40 deg, -20 deg, 0, 0, 20 deg, -40 deg],
              offsets: [0, 0, 0, 2.5, 0, 0]},
     repeat: &sectors {count: 6, rotate: 60 deg}}
  - {id: 200, sensor: mdc2, centre: [0, 582, 427], u: [0, 0.58779, -0.80902], v: *x,
     corners: [[-521, -133], [437, -458], [437, 458], [-521, 133]],
     layers: {spacing: 6, angles: *stereo, offsets: [0, 0, 0, 2.5, 0, 0]}, repeat: *sectors}
  - {id: 300, sensor: mdc3, centre: [0, 1053, 916], u: [0, 0.64812, -0.76154], v: *x,
     corners: [[-960, -200], [1080, -963], [1080, 963], [-960, 200]],
     layers: {spacing: 12, angles: *stereo, offsets: [0, 0, 0, 4, 0, 0]}, repeat: *sectors}
  - {id: 400, sensor: mdc4, centre: [0, 1283, 1110], u: [0, 0.64679, -0.76267], v: *x,
     corners: [[-1210, -233], [1360, -1193], [1360, 1193], [-1210, 233]],
     layers: {spacing: 14, angles: *stereo, offsets: [0, 0, 0, 5, 0, 0]}, repeat: *sectors}
  - {id: 500, sensor: tof, centre: [0, 1600, 1360], u: [0, 0.64679, -0.76267], v: *x,
     corners: [[-1600, -300], [1800, -1570], [1800, 1570], [-1600, 300]], repeat: *sectors}

presets:
  gun:
    description: one pion, anywhere in the acceptance
    sources: {particles: pi, count: 1, momentum: [0.1, 2], angle: [18 deg, 85 deg]}
  central:
    description: like a central Au+Au collision at 1.25 A GeV
    efficiency: 97 %
    noise: 0.111                        # one hit in ten
    sources:                            # yields and spectra are chosen
      - {particles: p, mean: 145, thermal: {temperature: 0.12, rapidity: 0.74, width: 0.4}}
      - {particles: pi, mean: 50, thermal: {temperature: 0.07, rapidity: 0.74, width: 0.65}}
      - {particles: e, mean: 14, momentum: [0.1, 2], angle: [18 deg, 85 deg]}

defaults:
  required: [mdc1, mdc2, mdc3, mdc4]
  fit: {particle: [pi, proton, e]}      # the flight time depends on it
  evaluate: {min_momentum: 0.1}
