"""A whole step in one file, as CONTRIBUTING.md describes: the RMS amplitude at each time."""

from dataclasses import dataclass

import numpy as np

from dsva.formats.outputs import write_table
from dsva.report.plots import BLUE, Axis, Curve, Plot
from dsva.schema import Positive, Section
from dsva.step import Product, Step
from dsva.survey.sampling import spread_out


class DecaySettings(Section):
    power: Positive | None = None
    """Measure the decay of amplitude, after a gain of time to this power."""


@dataclass(frozen=True)
class Measured:
    amplitude: np.ndarray
    longest_spread: float


class Decay(Step):
    name, title, nanoseconds = "decay", "Amplitude decay", 1
    needs, gives = frozenset({"source", "receiver"}), frozenset({"decay"})

    decay: DecaySettings = DecaySettings()

    def wanted(self, known, needed):
        return bool(self.decay.power)

    def run(self, state, context):
        gathers = state.gathers.reader(spread_out(state.gathers.survey, (2, 2))[0], (2, 2))()
        gained = gathers.traces * gathers.time.values**self.decay.power
        spreads = gathers.headers["receiver"] - gathers.headers["source"]
        return Measured(gained.std(axis=0), np.abs(spreads).max())

    def apply(self, state, result, context):
        found = {"amplitude": result.amplitude.tolist(), "spread": result.longest_spread}
        return state.noting(decay=found)

    def outputs(self, known):
        def write(state, context, path):
            write_table(path, {"amplitude": state.summary["decay"]["amplitude"]})

        return [Product("decay", ["decay.csv"], write)]

    @classmethod
    def report(cls, page, results):
        if found := results.summary.get("decay"):
            time, amplitude = results.cube.survey.time.values, np.array(found["amplitude"])
            axes = Axis.around("RMS amplitude", amplitude), results.down(time)
            page.section("Amplitude decay")
            page.figure("decay", [Plot("Decay", *axes, curves=[Curve(amplitude, time, BLUE)])])
