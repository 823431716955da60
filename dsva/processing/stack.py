"""NMO-corrected gathers and stacks, for exports, figures and other steps of the analysis."""

from collections.abc import Callable

import numpy as np

from dsva.array_types import Float32Array, FloatArray, IndexArray, IntArray
from dsva.cluster.chunks import Chunks
from dsva.cluster.packing import takes_packed_traces, unpacked
from dsva.processing.conditioning import Conditioning, decimation_factor
from dsva.processing.moveout import NmoOperator
from dsva.processing.near_far_kernel import stack_near_far
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import SupergatherGrid
from dsva.velocity.nodes import MoveoutField, MoveoutOnNodes, grid_locations, moveout_terms
from dsva.velocity.nonhyperbolic import QuarticTerm

Stacker = Callable[[Gathers, MoveoutField, Conditioning], Float32Array]
"""A function that returns one stack of each gather on (gather, time), or several stacks of each
gather on (gather, stack, time)."""


def apply_nmo(
    gathers: Gathers,
    sloth: FloatArray,
    stretch: float,
    quartic: QuarticTerm | None = None,
    ellipse: FloatArray | None = None,
) -> Float32Array:
    """Return the NMO-corrected traces on (trace, time), with their amplitudes unchanged.

    Parameters
    ----------
    gathers
        The gathers to correct.
    sloth
        The squared slowness 1 / v_rms² in (s/m)², on (gather, time).
    stretch
        Samples are set to zero where recorded time exceeds this multiple of zero-offset time. The
        mute has no taper.
    quartic
        The nonhyperbolic term of the moveout, or None for hyperbolic moveout.
    ellipse
        The variation of the moveout with azimuth, if any, on (2, gather, time).
    """
    time = gathers.time
    nmo = NmoOperator.with_stretch_mute(
        gathers, time, sloth, stretch, taper=time.step, quartic=quartic, ellipse=ellipse
    )
    corrected, mute_weight = nmo.correct(sloth, quartic)
    return np.where(mute_weight > 0, corrected, np.float32(0))


def stack_gathers_with_nmo(
    gathers: Gathers, model: MoveoutField, conditioning: Conditioning, time: TimeAxis | None = None
) -> Float32Array:
    """Correct the gathers with the velocity `model`, and return their stacks on (gather, time).

    Each stack is the mean of the live traces, under the stretch mute of the `conditioning`. The
    output has the axis `time`, which is by default the time axis of the gathers.
    """
    time = time or gathers.time
    # Sloth is 1 / v_rms². The other terms are for nonhyperbolic and azimuthal moveout, if any.
    sloth, quartic, ellipse = moveout_terms(model, gathers.location, time.values)
    nmo = NmoOperator.from_conditioning(gathers, time, conditioning, sloth, quartic, ellipse)
    return nmo.stack(sloth, quartic)


def near_far_stacks(
    gathers: Gathers, model: MoveoutField, conditioning: Conditioning
) -> Float32Array:
    """Correct the gathers with the velocity `model`, and return their near and far stacks.

    At each time, the traces that are live under the stretch mute of the `conditioning` are divided
    into a nearer and a farther half. The result is on (gather, 2, time), with the near stack first.
    """
    time = gathers.time
    # Sloth is 1 / v_rms². The other terms are for nonhyperbolic and azimuthal moveout, if any.
    sloth, quartic, ellipse = moveout_terms(model, gathers.location, time.values)
    nmo = NmoOperator.from_conditioning(gathers, time, conditioning, sloth, quartic, ellipse)
    return stack_halves(gathers, *nmo.correct(sloth, quartic))


