# Depth velocity from Kirchhoff migration scans, as in workflows/gas_cloud.py.
input:
  files: line.sgy
out: scan-results
methods: [dsva, crp]        # or [wemva, crp], or [crp] with a start
depth:
  max: 1500
crp:
  update: tomography        # or dix
  range: 4                  # per cent each way; it widens by itself
  gate: 19                  # CMPs over which a pick must persist
  # below: top-chalk.xyz    # leave the model above this horizon as it is
