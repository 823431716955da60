"""A 2-D line, step by step on xarray objects: ingest, analyse, correct, stack.

python workflows/line_in_memory.py [FOLDER]
"""

import sys
from pathlib import Path

import dsva

folder = Path(sys.argv[1] if sys.argv[1:] else "results")
truth = dsva.synthesize(folder / "line.sgy", {"crosslines": 40, "signal_to_noise": 1})
gathers = dsva.ingest(folder / "line.sgy", folder / "gathers.zarr")

velocity = dsva.estimate_velocity(gathers, {"bounds.min": 1450})
stack = dsva.stack(dsva.nmo(gathers, velocity))

error = abs(velocity.v_rms / truth.v_rms - 1).sel(time=slice(0.5, 3.1)).mean()
gain = stack.var() / dsva.stack(gathers).var()
print(f"RMS velocity is within {error:.2%}; moveout raises the stack's power {gain:.1f} times.")
