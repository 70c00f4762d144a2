# Five layers of overlapping ladders, with no target and no settings
name: barrel
field: {kind: uniform, b: [0, 0, 2]}
sensors:
  pix: {kind: pixel, resolution: 10 um, material: silicon, thickness: 300 um}
planes:
  - {id: 0, sensor: pix, centre: [40, 0, 0], u: [0, 1, 0], v: [0, 0, 1], size: [22.4, 120],
     repeat: {count: 12, rotate: 30 deg}}
  - {id: 100, sensor: pix, centre: [80, 0, 0], u: [0, 1, 0], v: [0, 0, 1], size: [44.8, 240],
     repeat: {count: 12, rotate: 30 deg}}
  - {id: 200, sensor: pix, centre: [130, 0, 0], u: [0, 1, 0], v: [0, 0, 1], size: [72.8, 390],
     repeat: {count: 12, rotate: 30 deg}}
  - {id: 300, sensor: pix, centre: [200, 0, 0], u: [0, 1, 0], v: [0, 0, 1], size: [112, 600],
     repeat: {count: 12, rotate: 30 deg}}
  - {id: 400, sensor: pix, centre: [300, 0, 0], u: [0, 1, 0], v: [0, 0, 1], size: [168, 900],
     repeat: {count: 12, rotate: 30 deg}}
