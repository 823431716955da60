"""Scan the headers, plan the cube, and write it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dsva.cluster.executor import Executor
from dsva.formats import gather_writer, store
from dsva.formats.catalogue import Catalogue
from dsva.formats.geometry import Geometry, require_moveout, work_out
from dsva.formats.headers import Ranges, join, scan_headers
from dsva.formats.outputs import require_space
from dsva.formats.settings import InputSettings
from dsva.progress import Progress

_SCAN_BLOCK = 100_000


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    ranges: Ranges

    @property
    def store_bytes(self) -> int:
        """Before compression."""
        return len(self.geometry.traces) * (4 * self.geometry.time.size + 248)


def scan(
    executor: Executor, catalogue: Catalogue, settings: InputSettings, progress: Progress
) -> Plan:
    blocks = [
        (layout, settings, range(first, min(first + _SCAN_BLOCK, layout.traces)))
        for layout in catalogue.layouts
        for first in range(0, layout.traces, _SCAN_BLOCK)
    ]
    scanned = progress.track("scan headers", executor.stream(scan_headers, blocks), len(blocks))
    headers, ranges = join(list(scanned))
    return Plan(work_out(catalogue, headers, settings, progress), ranges)


def ingest(
    executor: Executor,
    catalogue: Catalogue,
    settings: InputSettings,
    path: Path,
    progress: Progress,
) -> None:
    plan = scan(executor, catalogue, settings, progress)
    geometry = plan.geometry
    require_moveout(catalogue, geometry)
    require_space(path, plan.store_bytes)
    moved = [word for word in settings.headers.values() if word]
    with store.new_store(path, "gathers") as (scratch, attributes):
        gather_writer.create_arrays(scratch, geometry)
        tiles = list(gather_writer.tiles(catalogue, geometry))
        written = executor.stream(gather_writer.write_tile, ((scratch, t, moved) for t in tiles))
        fold, faults = np.zeros_like(geometry.fold), []
        for box, stored, rejects in progress.track("ingest", written, len(tiles)):
            fold[box] = stored
            faults.append(rejects)
        for reason in faults[0]:
            catalogue.reject(np.concatenate([rejects[reason] for rejects in faults]), reason)
        store.write_small(scratch, fold=fold)
        attributes |= {
            "traces_read": len(catalogue.kept),
            "traces_rejected": catalogue.rejected.total(),
            "rejected": dict(catalogue.rejected),
            "warnings": progress.warnings,
            "input_units": catalogue.layouts[0].units or "metres",
            "statics": settings.statics,
        } | ({} if geometry.datum is None else {"datum": geometry.datum})
