"""One stage's descent, and the check of its result."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dsva.checkpoints import Checkpoints, Saved
from dsva.errors import InputError
from dsva.inversion.depth import Depth
from dsva.inversion.optimize import Scaled, minimise, steepest_descent
from dsva.inversion.structure import FOLLOWING
from dsva.methods.wemva import curvature, tuning
from dsva.methods.wemva.curvature import Curvature
from dsva.methods.wemva.focus import Focus, Gauge, Powers
from dsva.methods.wemva.graph import Handles, Imager
from dsva.methods.wemva.settings import WaveStage, WemvaSettings
from dsva.methods.wemva.update import Update
from dsva.methods.wemva.windows import Windows
from dsva.progress import Progress
from dsva.velocity.rms_kernel import Doubles


def fixed(imager: Imager, update: Update, nodes: Doubles) -> tuple[Handles, Doubles, Doubles]:
    """The first three arguments of the imager's methods, for one migration."""
    placed = imager.place(update)
    return placed, nodes, imager.slowest(placed, nodes)


def penalty(change: Doubles, damping: Doubles, tailed: bool) -> tuple[float, Doubles]:
    """The damping's part of the objective, and its gradient. If `tailed`, a large change costs in
    proportion to its size and not its square, as an earth has few anomalies, but strong ones."""
    square = damping * change**2
    root = np.sqrt(1 + tailed * square / tuning.PRIOR_TAIL**2)
    return float((square / (1 + root)).sum()), damping * change / root


