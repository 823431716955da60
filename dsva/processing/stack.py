"""Gathers that are corrected or stacked for others to use."""

import numpy as np
from numpy.typing import NDArray

from dsva.cluster.chunks import Chunks
from dsva.processing.conditioning import Conditioning, decimation
from dsva.processing.moveout import Moveout
from dsva.processing.moveout_kernel import Floats
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import Supergathers
from dsva.velocity.nodes import Correcting, Stacking, moveout_of
from dsva.velocity.nonhyperbolic import Nonhyperbolic
from dsva.velocity.rms_kernel import Doubles


def flatten(
    gathers: Gathers,
    sloth: Doubles,
    stretch: float,
    quartic: Nonhyperbolic | None = None,
    ellipse: Doubles | None = None,
) -> Floats:
    """The traces corrected with `sloth` in (s/m)², on (trace, time). Amplitudes are as recorded,
    and zero where t / t0 is beyond `stretch`."""
    time = gathers.time
    moveout = Moveout.muted(gathers, time, sloth, stretch, time.step, quartic, ellipse)
    flat, weight = moveout.correct(sloth, quartic)
    return np.where(weight > 0, flat, np.float32(0))


def stacked(gathers: Gathers, model: Correcting, conditioning: Conditioning) -> Floats:
    """The mean of each gather's corrected, live traces, on (gather, time)."""
    sloth, quartic, ellipse = moveout_of(model, gathers.location, gathers.time.values)
    mute = conditioning.settings.stretch, conditioning.taper
    return Moveout.muted(gathers, gathers.time, sloth, *mute, quartic, ellipse).stack(
        sloth, quartic
    )


def stacks_of(
    chunks: Chunks, model: Stacking, conditioning: Conditioning, bins: NDArray[np.intp]
) -> tuple[Floats, TimeAxis]:
    """The stack of the conditioned gather that holds each (row, column) of `bins`, on (bin, time),
    and that time axis. It is zero where there is no gather."""
    survey, groups = chunks.survey, Supergathers.of(chunks.survey, conditioning.supergather)
    wanted = groups.group(np.c_[survey.inline[bins[:, 0]], survey.crossline[bins[:, 1]]] + 0.0)
    rows = chunks.collect(stack_some, model, conditioning, groups, np.unique(wanted))
    rows = np.r_[rows, np.zeros((1, rows.shape[1]))]
    at = np.where(np.isin(wanted, rows[:-1, 0]), np.searchsorted(rows[:-1, 0], wanted), -1)
    step = survey.time.step * decimation(survey.time, conditioning.band[1])
    return rows[at, 1:].astype(np.float32), TimeAxis(survey.time.start, step, rows.shape[1] - 1)


def stack_some(
    gathers: Gathers,
    model: Stacking,
    conditioning: Conditioning,
    groups: Supergathers,
    wanted: NDArray[np.int64],
) -> Doubles:
    """A row for each `wanted` one of the `groups` in a chunk: its number, and then its stack."""
    group = groups.group(gathers.location)
    if not (chosen := np.isin(group, wanted)).any():
        return np.zeros((0, 1 + gathers.time.size))
    return np.c_[group[chosen], stacked(gathers.chosen(chosen), model, conditioning)]
