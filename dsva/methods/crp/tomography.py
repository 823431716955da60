"""The model that explains the picks along their rays, as smooth as the picks themselves suggest.

The departure from the start is a sum of B-splines at several scales. The variance of each scale,
and that of the picks, are those that make the picks likeliest.
"""

from functools import reduce
from math import ceil

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr

from dsva.inversion.depth import Depth
from dsva.methods.crp import tuning
from dsva.methods.crp.layout import Layout
from dsva.methods.crp.picker import Picks
from dsva.methods.crp.rays import sensitivities
from dsva.methods.crp.scan import slowness_of
from dsva.velocity.nodes import hats, splines
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Volume, fraction_below


def tomography(depth: Depth, layout: Layout, model: Volume, picks: Picks) -> Doubles:
    """The change of log interval velocity that explains the picks, on the model's axes."""
    frame, executor, deepest = depth.frame, depth.executor, model.axes[2][-1]
    lengths = frame.length(0), frame.length(1), deepest
    y, x, z = (
        np.linspace(0, length, ceil(length / layout.farthest * count) + 1)
        for length, count in zip(lengths, tuning.NODES_PER_SPREAD, strict=True)
    )
    nodes = y, x, z
    axes = frame.numbers(0, y), frame.numbers(1, x), z

    def on_nodes(values: Doubles) -> Doubles:
        return model.with_values(values).on(axes).values.ravel()

    rows, scale, time, quality = _grouped(picks, depth, layout)
    slowness = executor.submit(slowness_of, model, layout)
    given = slowness, nodes, layout.azimuths, float(layout.offsets[0])
    blocks = np.array_split(rows, ceil(len(rows) / tuning.EQUATIONS_PER_TASK))
    traced = executor.stream(sensitivities, ((*given, block) for block in blocks))
    parts, spreads, outside = zip(*traced, strict=True)
    matrix, periods = sparse.vstack(parts, "csr"), np.concatenate(spreads) * layout.frequency
    if depth.below is not None:
        under = fraction_below(model.axes[2], depth.below)
        scale = scale * (matrix @ on_nodes(under))
    matrix = matrix * on_nodes(depth.changeable)
    present = on_nodes(np.log(model.values / depth.start.values))

    bases = []
    for lateral, vertical in tuning.SPLINE_SPACINGS:
        spacing = layout.farthest * np.array([lateral, lateral, vertical])
        bases.append(reduce(sparse.kron, map(splines, nodes, lengths, spacing)).tocsr())
    cycles = time * layout.frequency
    bias = tuning.WAVELET_BIAS * (1 + (tuning.SHALLOW_PERIODS / cycles) ** 4) / periods
    unseen = tuning.OUTSIDE_ERROR * np.concatenate(outside) / layout.farthest
    least = np.hypot(np.hypot(bias, tuning.LEAST_ERROR), unseen)
    windows = np.arange(0, cycles.max() + 2 * tuning.BIAS_PERIODS, tuning.BIAS_PERIODS)
    biases = sparse.diags_array(bias) @ hats(windows, cycles)
    errors = 1 / (periods * np.sqrt(quality)), least, biases
    found = _most_likely([matrix @ basis for basis in bases], scale + matrix @ present, *errors)
    total = sum(basis @ part for basis, part in zip(bases, found, strict=True))
    change = Volume(axes, (total - present).reshape(len(y), len(x), -1))
    return change.on(model.axes).values


def _grouped(picks: Picks, depth: Depth, layout: Layout) -> tuple[Doubles, ...]:
    """For each group of neighbouring picks: its row for `sensitivities`, its mean log scale, its
    mean time in s, and its total weight."""
    y, x = (depth.frame.positions(k)[picks[name]] for k, name in enumerate(("line", "column")))
    cells = np.c_[picks["track"], x // (tuning.GROUP_LENGTH * layout.farthest)]
    group = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    weight = picks["coherence"] / np.maximum(1 - picks["coherence"], 0.1)
    total = np.bincount(group, weight).astype(float)
    geometry = y, x, picks["depth"], picks["cross_dip"], picks["dip"], picks["offset"]
    columns = *geometry, np.log(picks["scale"]), picks["time"]
    means = np.transpose([np.bincount(group, weight * column) / total for column in columns])
    return means[:, :6], means[:, 6], means[:, 7], total


def _most_likely(
    blocks: list[sparse.csr_array],
    data: Doubles,
    error: Doubles,
    least: Doubles,
    biases: sparse.csr_array,
) -> list[Doubles]:
    """The coefficients of each block, for data = Σ block @ coefficients.

    The data have an `error` that is known up to a factor, an independent `least` error, and common
    errors that are `biases` times variables of unit variance. Outliers are weighted down.
    """
    subset = np.random.default_rng(0).permutation(len(data))[: tuning.VARIANCE_EQUATIONS]
    *grams, common = ((block[subset] @ block[subset].T).toarray() for block in (*blocks, biases))
    noise = (tuning.LEAST_ERROR / np.median(error)) ** 2
    usual = np.r_[np.full(len(blocks), tuning.PRIOR_DEVIATION**2), noise]
    variances, inflation = 16 * usual, np.ones(len(data))
    whole = sparse.hstack([*blocks, biases], "csr")
    sizes = [block.shape[1] for block in (*blocks, biases)]
    for _ in range(3):
        terms = [*grams, np.diag((inflation * error**2)[subset])]
        known = common + np.diag((inflation * least**2)[subset])
        for _ in range(tuning.VARIANCE_ROUNDS):  # MacKay's updates
            inverse = linalg.inv(sum(map(np.multiply, variances, terms)) + known)
            weighted = inverse @ data[subset]
            power = variances**2 * [weighted @ term @ weighted for term in terms]
            resolved = variances * [np.vdot(inverse, term) for term in terms]
            variances = (power + tuning.PRIOR_WEIGHT * usual) / (resolved + tuning.PRIOR_WEIGHT)
        deviation = np.sqrt(variances[-1] * error**2 + least**2)
        weight = 1 / (deviation * np.sqrt(inflation))
        prior = np.repeat(np.r_[variances[:-1], 1] ** 0.5, sizes)
        matrix = sparse.diags_array(weight) @ whole @ sparse.diags_array(prior)
        found = prior * lsqr(matrix, weight * data, 1, atol=1e-7, btol=1e-7, iter_lim=2000)[0]
        inflation = 1 + ((whole @ found - data) / (tuning.OUTLIER_ERRORS * deviation)) ** 2
    return np.split(found, np.cumsum(sizes))[: len(blocks)]