@dataclass(frozen=True)
class Stage:
    """The minimisation of one objective plus the damping."""

    depth: Depth
    imager: Imager
    stages: list[WaveStage]
    """The last is this one. The nodes of the others stay free."""
    settings: WemvaSettings
    checkpoints: Checkpoints

    def run(self, update: Update, nodes: Doubles, progress: Progress) -> Saved:
        """From the `nodes` of the last stage's `update`: the new `nodes`, the `beds` that their
        update follows, and the stage's `record`."""
        stage, first = self.stages[-1], self._look(update, nodes)
        if not first[3].any():
            raise InputError(
                "wemva's image is empty. Check depth.max, the mutes and wemva.max_frequency."
            )
        start = self._look(Update.of(self.depth, []), np.zeros(0)) if nodes.any() else first
        beds = update.beds
        if stage.window:
            model = self.depth.start.with_values(update.velocity(nodes))
            beds = curvature.structure(self._windows, first, self.depth, model)
        finer = Update.of(self.depth, [own.spacing for own in self.stages], beds)
        nodes, record = self._descend(finer, finer.extended(update, nodes), first, progress)
        looks = start, first, self._look(finer, nodes)
        at_start, *focus = (curvature.flatness(own, self._trust) for own in looks)
        record |= {"nodes": list(finer.shapes[len(self.stages) - 1]), "focus": focus}
        record |= {"start_focus": at_start, "accepted": focus[1] >= at_start}
        return {"nodes": nodes, "beds": beds, "record": stage.model_dump() | record}

    @cached_property
    def _windows(self) -> Windows:
        stage = self.stages[-1]
        frequency = tuning.DOMINANT_OVER_HIGHEST * stage.max_frequency
        wavelength = float(self.depth.start.values.mean()) / frequency
        return Windows(self.imager.grid, wavelength, stage.window or 1)

    @cached_property
    def _trust(self) -> Doubles:
        return curvature.trust_in(self._windows, self.depth)

    def _look(self, update: Update, nodes: Doubles) -> Doubles:
        def compute() -> Doubles:
            return self.imager.evaluate(*fixed(self.imager, update, nodes), self._windows.look)[0]

        return self.checkpoints.remember((nodes, update.spacings, "look"), compute)

    def _descend(
        self, update: Update, start: Doubles, look: Doubles, progress: Progress
    ) -> tuple[Doubles, Saved]:
        """The nodes at the minimum, and a record of the descent."""
        imager, settings, seen = self.imager, self.settings, {}
        placed = imager.place(update)
        reference = tuning.REFERENCE_VELOCITY * imager.slowest(placed, start)
        gauge: Gauge = self._windows if self.stages[-1].window else Powers(imager.grid)
        objective: Curvature | Focus
        if isinstance(gauge, Windows):
            objective = bent = Curvature.of(look, self._trust)
            probed = self.checkpoints.remember(
                start, lambda: imager.evaluate(placed, start, reference, gauge, bent.probe)[1]
            )
            damping, even, centre = self._prior(update, start, probed)
            unit = tuning.CURVATURE_TOLERANCE * objective(look) + 1e-30
        else:
            powers = self.checkpoints.remember(
                start, lambda: imager.evaluate(placed, start, reference, gauge)[0]
            )
            objective, unit = Focus(settings.alpha), tuning.TOLERANCE * Focus(0)(powers)
            if settings.objective == "plain":
                objective = replace(objective, power=powers.sum())
            (damping, even), centre = self._damping(update), 0 * start

        def function(nodes: Doubles) -> tuple[float, Doubles]:
            def compute() -> tuple[float, Doubles]:
                sums, gradient = imager.evaluate(placed, nodes, reference, gauge, objective.slopes)
                return objective(sums), gradient

            if (key := nodes.tobytes()) not in seen:
                seen[key] = self.checkpoints.remember((nodes, "gradient"), compute)
            value, gradient = seen[key]
            cost, pull = penalty(nodes - centre, damping, isinstance(gauge, Windows))
            return (value + cost) / unit, (gradient + pull) / unit

        slope = even * np.abs(function(start)[1]) + 1e-30
        scale = Scaled(even * tuning.FIRST_STEP * np.linalg.norm(slope) / (even * slope).max())
        descend = steepest_descent if settings.optimiser == "steepest" else minimise
        bounds = 0 * start - tuning.NODE_LIMIT, 0 * start + tuning.NODE_LIMIT

        def advance(value: float) -> None:
            progress.advance(value * unit)

        outcome = descend(function, start, bounds, scale, 1, settings.max_iterations, advance)
        return outcome.model, {
            "objective": [value * unit for value in outcome.history],
            "evaluations": outcome.evaluations,
            "stopped": outcome.reason,
        }

    def _weights(self, update: Update) -> Doubles:
        """Each node's stage's `damping`, with the usual one for those that follow the beds."""
        weights = [own.damping for own in self.stages] + [tuning.USUAL_DAMPING] * bool(update.beds)
        return np.repeat(weights, update.sizes)

    def _damping(self, update: Update) -> tuple[Doubles, Doubles]:
        """For `Focus`: the weight of each node's half square, and its scale for the descent."""
        counts = np.repeat(update.sizes, update.sizes)
        doubling = tuning.DAMPING_DEPTH * self.depth.source.survey.max_offset
        damping = self._weights(update) * (1 + (update.depths() / doubling) ** 2)
        return damping / counts, np.sqrt(counts / (damping + tuning.USUAL_CURVATURE))

    def _prior(self, update: Update, start: Doubles, probed: Doubles) -> tuple[Doubles, ...]:
        """The same for `Curvature`, whose weight is one over each node's prior variance; and then
        the nodes' prior mean. That is the start, but for the bulk change that the coarsest nodes
        have found, as far as that exceeds the bias of focusing. `probed` is the gradient of the
        objective's `probe`."""
        weight = np.maximum(self._weights(update), tuning.LEAST_DAMPING)
        weight /= tuning.USUAL_DAMPING * tuning.NODE_DEVIATION**2
        weight *= tuning.SPLINE_VARIANCE if self.imager.grid.lines > 1 else 1
        weight[-update.sizes[-1] :] = (tuning.BEDS_UNIT / FOLLOWING) ** 2
        coarsest, centre = slice(update.sizes[0]), np.zeros(len(start))
        bulk = start[coarsest].mean()
        centre[coarsest] = bulk**3 / (bulk**2 + tuning.FOCUSING_BIAS**2)
        found = tuning.TRUSTED_VARIANCE * start[coarsest].var()
        weight[coarsest] = np.minimum(weight[coarsest], 1 / (found + 1e-9))
        second = []
        for own, shape in zip(update.split(probed**2), update.shapes, strict=True):
            by_depth = gaussian_filter1d(own.mean(axis=(0, 1)), 1, mode="nearest")
            second.append(np.broadcast_to(by_depth, shape).ravel())
        return weight, (weight + np.concatenate(second)) ** -0.5, centre
