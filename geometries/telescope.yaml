# A pixel telescope in a uniform field. Copy it to start on your own detector.
# A bare number is in mm, ns, GeV or T. Any number may carry a unit, and an angle must.
name: telescope
field: {kind: uniform, b: [0, 1, 0]}    # or {kind: none}, or {kind: map, file: field.txt}
medium: vacuum                          # or air
target: {centre: [0, 0, 0], sigma: [0.1, 0.1, 0.05]}    # optional; it makes finding faster
sensors:
  pix: {kind: pixel, resolution: 20 um, material: silicon, thickness: 300 um}
planes:                                 # u and v default to x and y
  - {id: 0, sensor: pix, centre: [0, 0, 300], size: [600, 600], u: [1, 0, 0], v: [0, 1, 0]}
  - {id: 1, sensor: pix, centre: [0, 0, 400], size: [600, 600]}
  - {id: 2, sensor: pix, centre: [0, 0, 500], size: [600, 600]}
  - {id: 3, sensor: pix, centre: [0, 0, 600], size: [600, 600]}
  - {id: 4, sensor: pix, centre: [0, 0, 700], size: [600, 600]}
  - {id: 5, sensor: pix, centre: [0, 0, 800], size: [600, 600]}
  - {id: 6, sensor: pix, centre: [0, 0, 900], size: [600, 600]}
  - {id: 7, sensor: pix, centre: [0, 0, 1000], size: [600, 600]}
