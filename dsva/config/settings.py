"""The one schema behind YAML files, `--set`, the starter file and the reference."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dsva import limits
from dsva.cluster.settings import ClusterSettings
from dsva.formats.settings import InputSettings, VelocityFile
from dsva.methods.crp.settings import CrpSettings
from dsva.methods.dsva.settings import DsvaSettings
from dsva.methods.surface.settings import SurfaceSettings
from dsva.methods.vti.settings import VtiSettings
from dsva.methods.wemva.settings import WemvaSettings
from dsva.schema import File, Listed, NonNegative, Number, Positive, Section, Speeds
from dsva.signal.settings import AvoSettings, ConditioningSettings, MultiplesSettings

Speed = Annotated[Number, Field(ge=limits.SLOWEST, le=limits.FASTEST)]
Factor = Annotated[Number, Field(ge=1e-4, le=1e6)]
Method = Literal["dsva", "surface", "vti", "wemva", "crp"]
IN_DEPTH = {"wemva", "crp"}
Made = Literal["gathers", "primaries", "multiples", "intercept", "gradient"]


class StartSettings(VelocityFile):
    v_rms: Speeds | None = None
    """A number, or [[time in s, m/s], ...], in place of a file. Default: from a scan."""
    v_interval: Speeds | None = None
    """The same, for interval velocity."""
    v_depth: Speeds | None = None
    """Interval velocity as [[depth in m, m/s], ...]. Two pairs give a gradient."""

    @property
    def given(self) -> bool:
        return bool(self.file or self.v_rms or self.v_interval or self.v_depth)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(map(bool, (self.file, self.v_rms, self.v_interval, self.v_depth))) > 1:
            raise ValueError("give only one of file, v_rms, v_interval and v_depth")
        return self


class PicksSettings(VelocityFile):
    weight: Annotated[Number, Field(gt=0, le=1e9)] = 100.0
    """Of your picks, where the data's own answer has 1."""
    radius: Positive | None = None
    """A pick's effect fades to nothing over this many m. Default: a quarter of the largest
    offset. It is at least 1.5 lateral nodes."""


class Bound(VelocityFile):
    value: Speed | None = None
    """In m/s, in place of a file."""

    @model_validator(mode="before")
    @classmethod
    def _number_or_file(cls, given: Any) -> Any:
        named = isinstance(given, str) and not given.replace(".", "").isdigit()
        if named or isinstance(given, Path):
            return {"file": given}
        return given if isinstance(given, dict | Bound) else {"value": given}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.value is None):
            raise ValueError("give a number in m/s or a file")
        return self


class BoundsSettings(Section):
    min: Bound | None = None
    """Least interval velocity: a number in m/s, a velocity file, or a section with `file` and
    the keys that `start` has for files. Default: 1400, or less if the scan finds slower ground."""
    max: Bound | None = None
    """Greatest interval velocity, likewise. Default: twice the scan's fastest, up to 7000."""

    @model_validator(mode="after")
    def _not_crossed(self) -> Self:
        least, greatest = (bound.value if bound else None for bound in (self.min, self.max))
        if least and greatest and least >= greatest:
            raise ValueError(
                f"bounds.min ({least:g}) must be below bounds.max ({greatest:g}); swap them"
            )
        return self


class ModelSettings(Section):
    time_spacing: Positive | None = None
    """Between time nodes, in s. Default: 10 periods of the highest frequency."""
    inline_spacing: Positive | None = None
    """Between nodes, in bins. More than twice the survey leaves one node. Default: from fold and
    offset."""
    crossline_spacing: Positive | None = None
    """Likewise."""
    time_smoothing: Factor = 1.0
    """Multiplies the stiffness in time."""
    lateral_smoothing: Annotated[Number, Field(ge=0, le=1e6)] = 1.0
    """Multiplies the lateral stiffness, which is chosen from the data."""


class DepthSettings(Section):
    max: Positive | None = None
    """The deepest level, in m. Default: that at the end of the record, by the start."""
    step: Positive | None = None
    """Between levels, in m. Default: a round number under a fifth of the shortest wavelength."""
    water_depth: NonNegative | Literal["start"] = 0.0
    """Hold the water's velocity down to this many m. `start` holds the start's own down to where it
    is first 2% faster than water, which follows any sea floor."""
    water_velocity: Speed = 1500.0
    """In m/s."""
    bin_size: tuple[Positive, Positive] | None = None
    """[between inlines, between crosslines] in m. Default: from the coordinates."""


class StackSettings(Section):
    conditioned: bool = True
    """Stack the filtered and gained traces; `false` stacks recorded amplitudes."""


class Settings(Section):
    input: InputSettings = InputSettings()
    out: File | None = None
    """Folder or fsspec URL for the results. Default: `results`, beside the YAML file or in the
    current folder."""
    resume: bool = True
    """Keep what an earlier run in that folder finished with the same input and settings."""
    methods: Annotated[list[Method], Listed, Field(min_length=1)] = ["dsva"]
    """`dsva`, `surface`, `vti`, `wemva` or `crp`, run in order, each from the result of the one
    before."""
    conditioning: ConditioningSettings = ConditioningSettings()
    start: StartSettings = StartSettings()
    bounds: BoundsSettings = BoundsSettings()
    picks: PicksSettings = PicksSettings()
    model: ModelSettings = ModelSettings()
    dsva: DsvaSettings = DsvaSettings()
    surface: SurfaceSettings = SurfaceSettings()
    vti: VtiSettings = VtiSettings()
    wemva: WemvaSettings = WemvaSettings()
    crp: CrpSettings = CrpSettings()
    depth: DepthSettings = DepthSettings()
    multiples: MultiplesSettings = MultiplesSettings()
    stack: StackSettings = StackSettings()
    products: Annotated[list[Made], Listed] | None = None
    """More to write as SEG-Y: flat `gathers`, `primaries` and `multiples`; AVO `intercept` and
    `gradient`. Default: `gathers` with `input.moveout_applied`, else nothing."""
    avo: AvoSettings = AvoSettings()
    cluster: ClusterSettings = ClusterSettings()

    @property
    def in_depth(self) -> bool:
        """Whether any method works in depth."""
        return bool(IN_DEPTH & {*self.methods})

    @model_validator(mode="after")
    def _residual_stands_alone(self) -> Self:
        others = self.methods != ["surface"] or self.start.given or self.bounds != BoundsSettings()
        if self.surface.residual and others:
            raise ValueError(
                "surface.residual finds no velocities; set methods to [surface], with no start "
                "or bounds"
            )
        if self.picks.file and (self.surface.residual or self.methods[-1] in IN_DEPTH):
            raise ValueError(
                "picks.file corrects velocities in time; end methods with dsva, surface or vti, "
                "and start the rest from that result"
            )
        applied, velocities = self.input.moveout_applied, {*(self.products or [])} - {"gathers"}
        if self.surface.residual and (
            applied or velocities or self.avo.stacks or self.multiples.remove is True
        ):
            raise ValueError(
                "surface.residual finds no velocities, which input.moveout_applied, the multiple "
                "filter and AVO need; remove one or the other"
            )
        if applied and not (applied.file or self.start.given):
            raise ValueError("input.moveout_applied names no file, so give that velocity as start")
        return self
