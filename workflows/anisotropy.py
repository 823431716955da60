"""NMO velocity, eta and depth from a line with offsets to twice the depth.

python workflows/anisotropy.py FOLDER
"""

import sys
from pathlib import Path

import dsva

folder = Path(sys.argv[1])
earth = {"arrivals": "ray", "eta": 0.25, "delta": 0.05, "duration": 2.8, "signal_to_noise": 2}
truth = dsva.synthesize(folder / "line.sgy", earth | {"crosslines": 8, "max_offset": 5000})

found = dsva.run(folder / "line.sgy", folder, {"methods": ["dsva", "vti"], "vti.delta": 0.05})
dsva.export(folder, folder / "eta.sgy", what="eta-interval", domain="depth", overwrite=True)

error = abs(found - truth).sel(time=slice(0.4, 2.0)).mean()
print(f"From 0.4 to 2 s, NMO velocity is within {error.v_rms:.0f} m/s on average,")
print(f"effective eta within {error.eta:.3f} and interval eta within {error.eta_interval:.3f}.")
