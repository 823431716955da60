"""Whether the products in a run's folder still belong together, by their provenance."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from dsva import places
from dsva.errors import InputError
from dsva.formats.names import GATHERS, MIGRATED, STACKING
from dsva.formats.outputs import attributes_of
from dsva.formats.provenance import FINGERPRINT, Provenance, gathers_fingerprint

Attributes = Mapping[Any, Any]


def gathers_of(attributes: Attributes, path: Path) -> Path:
    """Where the store at `path`, which has these `attributes`, says that its gathers are."""
    named = attributes.get("gathers", GATHERS)
    gathers = places.place(named)
    if gathers.is_absolute():
        return gathers
    beside = named.startswith("../") and places.is_url(path)  # a URL keeps such dots
    return path.parent.parent / named[3:] if beside else path.parent / named


def outdated_by_ingest(fields: xr.Dataset, path: Path) -> str | None:
    """A message if gathers were ingested after the velocity store at `path` was found from them,
    and else None. Gathers that are absent outdate nothing."""
    gathers = _ingested(fields.attrs, path)
    if not (attributes := attributes_of(gathers)):
        return None
    if provenance := Provenance.recorded_in(fields.attrs):
        is_current = provenance.gathers == gathers_fingerprint(attributes)
    else:  # an earlier release wrote the velocity, so it cannot be of gathers from this one
        is_current = FINGERPRINT not in attributes
    if is_current:
        return None
    return f"{path} was found from other gathers than {gathers} now holds. {_remedy(fields, path)}"


def outdated_by_run(
    product: Path, attributes: Attributes, fields: xr.Dataset, path: Path
) -> str | None:
    """A message if the `product`, which has these `attributes`, is from another run than the
    velocity store at `path`, and else None."""
    if Provenance.recorded_in(attributes) == Provenance.recorded_in(fields.attrs):
        return None
    return f"{product} is from another run than {path}. {_remedy(fields, path)}"


def follows_migration(attributes: Attributes, path: Path) -> bool:
    """Whether the run that wrote the velocity store at `path` also made its image gathers. A run
    may instead take the image gathers of an earlier run as its input."""
    if attributes.get("gathers") != MIGRATED:
        return False
    provenance = Provenance.recorded_in(attributes)
    image_gathers = gathers_fingerprint(attributes_of(path.with_name(MIGRATED)))
    return not (provenance and provenance.gathers == image_gathers)


def refuse(message: str | None) -> None:
    """Raise `InputError` with any `message` of the functions above."""
    if message:
        raise InputError(message)


def _ingested(attributes: Attributes, path: Path) -> Path:
    """The ingested gathers behind a velocity store, also after a time migration."""
    if follows_migration(attributes, path):
        attributes = attributes_of(path.with_name(STACKING))
    return gathers_of(attributes, path)


def _remedy(fields: xr.Dataset, path: Path) -> str:
    gathers = _ingested(fields.attrs, path)
    folder = path.parent.parent if "line" in fields.attrs else path.parent
    command = shlex.join(["dsva", "run", str(gathers), "--out", str(folder)])
    return f"To bring the folder up to date, run `{command}` with the settings that you want."
