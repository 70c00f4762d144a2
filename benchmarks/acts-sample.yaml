# The telescope of the stored ACTS sample: the beam is along x, and the field along z.
name: acts-sample
field: {kind: uniform, b: [0, 0, 1]}
sensors:
  pix: {kind: pixel, resolution: 20 um, material: silicon, thickness: 300 um}
planes:
  - {id: 0, sensor: pix, centre: [300, 0, 0], u: [0, 1, 0], v: [0, 0, 1], size: 1000,
     repeat: {count: 8, shift: [100, 0, 0]}}
