# Planes that lean by 30 degrees, in turn about y and x, with no target and no settings
name: tilted
field: {kind: uniform, b: [0, 1, 0]}
sensors:
  pix: {kind: pixel, resolution: 10 um, material: silicon, thickness: 300 um}
planes:
  - {id: 0, sensor: pix, centre: [0, 0, 200], u: [1, 0, 0.577], size: 200,
     repeat: &three {count: 3, shift: [0, 0, 240]}}
  - {id: 10, sensor: pix, centre: [0, 0, 320], v: [0, 1, -0.577], angle: 20 deg, size: 200,
     repeat: *three}
