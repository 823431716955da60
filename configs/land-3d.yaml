# A 3-D land survey from raw shots, whose headers have only record and channel numbers. To try it:
#   dsva synth raw/land.sgy --set land=true --set inlines=56 --set crosslines=56 \
#     --set bin_size=50 --set fold=30 --set max_offset=1500 --set duration=2
input:
  files: raw/*.sgy
  sps: [raw/land.sps, raw/land.rps, raw/land.xps]
  grid:                     # in the file's unit; whatever is left out is fitted
    azimuth: 70             # crosslines increase this many degrees clockwise from north
    bin_size: [50, 50]
out: land-results
datum:
  elevation: 330            # for the stack and the exports; velocities are found on a floating datum
  # replacement_velocity: 1800    # default: from the headers or the first breaks
statics:
  residual: auto            # kept only if they help on data left out of the fit
  # file: refraction.csv
