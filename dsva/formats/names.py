"""The names in a run's folder that more than one part of dsva knows."""

GATHERS, VELOCITY, MOVEOUT, NODES = "gathers.zarr", "velocity.zarr", "moveout.zarr", "nodes.zarr"
DEPTH, REPORT, SUMMARY = "depth.zarr", "report.html", "summary.json"
STACK, STATICS = "stack.sgy", "statics.csv"
MIGRATED, TIME_IMAGE, STACKING = "migrated.zarr", "migrated.sgy", "stacking.zarr"
PICKS, ACCEPTED, RERUN = "review-picks.csv", "review.json", "rerun"
