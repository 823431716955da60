"""All the settings of a run, and the combinations of settings that are refused.

This one definition serves YAML files, the option `--set`, the starter file and the reference.
"""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from dsva.cluster.settings import ClusterSettings
from dsva.formats.file_names import MOVEOUT_STORE, VELOCITY_STORE
from dsva.formats.settings import BoundsSettings, InputSettings, OutputSettings, StartSettings
from dsva.formats.wells.settings import WellsSettings
from dsva.methods.azimuth.settings import AzimuthSettings
from dsva.methods.crp.settings import CrpSettings
from dsva.methods.dsva.settings import DsvaSettings
from dsva.methods.pstm.settings import PstmSettings
from dsva.methods.surface.settings import SurfaceSettings
from dsva.methods.vti.settings import VtiSettings
from dsva.methods.wemva.settings import WemvaSettings
from dsva.processing.settings import (
    AvoSettings,
    ConditioningSettings,
    MultiplesSettings,
    PrimariesSettings,
)
from dsva.schema import OneOrMany, PathOrUrl, SettingsSection
from dsva.steps.depth.settings import DepthSettings
from dsva.steps.manual_picks.settings import PicksSettings
from dsva.steps.primaries.settings import ModelSettings
from dsva.steps.sea_floor.settings import WaterSettings
from dsva.steps.stack.settings import StackSettings
from dsva.steps.statics.settings import DatumSettings, StaticsSettings

Method = Literal["dsva", "surface", "vti", "azimuth", "pstm", "wemva", "crp"]
"""The names that the setting `methods` accepts."""
Product = Literal["gathers", "primaries", "multiples", "intercept", "gradient"]
"""The names that the setting `products` accepts."""
DEPTH_METHODS = ("wemva", "crp")
"""The methods that use prestack depth migration, and so estimate interval velocity in depth."""