def stack_halves(
    gathers: Gathers, corrected: Float32Array, mute_weight: Float32Array
) -> Float32Array:
    """Stack the nearer and the farther half of the live traces of each gather, at every time.

    `corrected` holds the NMO-corrected traces of the `gathers`, and `mute_weight` their mute, both
    on (trace, time). The result is on (gather, 2, time), with the near stack first.
    """
    stacks = np.empty((len(gathers), 2, corrected.shape[1]), np.float32)
    for gather in range(len(gathers)):
        rows = slice(gathers.starts[gather], gathers.starts[gather + 1])
        stack_near_far(
            np.ascontiguousarray(corrected[rows]),
            np.ascontiguousarray(mute_weight[rows]),
            stacks[gather],
        )
    return stacks


def stack_at_bins(
    chunks: Chunks,
    model: MoveoutOnNodes,
    conditioning: Conditioning,
    bins: IndexArray,
    stack: Stacker = stack_gathers_with_nmo,
) -> tuple[Float32Array, TimeAxis]:
    """Have the workers stack the conditioned gathers at selected bins.

    Where bins are merged into supergathers, each bin gets the stack of its whole supergather.

    Parameters
    ----------
    chunks
        The conditioned gathers of the survey, which the workers hold.
    model
        The velocity model for the NMO correction.
    conditioning
        The parameters with which the gathers were conditioned.
    bins
        The inline index and the crossline index of each selected bin, on (bin, 2).
    stack
        The function that makes one or more stacks of each gather.

    Returns
    -------
    stacks
        The stacks on (bin, stack, time). They are zero for a bin without a gather.
    time
        The time axis of the stacks, which is decimated like the conditioned gathers.
    """
    survey = chunks.survey
    grid = SupergatherGrid.from_survey(survey, conditioning.supergather)
    supergather_of_bin = grid.flat_index(survey.locations(*bins.T))
    selected = np.unique(supergather_of_bin)

    # Each row holds an index into `selected`, the number of a stack, and then the samples.
    rows = chunks.collect_rows(_stack_selected_gathers, model, conditioning, grid, selected, stack)
    stacks_per_gather = int(rows[:, 1].max(initial=0)) + 1
    sample_count = rows.shape[1] - 2
    stacked_supergathers = selected[rows[::stacks_per_gather, 0].astype(int)]
    stacks = rows[:, 2:].reshape(-1, stacks_per_gather, sample_count)

    stacks_at_bins = np.zeros((len(bins), stacks_per_gather, sample_count), np.float32)
    has_gather = np.isin(supergather_of_bin, stacked_supergathers)
    index = np.searchsorted(stacked_supergathers, supergather_of_bin[has_gather])
    stacks_at_bins[has_gather] = stacks[index]

    sample_interval = survey.time.step * decimation_factor(survey.time, conditioning.band[1])
    return stacks_at_bins, TimeAxis(survey.time.start, sample_interval, sample_count)


@takes_packed_traces
def _stack_selected_gathers(
    gathers: Gathers,
    model: MoveoutOnNodes,
    conditioning: Conditioning,
    grid: SupergatherGrid,
    selected_numbers: IntArray,
    stack: Stacker,
) -> Float32Array:
    """Stack the selected gathers of one chunk of the survey. This function runs on a worker.

    `grid` gives each gather a number, and `selected_numbers` lists the gathers to stack. The
    function `stack` may make several stacks of each gather. The result has one row for each stack,
    which holds the gather's place in that sorted list, the number of the stack, and the samples.
    """
    gather_numbers = grid.flat_index(gathers.location)
    sample_count = gathers.time.size
    is_selected = np.isin(gather_numbers, selected_numbers)
    if not is_selected.any():
        return np.zeros((0, 2 + sample_count), np.float32)

    stacks = stack(unpacked(gathers.select_gathers(is_selected)), model, conditioning)
    stacks = stacks.reshape(-1, sample_count)
    stack_numbers = np.arange(len(stacks) // is_selected.sum())
    places = np.searchsorted(selected_numbers, gather_numbers[is_selected])
    number_pairs = grid_locations(places, stack_numbers)  # every combination
    return np.c_[number_pairs.astype("f4"), stacks]
