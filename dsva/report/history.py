"""How each method converged."""

from typing import Any

import numpy as np

from dsva.report.plots import BLUE, ORANGE, Axis, Curve, Figure, Plot


def convergence(methods: list[dict[str, Any]]) -> Figure:
    """A plot against iteration for each of the summary's `methods` that iterates."""
    plots = []
    for record in methods:
        curves, done = [], 0
        if scans := record.get("iterations"):
            label, residual = "Picks from the model (%)", [scan["residual"] for scan in scans]
            curves = [Curve(np.arange(len(scans)), np.array(residual), BLUE)]
        else:
            label = "Left to gain in the stage (%)"
            for index, stage in enumerate(record.get("stages", [])):
                left = np.array(stage["objective"]) - stage["objective"][-1]
                fraction = 100 * left / (left[0] or 1)
                colour = ORANGE if index % 2 else BLUE
                curves.append(Curve(done + np.arange(len(left)), fraction, colour))
                done += len(left) - 1
        if curves:
            last = max(int(curves[-1].x[-1]), 1)
            ticks = {float(k): str(k) for k in range(0, last + 1, 1 + last // 8)}
            y = Axis.around(label, np.zeros(1), *(curve.y for curve in curves), upwards=True)
            x = Axis("Iteration", 0, last, ticks)
            plots.append(Plot(record["method"], x, y, curves=curves, size=(440, 200)))
    return plots
