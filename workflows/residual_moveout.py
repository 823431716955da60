"""Pick a surface, store its semblance, and then measure what moveout it has left.

python workflows/residual_moveout.py FOLDER
"""

import sys
from pathlib import Path

import dsva

folder = Path(sys.argv[1])
dsva.synthesize(folder / "line.sgy", {"crosslines": 12, "fold": 30, "multiples": 0.5})
velocity = dsva.run(folder / "line.sgy", folder, {"methods": "surface", "surface.store": True})

gathers = dsva.ingest(folder / "line.sgy", folder / "gathers.zarr")
too_fast = dsva.nmo(gathers, velocity.assign(v_rms=1.02 * velocity.v_rms))
left = dsva.estimate_velocity(too_fast, {"methods": "surface", "surface.residual": "time"})

# Squared slownesses add.
mended = ((1.02 * velocity.v_rms) ** -2 + left.residual_moveout) ** -0.5
error = abs(mended / velocity.v_rms - 1).sel(time=slice(0.8, 3)).mean()
print(f"Of an error of 2%, {100 * error:.2f}% is left.")
