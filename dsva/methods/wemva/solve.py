"""Wave-equation migration velocity analysis, in stages from coarse to fine.

Each stage adds a finer set of cubic B-splines to the model

    v_interval = initial v_interval * exp(sum of the splines)

and changes the spline nodes so that the migrated image I focuses at subsurface half-offset h = 0.
The first stages minimise (‖h I‖² - alpha ‖I(h = 0)‖²) / ‖I‖², and the later stages the curvature of
the phase of I across h.

Reference: Fei, Williamson and Houry (2009), "3-D common-azimuth wave-equation migration velocity
analysis".
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dsva.inversion.acceptance import FlatnessCheck, accept_update
from dsva.inversion.depth_problem import DepthProblem
from dsva.inversion.problem import TimeProblem
from dsva.methods.wemva import layout, tuning
from dsva.methods.wemva.graph import WaveMigration
from dsva.methods.wemva.regularise import SurveyReading
from dsva.methods.wemva.settings import WemvaSettings
from dsva.methods.wemva.stage import StageSolver
from dsva.methods.wemva.update import SplineUpdate
from dsva.processing.conditioning import Conditioning
from dsva.progress import Progress
from dsva.velocity.volume import DepthVolume


def solve_wemva(
    problem: TimeProblem,
    depth: DepthProblem,
    settings: WemvaSettings,
    check: FlatnessCheck,
    progress: Progress,
) -> tuple[DepthVolume, dict[str, Any]]:
    """Run the stages of the velocity analysis, and return the depth model and a summary.

    Each stage continues from the spline nodes of the stage before, and is saved as a checkpoint.
    The stages leave out the offsets that the `check` names, and their results are judged at those
    offsets, from the last stage backwards.

    Returns
    -------
    model
        The interval velocity in m/s of the last stage that passes the check, or the initial model
        if no stage passes.
    summary
        The method's entry in `summary.json`, with a record of each stage.
    """
    conditioning = problem.conditioning
    checkpoints = problem.chunks.checkpoints
    stages = layout.plan_stages(depth, conditioning, settings)
    _warn_of_anisotropy(depth, settings, progress)
    if not stages:
        return depth.start, {"stages": []}
    _warn_of_long_wavelength(depth, stages[-1].max_frequency, progress)

    update = SplineUpdate.from_start(depth, spacings=[])
    nodes = np.zeros(0)
    stage_models = []
    records = []
    for number, stage in enumerate(stages, start=1):
        title = f"wemva: pass {number} of {len(stages)}, up to {stage.max_frequency:g} Hz"
        # A descent is one run of the optimiser, and each remaining stage has one.
        progress.begin_step(title, later_descents=len(stages) - number)
        stages_so_far = layout.with_depth_invariant_nodes(stages[:number])
        migration = build_wave_migration(
            depth, conditioning, settings, stage.max_frequency, check.offset_ranges
        )
        solver = StageSolver(depth, migration, stages_so_far, settings, checkpoints)
        result = checkpoints.load_or_compute(
            (nodes, stage), partial(solver.run, update, nodes, progress), name="stage"
        )
        spacings = [finished.spacing for finished in stages_so_far]
        update = SplineUpdate.from_start(depth, spacings, result["beds"])
        nodes = result["nodes"]
        records.append(result["record"])
        stage_models.append(depth.start.with_values(update.velocity(nodes)))

    while True:
        acceptance = accept_update(check, depth, stage_models[-1])
        if acceptance.kept_fraction:
            break
        stage_models.pop()
        if not stage_models:
            break
    acceptance.report("wemva", progress)
    summary = _summarise_stages(records, len(stage_models), progress)
    return acceptance.model, summary | {"left_out": acceptance.summary}


def _summarise_stages(
    records: list[dict[str, Any]], kept_stage: int, progress: Progress
) -> dict[str, Any]:
    """Tell the user how the stages went, and return the method's entry in `summary.json`.

    `kept_stage` is the number of the stage whose result is kept, counted from 1, or 0 if the
    initial model is kept. The entry holds it under "kept", and the `records` of the stages under
    "stages". "focus" is the fraction of the image's power at zero subsurface offset, with the
    initial model and with the result of the kept stage.
    """
    if kept_stage == 0:
        focus_before = focus_after = records[-1]["start_focus"]
    else:
        record = records[kept_stage - 1]
        focus_before = record["start_focus"]
        # A record's "focus" holds the values before and after its stage.
        focus_after = record["focus"][1]
    text_before = f"{focus_before:.1%}"
    text_after = f"{focus_after:.1%}"
    if text_after != text_before:
        progress.note(f"wemva: the power at zero offset went from {text_before} to {text_after}.")
    if 0 < kept_stage < len(records):
        progress.note(
            "wemva's last pass made the image gathers no flatter than the initial model did, so "
            f"the result of pass {kept_stage} is used."
        )
    stages = [
        record | {"accepted": number <= kept_stage}
        for number, record in enumerate(records, start=1)
    ]
    return {"stages": stages, "focus": (focus_before, focus_after), "kept": kept_stage}


def _warn_of_long_wavelength(depth: DepthProblem, frequency: float, progress: Progress) -> None:
    """Warn if the offsets or the model's depth span too few wavelengths at `frequency` Hz.

    The width of a focused event then depends more on the aperture than on the velocity.
    """
    # `axes[2][-1]` is the depth of the bottom of the model.
    extent = min(depth.source.survey.max_offset, depth.start.axes[2][-1])
    wavelength_count = extent * frequency / depth.start.values.mean()
    if wavelength_count < tuning.MIN_WAVELENGTHS:
        progress.warn_of_fault(
            f"The offsets or the depth span only {wavelength_count:.1f} wavelengths at "
            f"{frequency:g} Hz, so wemva's result may be worse than its start. Raise "
            "wemva.max_frequency if you can."
        )


def _warn_of_anisotropy(depth: DepthProblem, settings: WemvaSettings, progress: Progress) -> None:
    """Warn if long offsets are muted because the isotropic migration cannot honour eta."""
    stretch = layout.stretch_limit(depth, settings)
    if stretch < settings.stretch:
        # In a uniform earth, the stretch is √(1 + (offset / (2 depth))²).
        offset_over_depth = 2 * np.sqrt(stretch**2 - 1)
        progress.warn_of_fault(
            "wemva is isotropic, so with this eta it keeps only offsets up to "
            f"{offset_over_depth:.1f} times the depth. Its depths ignore vti.delta. Put "
            "crp last in methods to use both."
        )


def build_wave_migration(
    depth: DepthProblem,
    conditioning: Conditioning,
    settings: WemvaSettings,
    stage_frequency: float | None = None,
    left_out_offsets: tuple[float, ...] = (),
) -> WaveMigration:
    """Set up a wave-equation migration of the survey, without running it yet.

    `stage_frequency` is the highest frequency of a stage of the analysis, in Hz. With None, the
    migration is for the final image, which has a finer grid and needs no memory for gradients.
    `left_out_offsets` holds the start and the end in m of each range of offsets that is not read.
    """
    grid = layout.build_wavefield_grid(depth, conditioning, settings, stage_frequency)
    reflections = depth.migration_conditioning(
        conditioning, layout.stretch_limit(depth, settings), is_final=stage_frequency is None
    )
    reflections = replace(reflections, left_out_offsets=left_out_offsets)
    return WaveMigration(
        executor=depth.executor,
        source=depth.source,
        reading=SurveyReading(depth.bin_grid, depth.line_axis, reflections),
        grid=grid,
        resource=settings.resource,
        requested_strips=settings.strips,
        needs_gradients=stage_frequency is not None,
    )