class Settings(SettingsSection):
    """All the settings of a run."""

    input: InputSettings = InputSettings()
    out: PathOrUrl | None = None
    """The folder or fsspec URL for the results. The default is `results`, beside the YAML file or
    in the current folder."""
    resume: bool = True
    """Reuse the work that an earlier run finished in the results folder, if its input and settings
    were the same."""
    methods: Annotated[list[Method], OneOrMany] = ["dsva"]
    """The methods to run: `dsva`, `surface`, `vti`, `azimuth`, `pstm`, `wemva` or `crp`. They run
    in the order listed, and each starts from the result of the one before. An empty list, `[]`,
    applies `start` as it is."""
    surface: SurfaceSettings = SurfaceSettings()
    start: StartSettings = StartSettings()
    statics: StaticsSettings = StaticsSettings()
    datum: DatumSettings = DatumSettings()
    conditioning: ConditioningSettings = ConditioningSettings()
    model: ModelSettings = ModelSettings()
    bounds: BoundsSettings = BoundsSettings()
    primaries: PrimariesSettings = PrimariesSettings()
    water: WaterSettings = WaterSettings()
    picks: PicksSettings = PicksSettings()
    wells: WellsSettings = WellsSettings()
    depth: DepthSettings = DepthSettings()
    output: OutputSettings = OutputSettings()
    multiples: MultiplesSettings = MultiplesSettings()
    dsva: DsvaSettings = DsvaSettings()
    vti: VtiSettings = VtiSettings()
    azimuth: AzimuthSettings = AzimuthSettings()
    pstm: PstmSettings = PstmSettings()
    wemva: WemvaSettings = WemvaSettings()
    crp: CrpSettings = CrpSettings()
    stack: StackSettings = StackSettings()
    products: Annotated[list[Product], OneOrMany] | None = None
    """Extra SEG-Y files to write: the NMO-corrected `gathers`, their `primaries` or `multiples`,
    and the AVO `intercept` or `gradient`. The default is `gathers` if `input.moveout_applied` is
    set, and otherwise none."""
    avo: AvoSettings = AvoSettings()
    cluster: ClusterSettings = ClusterSettings()

    @property
    def method_sequence(self) -> list[Method]:
        """The methods that actually run, in order.

        `azimuth` and `pstm` need a velocity to refine. If the user lists either of them first, the
        method `dsva` (differential semblance) is put before it.
        """
        if self.methods and self.methods[0] in ("azimuth", "pstm"):
            return ["dsva", *self.methods]
        return self.methods

    @property
    def methods_split_at_pstm(self) -> tuple[list[Method], list[Method]]:
        """The methods before `pstm` (prestack time migration), and the methods after it.

        The methods before it are repeated after each migration, and the methods after it run once.
        Without `pstm`, the first list is empty and the second list holds all the methods.
        """
        if "pstm" not in self.method_sequence:
            return [], self.method_sequence
        index = self.method_sequence.index("pstm")
        return self.method_sequence[:index], self.method_sequence[index + 1 :]

    @property
    def depth_methods(self) -> list[Method]:
        """The entries of the setting `methods` that migrate to depth: `crp` and `wemva`."""
        return [method for method in self.methods if method in DEPTH_METHODS]

    @property
    def has_migration(self) -> bool:
        """Whether the setting `methods` lists prestack time migration or a depth method."""
        return "pstm" in self.methods or bool(self.depth_methods)

    @property
    def result_store(self) -> str:
        """The file name of the run's main result: the residual moveout or the velocity store."""
        return MOVEOUT_STORE if self.surface.residual else VELOCITY_STORE

    @property
    def trace_products(self) -> list[Product]:
        """The extra SEG-Y outputs to write: the setting `products`, with its default filled in.

        By default, input that was delivered with NMO applied is written out again with the new
        NMO correction, and other input gets no extra outputs.
        """
        if self.products is None:
            return ["gathers"] if self.input.moveout_applied else []
        return self.products

    @property
    def keeps_every_image_gather(self) -> bool:
        """Whether time migration stores image gathers at every bin, not only on velocity lines.

        The user may ask for this directly. Exported gathers and AVO products also require it.
        """
        return self.pstm.gathers or bool(self.trace_products or self.avo.stacks)

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        """Raise `ValueError` if settings that are each valid cannot be used together."""
        if self.surface.residual:
            self._check_residual_moveout()

        applied_moveout = self.input.moveout_applied
        if applied_moveout and not (applied_moveout.file or self.start.is_given):
            raise ValueError("input.moveout_applied names no file, so give that velocity as start")

        self._check_use_of_start()

        # Only an explicit `true` demands statics. The automatic mode does not.
        demands_statics = True in (
            self.statics.residual,
            self.statics.elevation,
            self.statics.water,
        )
        shifts_traces = demands_statics or self.statics.file or self.datum.elevation is not None
        input_is_flat = applied_moveout or self.surface.residual
        if shifts_traces and input_is_flat:
            raise ValueError("gathers that are already flat take no statics and no new datum")

        before_pstm, after_pstm = self.methods_split_at_pstm
        if "pstm" in after_pstm or any(method in DEPTH_METHODS for method in before_pstm):
            raise ValueError("list pstm once in methods, and before those that work in depth")
        return self

    @property
    def bounds_in_use(self) -> BoundsSettings:
        """The user's `bounds`, or no bounds if `methods` is empty and so the start is kept."""
        return self.bounds if self.methods else BoundsSettings()

    def _check_use_of_start(self) -> None:
        """Raise `ValueError` if `methods: []` or `start.max_change` cannot work in this run."""
        has_start = self.start.is_given or self.input.moveout_applied
        remedy = "give one as start.file, start.v_rms, start.v_interval or start.v_depth"
        if not self.methods and not has_start:
            raise ValueError(
                f"methods is empty, which applies the starting velocity as it is; {remedy}"
            )
        if not self.start.max_change:
            return
        if not has_start:
            raise ValueError(
                f"start.max_change limits the change from a starting velocity; {remedy}"
            )
        if self.depth_methods:
            raise ValueError(
                f"start.max_change limits RMS velocity in time, which {self.depth_methods[0]} "
                "cannot honour; limit its interval velocity with bounds.min and bounds.max instead"
            )
        if "vti" in self.methods and not self.vti.refine:
            raise ValueError(
                "vti keeps to start.max_change while it refines its picks; set vti.refine to true, "
                "or remove the limit"
            )

    def _check_residual_moveout(self) -> None:
        """Raise `ValueError` for settings that conflict with `surface.residual`.

        With `surface.residual`, the input is already NMO-corrected or migrated, and the run picks
        residual moveout only. It finds no velocity, so no setting that needs one can apply.
        """
        has_bounds = any(dict(self.bounds).values())
        if self.methods != ["surface"] or self.start.is_given or has_bounds:
            raise ValueError(
                "surface.residual finds no velocities; set methods to [surface], with no start "
                "or bounds"
            )
        products_needing_velocity = set(self.products or []) - {"gathers"}
        if (
            self.input.moveout_applied
            or products_needing_velocity
            or self.avo.stacks
            or self.multiples.remove is True
        ):
            raise ValueError(
                "surface.residual finds no velocities, which input.moveout_applied, the multiple "
                "filter and AVO need; remove one or the other"
            )
        if self.wells.files:
            raise ValueError("wells.files tie velocities to depth, and this run finds none")
        if self.model.horizons:
            raise ValueError("model.horizons shape the velocity, and this run finds none")
        if self.picks.file:
            raise ValueError("picks.file corrects velocities, and this run finds none")
