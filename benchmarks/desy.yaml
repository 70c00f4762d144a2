# Six Mimosa26 planes in an electron beam at DESY, before alignment.
name: desy
medium: air
sensors:
  mimosa: {kind: pixel, resolution: 3.1 um, material: silicon, thickness: 70 um}  # with its foils
planes:
  - {id: 0, sensor: mimosa, centre: [0, 0, 0], size: [21.2, 10.6],
     repeat: {count: 6, shift: [0, 0, 150]}}
defaults: {momentum: 4.5, particle: e, alignment_error: 20 um}
