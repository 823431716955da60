"""An irregular 3-D survey, from SEG-Y to a depth model and picks for other software.

python workflows/survey_to_picks.py [FOLDER]
"""

import sys
from pathlib import Path

import dsva

folder = Path(sys.argv[1] if sys.argv[1:] else "results")
survey = {"inlines": 6, "crosslines": 8, "bin_size": 100, "fold": 40, "irregular": True}
truth = dsva.synthesize(folder / "survey.sgy", survey)

velocity = dsva.run(folder / "survey.sgy", folder)
dsva.export(folder, folder / "picks.par", every=2, overwrite=True)
model = folder / "depth-model.sgy"
dsva.export(folder, model, what="interval", domain="depth", step=10, overwrite=True)

error = abs(velocity.v_interval / truth.v_interval - 1).sel(time=slice(0.5, 3.1)).mean()
print(f"Interval velocity is within {error:.1%}. The exports are in {folder}.")
