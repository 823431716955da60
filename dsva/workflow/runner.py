"""Takes a plan's steps in turn, and checkpoints, times and announces each."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from dsva.checkpoints import code, fingerprint
from dsva.state import State
from dsva.step import Context, Cost, Step
from dsva.workflow.manifest import Manifest
from dsva.workflow.plan import Plan

_LONG = 0.05
"""A run that may take this many core-hours says so before the heavy work."""
_ONCE = frozenset({"statics", "depth"})
"""A loop does not repeat the steps that give these, as they work on the recorded gathers."""


class Runner:
    """Holds the state of one run, and moves it on by one step at a time."""

    def __init__(self, plan: Plan, context: Context) -> None:
        self.plan = plan
        self.context = context = replace(context, cube=context.cube.carrying(plan.headers))
        self.state = State(context.cube)
        self._taken: list[tuple[Step, set[str]]] = []
        """The steps from parameter estimation on, each with the warnings that it gave."""
        self._left = [step for step in plan.steps if step.gives]
        self._count = len(self._left)
        for warning in plan.warnings:
            context.progress.warn(warning)

    def prepare(self) -> list[Cost]:
        """Take the steps that prepare, and return what the others will cost."""
        with self.context.progress.timed("first look"):  # a released key of the summary
            while self._left[0].prepares:
                self._take(self._left.pop(0))
            later = (step for step in self.plan.steps if not step.prepares)
            return [cost for step in later for cost in step.check(self.state, self.context)]

    def analyse(self) -> State:
        """Take all the steps, and return the final state."""
        if (hours := sum(cost.core_hours for cost in self.prepare())) > _LONG:
            self.context.progress.note(f"The rest may take up to {hours:.2g} core-hours.")
        with self.context.progress.timed("analysis"):
            while self._left:
                step, before = self._left.pop(0), self.state.gathers
                self._take(step)
                if step.starts_over and self.state.gathers is not before:
                    self._start_over(lambda own: own.prepares)
                elif step.loops and not self.state.solved:
                    self._start_over(lambda own: own.gives.isdisjoint(_ONCE))
        return self.state

    def _start_over(self, again: Callable[[Step], bool]) -> None:
        """Put the steps that are to be taken `again` next in line, and withdraw their warnings."""
        repeated = [(step, warned) for step, warned in self._taken if again(step)]
        warnings, withdrawn = (
            self.context.progress.warnings,
            {w for _, own in repeated for w in own},
        )
        warnings[:] = [own for own in warnings if own not in withdrawn]
        self._left[:0], self._count = [step for step, _ in repeated], self._count + len(repeated)
        self._taken = []

    def write(self, manifest: Manifest, out: Path, gathers: str) -> list[str]:
        """Write the products that are not up to date, and return the names of all their files.
        `gathers` is the ingested store's stamp."""
        common = fingerprint(code(), gathers, self.context.gathers_path, self.state)
        products = [(step, own) for step, own in self.plan.products if own.applies(self.state)]
        for step, product in products:
            paths = [out / name for name in product.files]
            write = partial(product.write, self.state, self.context, *paths)
            manifest.make(product.name, paths, (common, step.bearing(), product.bearing), write)
        return [name for _, product in products for name in product.files]

    def _take(self, step: Step) -> None:
        state, context, result = self.state, self.context, None
        context.progress.begin(
            f"Step {self._count - len(self._left)} of {self._count}: {step.title}"
        )
        warned = {*context.progress.warnings}
        with context.progress.timed(step.name):
            if type(step).run is not Step.run:
                inputs, run = (step.name, step.bearing(), state), partial(step.run, state, context)
                result = context.checkpoints.remember(inputs, run, step.title)
            state = step.apply(state, result, context)
        if self._taken or "conditioning" in step.gives:
            self._taken.append((step, {*context.progress.warnings} - warned))
        self.state = replace(state, model=state.model.without(step.replaces - step.gives))
        missing = [
            name for name in step.gives if name not in self.state and name not in state.summary
        ]
        assert not missing, f"{step.name} did not give {missing}"
