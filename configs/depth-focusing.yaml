# Run wemva with the objective of Fei, Williamson and Houry in every stage: the focusing of the
# image at zero subsurface offset. Use it to compare with the paper. The default stages are more
# accurate. See docs/papers.md and docs/wemva.md.
input:
  files: line.sgy
out: focusing-results
methods: [wemva]
start:
  # The starting interval velocity, as pairs of [depth in m, velocity in m/s].
  v_depth: [[0, 1700], [2000, 2900]]
# The greatest depth of the model, in m.
depth:
  max: 2000
wemva:
  # `plain` selects the published objective, and switches off the stages that minimise curvature.
  objective: plain
  # The highest frequency that is migrated, in Hz.
  max_frequency: 17
