# Folded beds: migration velocity, the image, and AVO from the image gathers.
input:
  files: shots.sgy
out: migration-results
methods: [dsva, pstm]       # dsva runs again on the image gathers of each round
pstm:
  max_dip: 50
  aperture: 3000            # m; in 3-D the cost grows with its square
products: [gathers, intercept, gradient]
