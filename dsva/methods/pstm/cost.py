"""What the loop and the final migration will cost."""

import numpy as np

from dsva.methods.pstm import tiles, tuning
from dsva.methods.pstm.migration import Migration
from dsva.step import Cost, Run

_POINTS = 60
"""The operator's area is averaged over this many bins."""
_DISTANCES = 200_000
"""Its distances to about this many others are counted."""


def costs(migration: Migration, run: Run, rounds: int) -> list[Cost]:
    """A row for so many `rounds` on the velocity lines, and one for the final migration."""
    layout, survey, size = migration.layout, migration.cube.survey, run.executor.planned
    rates, whole = tuning.NANOSECONDS, _summing(migration) / layout.imaged.sum()
    rows = []
    for part, wanted in (("velocity lines", layout.on_lines()), ("migration", layout.imaged)):
        times, analysed = (1, 0) if wanted is layout.imaged else (rounds, rates["analysis"])
        most = run.executor.chunk_bytes_of(size)
        parts = tiles.tiles(migration, wanted, most, size.all_cores)
        read = sum(
            survey.fold[layout.around(box, layout.aperture / layout.size)].sum() for box in parts
        )
        samples = len(layout.classes) * survey.time.size
        nanoseconds = wanted.sum() * (whole + (rates["output"] + analysed) * samples)
        nanoseconds += rates["input"] * read * survey.time.size
        largest = 4 * samples * max(wanted[box].sum() for box in parts)
        details = {"tiles": len(parts), "tile_megabytes": round(largest / 1e6)}
        rows.append(Cost(f"pstm: {part}", times * float(nanoseconds) / 3.6e12, details))
    return rows


def _summing(migration: Migration) -> float:
    """The nanoseconds that the kernel takes for the whole survey."""
    layout, model = migration.layout, migration.model
    v_rms = model.v_rms(model.grid.locations, migration.knots).mean(axis=0)
    radius = np.minimum(np.minimum(*migration.reaches(v_rms)), layout.aperture)
    bins = np.argwhere(layout.imaged)
    every = 1 + len(bins) * _POINTS // _DISTANCES
    some = bins[(np.arange(_POINTS) * 0.618034 % 1 * len(bins)).astype(int)]
    apart = (np.random.default_rng(0).permutation(bins)[::every, None] - some) * layout.size
    if layout.dimensions == 1:
        apart = apart[apart[..., 1 - layout.along] == 0]
    distances = np.sort(np.linalg.norm(apart, axis=-1), axis=None)
    columns = np.searchsorted(distances, radius) * every / _POINTS
    traces = max(migration.cube.survey.fold.sum(), len(bins) * len(layout.classes))
    each = tuning.NANOSECONDS["knot"] + tuning.NANOSECONDS["sum"] * np.gradient(migration.samples)
    return float(traces * columns @ each)
