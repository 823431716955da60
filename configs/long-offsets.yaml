# Offsets to twice the depth, over shales: NMO velocity and eta, and depth from a well's delta.
input:
  files: line.sgy
out: vti-results
methods: [dsva, vti]        # the hyperbolic result narrows the scan
vti:
  eta: [0, 0.35]            # limits
  prior: [[0, 0], [0.6, 0], [0.8, 0.08]]   # by time in s: where offsets are too short
  delta: [[0, 0], [0.6, 0], [0.8, 0.05]]
products: [gathers]
