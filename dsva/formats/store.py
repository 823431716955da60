"""What all Zarr stores share: their variables, checksums, format version and seal."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, Crc32cCodec

from dsva.errors import InputError
from dsva.formats.outputs import inventory, replacing

FORMAT_VERSION = 1

_BIN = ("inline", "crossline")
VARIABLES: dict[str, tuple[tuple[str, ...], str, str, str]] = {
    "inline": (("inline",), "int64", "1", "inline number"),
    "crossline": (("crossline",), "int64", "1", "crossline number, or CDP on a 2-D line"),
    "time": (("time",), "float64", "s", "two-way time"),
    "amplitude": ((*_BIN, "slot", "time"), "float32", "1", "amplitude"),
    "offset": ((*_BIN, "slot"), "float32", "m", "source-receiver distance"),
    "azimuth": ((*_BIN, "slot"), "float32", "degree", "source to receiver, clockwise from north"),
    "header": ((*_BIN, "slot", "byte"), "uint8", "1", "trace header, big-endian"),
    "fold": (_BIN, "int32", "1", "traces in the bin"),
    "cdp": (_BIN, "int64", "1", "CDP number"),
    "cdp_x": (_BIN, "float64", "m", "easting of the bin"),
    "cdp_y": (_BIN, "float64", "m", "northing of the bin"),
    "v_rms": ((*_BIN, "time"), "float32", "m/s", "RMS velocity"),
    "v_interval": ((*_BIN, "time"), "float32", "m/s", "interval velocity"),
    "stack": ((*_BIN, "time"), "float32", "1", "stack"),
}
"""Dimensions, type, units and meaning of everything that dsva stores or returns."""


def variable(name: str, values: Any) -> xr.Variable:
    dimensions, kind, units, meaning = VARIABLES[name]
    return xr.Variable(dimensions, values.astype(kind), {"units": units, "long_name": meaning})


def dataset(**arrays: Any) -> xr.Dataset:
    return xr.Dataset({name: variable(name, values) for name, values in arrays.items()})


def create_array(
    store: Path, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], fill: float = 0
) -> Any:
    dimensions, kind, units, meaning = VARIABLES[name]
    return zarr.open_group(store, mode="r+").create_array(
        name,
        shape=shape,
        dtype=kind,
        chunks=tuple(map(int, chunks)),
        fill_value=fill,
        compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
        dimension_names=dimensions,
        attributes={"units": units, "long_name": meaning},
        # One folder per array, not one per row of chunks.
        chunk_key_encoding={"name": "default", "separator": "."},
    )


def write_small(store: Path, **arrays: NDArray[Any]) -> None:
    """Axes and maps, which the driver holds whole."""
    for name, values in arrays.items():
        chunks = np.minimum(values.shape, 4_000_000 ** (1 / values.ndim))
        create_array(store, name, values.shape, tuple(chunks))[...] = values


@contextmanager
def new_store(path: Path, kind: str) -> Iterator[tuple[Path, dict[str, Any]]]:
    """A scratch store to fill, and its attributes to add to. It is sealed and moved last."""
    with replacing(path) as scratch:
        group = zarr.open_group(scratch, mode="w-", zarr_format=3)
        attributes: dict[str, Any] = {"dsva_store": kind, "format_version": FORMAT_VERSION}
        yield scratch, attributes
        group.attrs.update(attributes | {"dsva_files": inventory(scratch)})
        with warnings.catch_warnings():
            # xarray looks for this listing first, and warns where there is none.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(scratch)


def is_store(path: Path) -> bool:
    return path.is_dir() and (path.suffix == ".zarr" or (path / "zarr.json").exists())


def open_store(path: Path, kind: str) -> xr.Dataset:
    """Open lazily, having checked that no chunk is missing: Zarr would read one as zeros."""
    if not path.is_dir():
        raise InputError(f"{path}: no such store. Check the name.")
    with reading(path):
        attributes = dict(zarr.open_group(path, mode="r").attrs)
        if attributes.get("dsva_store") != kind or "dsva_files" not in attributes:
            raise InputError(
                f"{path} is not a finished dsva {kind} store. Give one, or make it again."
            )
        if attributes["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} has format version {attributes['format_version']}, and this dsva reads "
                f"up to {FORMAT_VERSION}. Upgrade dsva."
            )
        found, listed = inventory(path), attributes["dsva_files"]
        assert isinstance(listed, dict)
        for name, count in listed.items():
            if found.get(name, 0) < count:
                raise ValueError(f"{name} has {found.get(name, 0)} of its {count} files")
        return xr.open_zarr(path, chunks=None, consolidated=False)


@contextmanager
def reading(path: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, KeyError, TypeError, AssertionError) as error:
        raise InputError(
            f"{path} is unfinished or damaged ({str(error)[:120]}). Restore it or make it again."
        ) from None
