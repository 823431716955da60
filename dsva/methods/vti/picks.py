"""From picks to interval values: plain, between neighbouring picks, and constrained, on nodes."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from dsva.methods.vti.settings import VtiSettings
from dsva.velocity.anisotropy import Layers, VtiModel, vertical_ratio
from dsva.velocity.dix import constrained_dix, constrained_eta
from dsva.velocity.nodes import NodeGrid, hats
from dsva.velocity.nonhyperbolic import Law
from dsva.velocity.rms_kernel import Doubles

Picks = dict[str, Doubles]
"""Columns, sorted by gather and time."""

# One clear pick is good to this share of its velocity, and to this much in eta. Many picks share
# their errors, and count for at most this number.
_VELOCITY_ERROR, _ETA_ERROR, _MOST = 0.01, 0.04, 16
# Picks this many errors from the fit count half in the next of this many rounds.
_OUTLIER, _ROUNDS = 1.5, 6
# The start counts for this many picks at each node.
_START = 0.005
# Two laws are made to agree at these shares of the farthest offset, squared.
_MEETING = np.array([0.55, 0.95]) ** 2
# A change of eta is made up for by velocity where the moveout is this share of the farthest.
_BALANCE = 0.86


def plain_intervals(picks: Picks, settings: VtiSettings) -> Picks:
    """Of the layer above each pick, by Dix's formula and its fourth-order twin. They are NaN where
    the picks imply an imaginary velocity."""
    time, square = picks["time"], picks["v_rms"] ** 2
    place = np.c_[picks["inline"], picks["crossline"]]
    same = (place == np.roll(place, 1, axis=0)).all(axis=1) & (np.arange(len(time)) > 0)

    def step(values: Doubles) -> Doubles:
        return values - same * np.roll(values, 1)

    second = step(time * square) / step(time)
    second[second <= 0] = np.nan
    fourth = step(time * square**2 * (1 + 8 * picks["eta"])) / step(time)
    found = {"v_interval": np.sqrt(second), "eta_interval": (fourth / second**2 - 1) / 8}
    if settings.delta:
        middle = time - step(time) / 2
        found["v_vertical"] = found["v_interval"] * vertical_ratio(settings.delta, middle)
    return found


def fitted(
    picks: Picks,
    start: VtiModel,
    grid: NodeGrid,
    bounds: tuple[Doubles, Doubles],
    reach: Doubles,
    settings: VtiSettings,
) -> VtiModel:
    """The smoothest model that follows the picks, as averaged around the nodes of the laterally
    coarser `grid`. The `start` holds the prior of eta, and gives the finer lateral detail."""
    nodes, where, time = grid.time, grid.locations, grid.time.values
    own, prior, held, lower, upper, farthest = start.columns_of(
        where, start.v_interval, start.eta_interval, start.held, *bounds, reach
    )
    low, high = (np.where(held > 0.5, prior, limit) for limit in settings.eta)
    powers = np.vander(np.linspace(-1, 1, nodes.size), 2)
    line, fallback = powers @ np.linalg.pinv(powers), nodes.v_rms(own, time)
    cloud = _Cloud(picks, grid)
    clear = np.clip(picks["coherence"], 0, 1) ** 2 * picks["traces"] / picks["traces"].max()
    balance = 1 / (1 + (picks["time"] * picks["v_rms"] / picks["offset"]) ** 2 / _BALANCE)

    v, eta, weight = own, prior, clear
    logs, picked = np.log(picks["v_rms"]), picks["eta"]
    for done in range(_ROUNDS):
        if done and settings.rays:
            denominators = Layers(nodes, v, eta).denominators(farthest)
            logs, picked = refitted(picks, start.law, cloud.read(denominators))
        effective = Layers(nodes, v, eta).effective(time)
        change, count = cloud.mean(picked - cloud.read(effective), weight * (1 - picks["eta_held"]))
        error = _ETA_ERROR / np.sqrt(count)
        eta = constrained_eta(time, effective + change, error, nodes, v, (low, high), prior)

        # Where eta is not the pick's, its velocity moves so that the curve stays on the event.
        excess = picked - cloud.read(Layers(nodes, v, eta).effective(time))
        wanted, now = logs + balance * excess, np.log(nodes.v_rms(v, time))
        change, count = cloud.mean(wanted - cloud.read(now), weight)
        mean = (count * (now + change) + _START * np.log(fallback)) / (count + _START)
        error = _VELOCITY_ERROR / np.sqrt(count + _START)
        v = constrained_dix(
            time, np.exp(mean), error, nodes, (lower, upper), np.exp(np.log(v) @ line)
        )

        missed = (wanted - cloud.read(np.log(nodes.v_rms(v, time)))) / _VELOCITY_ERROR
        weight = clear / (1 + (missed**2 + (excess / _ETA_ERROR) ** 2) / _OUTLIER**2)

    spread, shape = grid.weights(start.grid.locations), start.grid.shape
    v_interval = np.clip(start.v_interval * ((spread @ v) / (spread @ own)).reshape(shape), *bounds)
    eta_interval = np.where(start.held, start.eta_interval, (spread @ eta).reshape(shape))
    model = replace(start, v_interval=v_interval, eta_interval=eta_interval)
    return model.following_rays(reach) if settings.rays else model


def refitted(picks: Picks, law: Law, denominator: Doubles) -> tuple[Doubles, Doubles]:
    """The log velocity and eta that give each pick's curve under another `denominator`."""
    square, eta, sloth = picks["time"] ** 2, picks["eta"], picks["v_rms"] ** -2
    x2 = _MEETING[:, None] * picks["offset"] ** 2
    wanted = sloth - 2 * eta * sloth**2 * x2 / (square + (law[0] + law[1] * eta) * sloth * x2)
    for _ in range(3):
        near, far = x2 / (square + denominator * sloth * x2)
        quartic = (wanted[0] - wanted[1]) / (far - near)
        sloth = np.clip(wanted[0] + quartic * near, sloth / 2, 2 * sloth)
    found = np.where(
        picks["eta_held"], [picks["v_rms"] ** -2, eta], [sloth, quartic / sloth**2 / 2]
    )
    return -0.5 * np.log(found[0]), found[1]


class _Cloud:
    """Between values at the picks and columns on the nodes."""

    def __init__(self, picks: Picks, grid: NodeGrid) -> None:
        self._lateral = grid.weights(np.c_[picks["inline"], picks["crossline"]])
        self._along, self._shape = hats(grid.time.values, picks["time"]), grid.shape

    def read(self, columns: Doubles) -> Doubles:
        lateral, along = self._lateral, self._along
        corners = lateral.indices.reshape(-1, 4, 1), along.indices.reshape(-1, 1, 2)
        weights = lateral.data.reshape(-1, 4, 1) * along.data.reshape(-1, 1, 2)
        return (columns[corners] * weights).sum(axis=(1, 2))

    def mean(self, values: Doubles, weight: Doubles) -> tuple[Doubles, Doubles]:
        """Around each node, and the number of clear picks that it counts for."""
        total, count = self._sum(weight * values), self._sum(weight) + 1e-6
        return total / count, count / (1 + count / _MOST)

    def _sum(self, terms: Doubles) -> Doubles:
        sums = (self._lateral.T @ (self._along * terms[:, None])).toarray().reshape(self._shape)
        return (sums + 0.1 * gaussian_filter(sums, (1, 1, 0))).reshape(-1, self._shape[2])
