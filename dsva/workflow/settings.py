"""The one schema behind YAML files, `--set`, the starter file and the reference."""

from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, create_model, model_validator

from dsva.cluster.settings import ClusterSettings
from dsva.formats.settings import InputSettings, OutputSettings
from dsva.schema import File, Listed, Section
from dsva.step import Step
from dsva.workflow import registry
from dsva.workflow.plan import Plan


class Settings(Section):
    """The settings of the run itself. `schema` adds those of the steps."""

    input: InputSettings = InputSettings()
    out: File | None = None
    """Folder or fsspec URL for the results. Default: `results`, beside the YAML file or in the
    current folder."""
    resume: bool = True
    """Keep what an earlier run in that folder finished with the same input and settings."""
    methods: list[str] = []
    if TYPE_CHECKING:  # these come later
        cluster: ClusterSettings
        output: OutputSettings

    @model_validator(mode="after")
    def _can_be_planned(self) -> Self:
        Plan.of(self)
        return self


def schema() -> type[Settings]:
    """`Settings` with the keys of every registered step, in the order of the registry."""
    return _schema((*registry.BEFORE, *registry.METHODS, *registry.AFTER), tuple(registry.METHODS))


@cache
def _schema(steps: tuple[type[Step], ...], methods: tuple[type[Step], ...]) -> type[Settings]:
    *names, last = dict.fromkeys(kind.name for kind in methods)
    listed = ", ".join(f"`{name}`" for name in names)
    about = f"{listed} or `{last}`, run in order, each from the result of the one before."
    name: Any = Literal[(*names, last)]
    keys: dict[str, Any] = {
        "methods": (
            Annotated[list[name], Listed],
            Field(names[:1], min_length=1, description=about),
        )
    }
    for kind in steps:
        keys |= {key: (own.annotation, own) for key, own in kind.model_fields.items()}
    keys["cluster"] = ClusterSettings, ClusterSettings()
    return create_model("Settings", __base__=Settings, **keys)
