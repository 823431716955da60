"""`migrated.zarr` from the final migration, and `migrated.sgy` from that."""

from dataclasses import replace
from pathlib import Path

from dsva import places
from dsva.exports.time_image import write_time_image
from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.formats.names import MIGRATED
from dsva.methods.pstm import loop, tiles
from dsva.methods.pstm.migration import with_curved_rays
from dsva.state import State
from dsva.step import Context
from dsva.survey.units import Length

_INHERITED = ("files", "text_header", "binary_words")
"""The attributes of the ingested store that still hold."""


def write_store(state: State, context: Context, path: Path, every: bool, gained: bool) -> None:
    """Migrate the whole survey with the final velocity. Gathers are kept at `every` bin, or on the
    velocity lines; the traces are `gained` first, or keep their amplitudes."""
    last, model = state.gathers, state.model.stacking
    assert isinstance(last, loop.Migrated)
    migration = replace(
        last.migration, gained=gained, model=with_curved_rays(state.model.layers.evenly())
    )
    layout, recorded = migration.layout, context.cube.dataset.attrs
    removal = None
    if state.filtered and state.demultiple:  # tiles split neighbourhoods, so all are searched
        removal = (
            replace(state.demultiple, neighbourhoods=None),
            model,
            state.model.get("v_rms_low"),
        )
    kept = layout.imaged if every else layout.on_lines()
    made = tiles.migrate(migration, context, tiles.Final(model, state.conditioning, removal, kept))
    survey, shown = tiles.opened(made, MIGRATED).survey, loop.shown_line(layout)
    with store.new_store(path, "gathers") as (scratch, attributes):
        for name in places.listing(made).keys() - {"zarr.json"}:
            places.duplicate(made / name, scratch / name)
        pictures = state.tables["pstm"]
        store.write_small(scratch, False, fold=survey.fold, imaged=layout.imaged, **pictures)
        attributes |= {name: recorded[name] for name in _INHERITED if name in recorded}
        attributes |= {"max_offset": survey.max_offset, "warnings": [], "rejected": {}}
        attributes |= {"traces_read": int(survey.fold.sum()), "traces_rejected": 0}
        attributes["migrated"] = {
            "every_gather": bool((kept == layout.imaged).all()),
            "conditioned": gained,
            "less_multiples": state.filtered,
            "along": layout.along,
            "shown": [[own.start, own.stop] for own in shown],
        }


def write_image(state: State, context: Context, path: Path, units: Length) -> None:
    """The image of the store beside `path`, as SEG-Y."""
    cube = Cube.open(path.with_name(MIGRATED))
    write_time_image(path, cube, units, state.statics.datum, context.progress)
