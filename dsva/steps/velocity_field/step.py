"""`velocity.zarr` or `moveout.zarr`, and the start and bounds beside it."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from dsva.analysis import Start, VelocityField
from dsva.flow.saved import saved_flow
from dsva.flow.statics import saved_statics
from dsva.formats import store, velocity_store
from dsva.formats.names import DEPTH
from dsva.formats.provenance import Provenance
from dsva.step import Run
from dsva.survey.units import Length
from dsva.velocity.model import Model


def describe(
    field: VelocityField, *, lists_stations: bool = False
) -> tuple[dict[str, NDArray], dict[str, Any]]:
    """The small variables and the attributes from which the field's flow can be loaded again."""
    variables, attributes = saved_statics(field.statics, lists_stations)
    attributes["flow"] = saved_flow(field.flow, field.before_migration)
    attributes["conditioning"] = field.gathers.conditioning.saved()
    if multiples := field.multiples:
        attributes["multiples"] = multiples.demultiple.saved() | {"removed": multiples.removed}
    return field.maps | variables, attributes


def write_fields(
    run: Run, path: Path, field: VelocityField, gathers: str, units: Length, provenance: Provenance
) -> None:
    """Write the model at every bin and sample. `gathers` is the path of the gathers that it
    flattens, as seen from the store's folder."""
    survey = run.cube.survey
    ingested = run.cube.dataset.attrs
    model = field.model
    kind = "moveout" if "residual_moveout" in model else "velocity"
    with store.new_store(path, kind) as (scratch, attributes):
        variables, about = describe(field, lists_stations=bool(ingested.get("sps")))
        attributes |= about | provenance.saved() | {"gathers": gathers, "output_units": units}
        if ingested.get("separate_lines"):
            attributes["line"] = int(survey.inline[0])
        if "v_depth" in model:
            attributes["depth"] = DEPTH
        arrays = velocity_store.create_arrays(scratch, run.cube, model, field.in_depth)
        store.note_sharded(attributes, arrays.values())
        store.write_small(scratch, False, **variables)
        boxes = next(iter(arrays.values())).boxes
        spans = ((survey.inline[box[0]], survey.crossline[box[1]]) for box in boxes)
        calls = (
            (arrays, box, model.near(*lines), lines, survey.time, field.in_depth)
            for box, lines in zip(boxes, spans, strict=True)
        )
        written = run.executor.stream(velocity_store.write_velocity, calls)
        list(run.progress.track(f"Writing {path.name}", written, len(boxes)))


def write_nodes(path: Path, start: Start, model: Model, provenance: Provenance) -> None:
    """Write the start, the bounds and the result at the first nodes."""
    grid = start.grid
    sloth = model.stacking.sloth(grid.locations, grid.time.values).reshape(grid.shape)
    with store.new_store(path, "nodes") as (scratch, attributes):
        attributes |= provenance.saved()
        store.write_small(
            scratch,
            node_inline=grid.inline,
            node_crossline=grid.crossline,
            node_time=grid.time.values,
            start=start.reference.on(grid).v_interval,
            lower=start.bounds[0],
            upper=start.bounds[1],
            result=sloth**-0.5,
        )
