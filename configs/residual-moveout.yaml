# Residual moveout in depth-migrated offset gathers. Writes moveout.zarr and a stack.
input:
  files: image-gathers.sgy
methods: [surface]
surface:
  residual: depth
  moveout: [-0.15, 0.15]    # (z² - z0²) / offset²
  measure: ab               # amplitudes change with offset
  store: true               # semblance.zarr as well
