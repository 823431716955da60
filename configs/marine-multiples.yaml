# A marine line with strong multiples. Finding and filtering them needs no settings: these ask for
# the cleaned gathers too, and say what is known.
input:
  files: line.sgy
out: demultiple-results
bounds:
  min: 1470                 # no layer is slower than the water
multiples:
  remove: true              # even where few conflicts are found; the default is auto
  separation: 1.0           # periods behind the primaries at the far offset; raise it to spare AVO
products: [primaries, multiples]
