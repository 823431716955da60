"""Files: SEG-Y, SU, the Zarr stores and velocity tables."""
