# A 3-D land survey in shot order and in feet, with coordinates but no bin numbers.
input:
  files: shots/*.sgy
  units: feet
  statics: add
  grid:                     # in the file's unit; whatever is left out is fitted
    origin: [2104500, 688200]
    azimuth: 72             # crosslines increase this many degrees clockwise from north
    bin_size: [110, 110]
  inlines: [40, 80]         # try a strip first
out: land-results
conditioning:
  supergather: [3, 3]
model:
  lateral_smoothing: 4      # stiffer than the data alone would choose
