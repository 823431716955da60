# A raw 2-D land line. Paths are relative to this file; docs/settings.md lists every key.
input:
  files: line.sgy
out: line-results
conditioning:
  band: [15, 60]            # Hz; ground roll lies below
  top_mute: [[0, 0.1], [1500, 0.9]]   # offset in m, time in s; removes first breaks
