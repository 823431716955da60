# A binned 3-D marine survey, one file per sail line.
input:
  files: sail-lines/*.sgy
  headers:                  # only where they differ from the standard's bytes 189 and 193
    inline: {byte: 9, type: int32}
    crossline: {byte: 13, type: int32}
out: marine-results
conditioning:
  inner_mute: [[0, 2.0], [400, 6.0]]  # multiples hardly differ from primaries at near offsets
start:
  file: regional-picks.txt  # its trend holds where the data say nothing
bounds:
  min: 1470                 # interval velocity in m/s, or a velocity file
  max: 5500
cluster:
  workers: 16
