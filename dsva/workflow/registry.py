"""Every step, in the order in which they run. Nothing else in dsva imports one."""

from dsva.methods.azimuth.step import Azimuth, AzimuthTrial
from dsva.methods.crp.quality import DepthQuality
from dsva.methods.crp.step import Crp
from dsva.methods.dsva.cycle import Cycle
from dsva.methods.dsva.step import Dsva
from dsva.methods.pstm.step import Pstm
from dsva.methods.surface.step import FlatGathers, Limits, ResidualMoveout, Surface
from dsva.methods.surface.store import SemblanceStore
from dsva.methods.vti.step import Vti
from dsva.methods.wemva.step import Wemva
from dsva.step import Step
from dsva.steps.demultiple import DemultipleStep
from dsva.steps.depth.step import DepthGrid
from dsva.steps.dip.step import Dip
from dsva.steps.estimation.step import Estimation, FlatEstimation
from dsva.steps.initial_model.step import InitialModel
from dsva.steps.inverse_nmo import InverseNmo
from dsva.steps.manual_picks.step import ApplyPicks, ReadPicks
from dsva.steps.products import Products
from dsva.steps.quality.step import Quality
from dsva.steps.sea_floor.step import SeaFloor
from dsva.steps.stack.step import Stack
from dsva.steps.statics.datum import FloatingDatum
from dsva.steps.statics.step import StaticsTable, Sweeps, WithVelocity
from dsva.steps.tracking.step import Tracking
from dsva.steps.unconstrained.step import Unconstrained
from dsva.steps.velocity_field.step import VelocityField

BEFORE: list[type[Step]] = [
    FlatGathers,
    InverseNmo,
    FloatingDatum,
    Estimation,
    FlatEstimation,
    SeaFloor,
    Limits,
    ReadPicks,
    InitialModel,
    DepthGrid,
    Sweeps,
    WithVelocity,
    Tracking,
    DemultipleStep,
    Cycle,
]
METHODS: list[type[Step]] = [Dsva, Surface, ResidualMoveout, Vti, Azimuth, Pstm, Wemva, Crp]
"""These run in the order of the setting `methods`."""
AFTER: list[type[Step]] = [
    Unconstrained,
    ApplyPicks,
    Dip,
    AzimuthTrial,
    Quality,
    DepthQuality,
    VelocityField,
    StaticsTable,
    Stack,
    SemblanceStore,
    Products,
]
