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
from dsva.methods.crp.layout import Layout
from dsva.methods.crp.picker import Picks
from dsva.methods.crp.rays import sensitivities
from dsva.methods.crp.scan import family_of
from dsva.velocity.nodes import hats, splines
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Volume, fraction_below

# Between the splines of each scale, sideways and in depth, in spreads. The first is for the whole
# model, and the second for layers.
_SCALES = ((4, 2), (2, 1 / 10), (1, 1 / 3), (1 / 2, 1 / 7), (1 / 4, 1 / 8), (1 / 8, 1 / 14))
_NODES_PER_SPREAD = (18, 18, 30)
# Picks of a track within this share of a spread make one equation.
_GROUP = 1 / 16
# A wavelet's shape biases the moveout of all its picks alike, by about this share of a period. The
# bias grows above this many periods down, and is another one this many periods on.
_BIAS, _SHALLOW, _BIAS_PERIODS = 0.008, 4.0, 2.0
_LEAST = 0.001
# Beyond the survey, velocity is taken as that at its edge. It differs by this share a spread out.
_UNSEEN = 0.15
# Without evidence, a scale has this standard deviation. That counts as this many resolved splines.
_USUAL, _COUNTED = 0.005, 3
_VOTERS, _ROUNDS, _OUTLIER = 600, 6, 3.0
_RAYS_AT_ONCE = 400


def tomography(depth: Depth, layout: Layout, model: Volume, picks: Picks) -> Doubles:
    """The change of log velocity, on the model's axes."""
    frame, executor, deepest = depth.frame, depth.executor, model.axes[2][-1]
    lengths = frame.length(0), frame.length(1), deepest
    y, x, z = (
        np.linspace(0, length, ceil(length / layout.reach * count) + 1)
        for length, count in zip(lengths, _NODES_PER_SPREAD, strict=True)
    )
    nodes = y, x, z
    axes = frame.numbers(0, y), frame.numbers(1, x), nodes[2]

    def on_nodes(values: Doubles) -> Doubles:
        return model.with_values(values).on(axes).values.ravel()

    rows, scale, time, quality = _grouped(picks, depth, layout)
    slowness = executor.submit(_slowness, model, layout)
    given = slowness, nodes, layout.azimuths, float(layout.offsets[0])
    blocks = np.array_split(rows, ceil(len(rows) / _RAYS_AT_ONCE))
    traced = executor.stream(sensitivities, ((*given, block) for block in blocks))
    parts, spreads, outside = zip(*traced, strict=True)
    matrix, periods = sparse.vstack(parts, "csr"), np.concatenate(spreads) * layout.frequency
    if depth.below is not None:
        under = fraction_below(model.axes[2], depth.below)
        scale = scale * (matrix @ on_nodes(under))
    matrix = matrix * on_nodes(depth.changeable)
    present = on_nodes(np.log(model.values / depth.start.values))

    bases = []
    for lateral, vertical in _SCALES:
        spacing = layout.reach * np.array([lateral, lateral, vertical])
        bases.append(reduce(sparse.kron, map(splines, nodes, lengths, spacing)).tocsr())
    bias = _BIAS * (1 + (_SHALLOW / (time * layout.frequency)) ** 4) / periods
    least = np.hypot(np.hypot(bias, _LEAST), _UNSEEN * np.concatenate(outside) / layout.reach)
    windows = np.arange(0, time.max() * layout.frequency + 2 * _BIAS_PERIODS, _BIAS_PERIODS)
    shared = sparse.diags_array(bias) @ hats(windows, time * layout.frequency)
    errors = 1 / (periods * np.sqrt(quality)), least, shared
    found = _likeliest([matrix @ basis for basis in bases], scale + matrix @ present, *errors)
    total = sum(basis @ part for basis, part in zip(bases, found, strict=True))
    change = Volume(axes, (total - present).reshape(len(y), len(x), -1))
    return change.on(model.axes).values


def _slowness(model: Volume, layout: Layout) -> object:
    return family_of(model, layout, np.ones(1), None)[0][0]


def _grouped(picks: Picks, depth: Depth, layout: Layout) -> tuple[Doubles, ...]:
    """For each group: its row for the rays, its log scale, its time and its weight."""
    y, x = (depth.frame.positions(k)[picks[name]] for k, name in enumerate(("line", "column")))
    cells = np.c_[picks["track"], x // (_GROUP * layout.reach)]
    group = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    weight = picks["coherence"] / np.maximum(1 - picks["coherence"], 0.1)
    total = np.bincount(group, weight).astype(float)
    columns = (
        y,
        x,
        picks["depth"],
        picks["dip"],
        picks["offset"],
        np.log(picks["scale"]),
        picks["time"],
    )
    means = np.transpose([np.bincount(group, weight * column) / total for column in columns])
    return means[:, :5], means[:, 5], means[:, 6], total


def _likeliest(
    blocks: list[sparse.csr_array],
    data: Doubles,
    error: Doubles,
    least: Doubles,
    shared: sparse.csr_array,
) -> list[Doubles]:
    """The coefficients of each block. The data have an `error` that is known up to a factor, a
    `least` one, and biases of unit variance that they have `shared`. Data that the rest contradict
    lose their weight."""
    voters = np.random.default_rng(0).permutation(len(data))[:_VOTERS]
    *grams, common = ((block[voters] @ block[voters].T).toarray() for block in (*blocks, shared))
    usual = np.r_[np.full(len(blocks), _USUAL**2), (_LEAST / np.median(error)) ** 2]
    variances, doubt, whole = (
        16 * usual,
        np.ones(len(data)),
        sparse.hstack([*blocks, shared], "csr"),
    )
    sizes = [block.shape[1] for block in (*blocks, shared)]
    for _ in range(3):
        terms = [*grams, np.diag((doubt * error**2)[voters])]
        known = common + np.diag((doubt * least**2)[voters])
        for _ in range(_ROUNDS):  # MacKay's updates
            inverse = linalg.inv(sum(map(np.multiply, variances, terms)) + known)
            pull = inverse @ data[voters]
            power = variances**2 * [pull @ term @ pull for term in terms]
            resolved = variances * [np.vdot(inverse, term) for term in terms]
            variances = (power + _COUNTED * usual) / (resolved + _COUNTED)
        deviation = np.sqrt(variances[-1] * error**2 + least**2)
        weight = 1 / (deviation * np.sqrt(doubt))
        prior = np.repeat(np.r_[variances[:-1], 1] ** 0.5, sizes)
        matrix = sparse.diags_array(weight) @ whole @ sparse.diags_array(prior)
        found = prior * lsqr(matrix, weight * data, 1, atol=1e-7, btol=1e-7, iter_lim=2000)[0]
        doubt = 1 + ((whole @ found - data) / (_OUTLIER * deviation)) ** 2
    return np.split(found, np.cumsum(sizes))[: len(blocks)]
