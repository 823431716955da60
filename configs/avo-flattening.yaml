# Time-migrated gathers that are nearly flat. Writes them flat, with AVO sections.
input:
  files: pstm-gathers.sgy
  moveout_applied: migration-velocity.sgy  # or `true`, with one function under `start`
out: avo-results
bounds:
  min: 1450
  max: 5000
multiples:
  remove: false             # they were removed after migration
products: [gathers, intercept, gradient]
avo:
  angles: [5, 32]           # degrees over which intercept and gradient are fitted
  stacks: [[5, 15], [15, 25], [25, 35]]
