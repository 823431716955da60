# Depth velocity from a 1-D gradient, as in workflows/overthrust.py. See its cost with --dry-run.
input:
  files: line.sgy
out: depth-results
methods: [wemva]            # or [dsva, wemva], to start from the result in time
start:
  v_depth: [[0, 2900], [3500, 4800]]   # depth in m, m/s
bounds:
  min: 2000
  max: 6500
depth:
  max: 3300
  step: 20
  water_depth: 0            # a number in m, or `start` to follow the start's sea floor
wemva:
  max_frequency: 17         # cost grows with its fourth power
