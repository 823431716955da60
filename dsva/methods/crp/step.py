"""The method `crp` as a step."""

from dataclasses import replace

import numpy as np

from dsva.analysis import Result, VelocityAnalysis
from dsva.errors import InputError
from dsva.formats.cube import Cube
from dsva.inversion.depth import Depth, DepthNeeds
from dsva.methods.crp import layout
from dsva.methods.crp.horizons import horizon_map
from dsva.methods.crp.image import ScanImage
from dsva.methods.crp.settings import CrpSettings
from dsva.methods.crp.solve import solve
from dsva.methods.crp.turned import turned, turned_volume
from dsva.processing.conditioning import Conditioning
from dsva.step import Cost, Run, step


def crp_needs(conditioning: Conditioning, settings: CrpSettings) -> DepthNeeds:
    """What the method asks of the depth grid."""
    return DepthNeeds("crp", layout.highest(conditioning, settings), settings.along)


def crp_cost(run: Run, depth: Depth, settings: CrpSettings) -> Cost:
    """The cost if the method takes all its iterations and never widens the scan."""
    scanned = _along_lines(_with_horizons(depth, run.cube, settings), settings)
    whole, scan = layout.core_hours(scanned, settings)
    updates = 0 if settings.update == "none" else settings.max_iterations
    return Cost("crp", whole + (updates + 2) * scan if settings.range else whole)


@step("crp", "Migration scans (crp)")
def scan_migrations(
    run: Run, depth: Depth, analysis: VelocityAnalysis, settings: CrpSettings
) -> Result:
    """Find interval velocity in depth by picking Kirchhoff migrations with scaled models."""
    depth = _with_horizons(depth, run.cube, settings)
    model, diagnostics, picks = run.remember(
        solve, analysis.problem, _along_lines(depth, settings), settings, run.progress
    )
    model = model if settings.along else turned_volume(model)
    scales = np.array(diagnostics["scales"], float)
    imaged = ScanImage(depth, analysis.gathers.conditioning, settings, model, scales, picks or {})
    # The released table has no column for the dip across the lines.
    table = {name: column for name, column in imaged.picks.items() if name != "cross_dip"}
    return analysis.after_depth_method("crp", imaged, diagnostics, table)


def _along_lines(depth: Depth, settings: CrpSettings) -> Depth:
    """The problem with the scanned lines as its inlines."""
    return depth if settings.along else turned(depth)


def _with_horizons(depth: Depth, cube: Cube, settings: CrpSettings) -> Depth:
    """The problem with the maps of `crp.horizons` and `crp.below`."""
    axes = depth.start.axes
    units = settings.horizon_units
    maps = [horizon_map(file, units, cube, depth.frame, axes) for file in settings.files]
    if isinstance(settings.below, float):
        if settings.below >= axes[2][-1]:
            raise InputError(f"crp.below ({settings.below:g} m) is under depth.max. Raise that.")
        maps.append(np.full(depth.free.shape[:2], settings.below))
    count = len(settings.horizons)
    return replace(depth, horizons=maps[:count], below=next(iter(maps[count:]), None))
