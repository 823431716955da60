"""The procedure of Abbad, Ursin and Rappin on one chunk: a coherency curve, and its peaks."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from dsva.jit import lanes
from dsva.methods.vti import kernel
from dsva.methods.vti.aperture import muted
from dsva.methods.vti.settings import VtiSettings
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout_kernel import Floats
from dsva.processing.remap_kernel import sinc_table
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import Subset
from dsva.velocity.anisotropy import VtiModel
from dsva.velocity.nonhyperbolic import LAWS, Nonhyperbolic
from dsva.velocity.rms_kernel import Doubles

COLUMNS = (
    "inline",
    "crossline",
    "time",
    "v_rms",
    "eta",
    "coherence",
    "traces",
    "offset",
    "eta_held",
)

# In dominant periods: the gate, the grid's step, and the least time between two picks.
_GATE, _STEP, _APART = 0.5, 0.2, 1.0
# Finer grids about each pick.
_LEVELS = 2
# The best curve through noise scores about this over the root of the live traces.
_CHANCE = 2.2


@dataclass(frozen=True)
class Search:
    """Of one gather."""

    table: Floats
    origin: float
    offset: Floats
    lots: Doubles
    sample: float
    width: int
    settings: VtiSettings

    @classmethod
    def of(
        cls, traces: Floats, time: TimeAxis, offset: Floats, gate: float, settings: VtiSettings
    ) -> "Search":
        width, sinc = max(round(gate / time.step) + 1, 2), sinc_table()
        taps, margin = sinc.shape[1], lanes.padded(width) + sinc.shape[1]
        padded = np.pad(traces, ((0, 0), (margin + taps // 2 - 1, margin + taps // 2)))
        windows = sliding_window_view(padded, taps, axis=1).swapaxes(1, 2)
        table = sinc[: -1 : (len(sinc) - 1) // kernel.PHASES] @ np.ascontiguousarray(windows)
        lots = np.random.default_rng(settings.seed).random(len(offset))
        return cls(table, time.start / time.step - margin, offset, lots, time.step, width, settings)

    def __call__(
        self, live: NDArray[np.int64], corridors: Doubles, step: float, levels: int = 0
    ) -> Doubles:
        """As `kernel.search`, in s and m."""
        scale = self.sample ** np.array([1.0, 2, 2, 0, 0])
        measure = getattr(kernel, self.settings.measure.upper())
        best = kernel.search(
            *(self.table, self.origin, self.offset, self.lots, np.ascontiguousarray(live)),
            np.ascontiguousarray(corridors / scale),
            *(self.width, LAWS[self.settings.law], measure, step / self.sample, levels),
        )
        return best * [1, self.sample**2, 1, 1]


@dataclass(frozen=True)
class Bounds:
    corridor: tuple[float, float]
    """[below, above] the start's velocity."""
    speeds: tuple[float, float]
    lag: float
    """Seconds by which a pick may trail the start's hyperbola at the farthest offset."""


def pick_gathers(
    gathers: Gathers,
    start: VtiModel,
    conditioning: Conditioning,
    settings: VtiSettings,
    bounds: Bounds,
    subset: Subset,
) -> Doubles:
    """A row of `COLUMNS` for each reflection."""
    gathers, period, rows = subset.of(gathers), 1 / conditioning.frequency, []
    if not len(gathers):
        return np.zeros((0, len(COLUMNS)))
    gate, time = settings.gate or _GATE * period, gathers.time
    hop, first = max(gate * (1 - settings.overlap), time.step / 2), max(time.start, 0) + gate / 2
    gates = TimeAxis(first, hop, max(int((time.end - first) / hop), 3))
    where, factors = (
        (gathers.location, gates.values),
        [1 + bounds.corridor[1], 1 - bounds.corridor[0]],
    )
    alive = muted(gathers, start, gates, conditioning, settings.offset_depth).live()
    fields = zip(
        start.v_rms(*where), start.nonhyperbolic(*where).eta, start.depth(*where), strict=True
    )
    for index, (v_rms, prior, depth) in enumerate(fields):
        own = slice(*gathers.starts[index : index + 2])
        offset, mask = gathers.offset[own], alive[own]
        live = np.c_[mask.argmax(axis=0), len(mask) - mask[::-1].argmax(axis=0)]
        live[~mask.any(axis=0)] = 0
        far, count = offset[live[:, 1] - 1], live[:, 1] - live[:, 0]
        held = far < settings.least_offset_depth * depth
        sloth = np.clip(v_rms[:, None] * factors, *bounds.speeds) ** -2
        etas = np.where(held[:, None], prior[:, None], settings.eta)
        corridors = np.c_[gates.values, sloth, etas]

        search = Search.of(gathers.traces[own], time, offset, gate, settings)
        best = search(live, corridors, _STEP * period)
        arrival = Nonhyperbolic.of(best[:, 2], start.law).arrival(gates.values, far**2 * best[:, 1])
        late = arrival > np.hypot(gates.values, far / v_rms) + bounds.lag
        chance = np.where(late, np.inf, _CHANCE / np.sqrt(np.maximum(count, 1)))
        at, shift = peaks(best[:, 0], chance, settings.threshold, round(_APART * period / hop))

        chosen = corridors[at]
        chosen[:, 0] += hop * shift
        coherence, found, eta, _ = search(live[at], chosen, _STEP * period, _LEVELS).T
        place = np.broadcast_to(gathers.location[index], (len(at), 2))
        curves = chosen[:, 0], found**-0.5, eta
        rows.append(np.c_[place, *curves, coherence, count[at], far[at], held[at]])
    return np.concatenate(rows)


def peaks(
    curve: Doubles, chance: Doubles, threshold: float, apart: int
) -> tuple[NDArray[np.intp], Doubles]:
    """The gates at which the derivative turns negative, and how far from each it is zero. A peak
    must beat `chance`, all gates within `apart`, and this share of the highest peak."""
    slope = np.diff(curve)
    at = 1 + np.flatnonzero((slope[:-1] > 0) & (slope[1:] <= 0))
    at = at[(curve[at] > chance[at]) & (curve[at] == maximum_filter1d(curve, 2 * apart + 1)[at])]
    at = at[curve[at] >= threshold * curve[at].max(initial=0)]
    return at, slope[at - 1] / (slope[at - 1] - slope[at]) - 0.5
