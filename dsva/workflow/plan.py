"""From the settings to the list of steps."""

from dataclasses import dataclass
from typing import Any

from dsva.step import Fields, Product, Step
from dsva.survey.gathers import HEADERS
from dsva.velocity.model import VELOCITIES
from dsva.workflow import registry


@dataclass(frozen=True)
class Plan:
    """The steps of one run, in order."""

    steps: list[Step]
    known: Fields
    """What the last of them leaves."""
    warnings: list[str]

    @classmethod
    def of(cls, settings: Any) -> "Plan":
        """The steps that want to be in this run. Raises `ValueError` if they do not fit."""

        def made(kind: type[Step]) -> Step:
            return kind.model_construct(**{k: getattr(settings, k) for k in kind.model_fields})

        methods = [made(k) for name in settings.methods for k in registry.METHODS if k.name == name]
        if methods[0].follows:
            methods.insert(0, made(registry.METHODS[0]))
        needed = frozenset[str]().union(*(step.needs for step in methods))
        steps, known, warnings = list[Step](), HEADERS, list[str]()
        for step in (*map(made, registry.BEFORE), *methods, *map(made, registry.AFTER)):
            if not step.wanted(known, needed):
                continue
            step.refuse(settings, known)
            if missing := ", ".join(sorted(step.needs - known)):
                raise ValueError(f"{step.name} needs {missing}, which no step before it gives")
            for name in sorted(known & step.replaces - step.gives - VELOCITIES):
                giver = next(own.name for own in reversed(steps) if name in own.gives)
                warnings.append(
                    f"{step.name} finds the velocity anew, so the {name} from {giver} is dropped. "
                    f"To keep it, put {giver} last in methods."
                )
            steps.append(step)
            known = known - step.replaces | step.gives
        return cls(steps, known, warnings)

    @property
    def headers(self) -> Fields:
        """The trace headers that some step needs."""
        return HEADERS & {name for step in self.steps for name in step.needs}

    @property
    def migrates(self) -> bool:
        """Whether any step does."""
        return any(step.migrates for step in self.steps)

    @property
    def products(self) -> list[tuple[Step, Product]]:
        """Each product with its step. Of two steps that write one file, the later one does."""
        pairs = [(step, own) for step in self.steps for own in step.outputs(self.known)]
        return [*{tuple(own.files): (step, own) for step, own in pairs}.values()]

    @property
    def files(self) -> list[str]:
        return [name for _, product in self.products for name in product.files]
