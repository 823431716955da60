"""Velocities and cleaned gathers from a line whose multiples have four times the primaries' energy.

python workflows/remove_multiples.py FOLDER
"""

import json
import sys
from pathlib import Path

import dsva

folder = Path(sys.argv[1])
survey = {"crosslines": 8, "multiples": 2, "multiple_slowdown": 0.14}
truth = dsva.synthesize(folder / "line.sgy", survey)

velocity = dsva.run(folder / "line.sgy", folder, {"products": ["primaries", "multiples"]})

error = abs(velocity.v_rms / truth.v_rms - 1).sel(time=slice(0.5, 3.1)).mean()
print(f"RMS velocity is within {error:.2%}. Models tried, and conflict that remains:")
print(json.dumps(json.loads((folder / "summary.json").read_text())["multiples"], indent=1))
