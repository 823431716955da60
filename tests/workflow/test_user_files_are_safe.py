"""A run replaces none of its inputs, and no product that the user has changed."""

import shutil

import pytest
import xarray as xr

import dsva
from dsva.config.load import load_settings
from dsva.formats import kept_copies
from dsva.formats.outputs import SIGNATURE, new_text_file
from dsva.progress import SilentProgress
from dsva.workflow.products import planned_files
from dsva.workflow.run import open_input
from dsva.workflow.settings import Settings
from tests.config.test_paths import path_keys

EVERYTHING = {
    "methods": ["dsva", "vti", "pstm", "crp"],
    "products": ["gathers", "primaries", "multiples", "intercept", "gradient"],
    "avo.stacks": [[0, 15]],
    "surface.store": True,
}
PRODUCTS = [
    "velocity.zarr", "nodes.zarr", "statics.csv", "water-statics.csv", "depth.zarr", "image.sgy",
    "migrated.zarr", "migrated.sgy", "stacking.zarr", "semblance.zarr", "stack.sgy",
    "vti-picks.csv", "skeleton.csv", "flat-gathers.sgy", "flat-primaries.sgy",
    "flat-multiples.sgy", "intercept.sgy", "gradient.sgy", "angles-0-15.sgy", "report.html",
    "summary.json",
]  # fmt: skip
RECORDS = ["run.log", "progress.json"]
"""A run appends to the first of these files, and rewrites the second every few seconds."""
OTHER_OUTPUTS = ["gathers.zarr", "performance.html", *RECORDS]
INPUT_KEYS = sorted(path_keys(Settings) - {"out", "cluster.scheduler_file", "start.file"})


def settings_with(overrides):
    return load_settings(Settings, None, list((EVERYTHING | overrides).items()))


def test_the_list_of_products_is_complete():
    assert sorted(planned_files(settings_with({}))) == sorted(PRODUCTS)


@pytest.mark.parametrize("key", INPUT_KEYS)
def test_no_output_of_a_run_can_be_an_input(key, tmp_path):
    other = tmp_path / "other.sgy"
    other.touch()
    overrides = {"input.files": other, "cluster.performance_report": True}
    if key == "wells.files.deviation":
        overrides["wells.files.file"] = other
    for name in PRODUCTS + OTHER_OUTPUTS:
        if key.startswith("input.moveout") and name.endswith("statics.csv"):
            continue  # Flat gathers get no statics.
        folder = tmp_path / f"with-{name}.d"
        folder.mkdir()
        (folder / name).write_text(SIGNATURE)
        (folder / "symbolic").symlink_to(name)
        (folder / "hard").hardlink_to(folder / name)
        spellings = [folder / name, folder / "symbolic", folder / "hard"]
        if key == "input.files":
            spellings.append(folder / f"*{name[1:]}")
        for spelling in spellings:
            settings = settings_with(overrides | {key: spelling})
            with pytest.raises(dsva.InputError, match="both input and output"):
                open_input(settings, folder, SilentProgress())


@pytest.mark.parametrize("folder", ["", "memory://kept/results"])
def test_each_edit_is_kept_and_an_unchanged_file_is_not(folder, tmp_path):
    folder = dsva.filesystem.to_path(folder) if folder else tmp_path
    kept_copies.start_records(folder)
    path = folder / "picks.csv"
    for version in range(5):
        with new_text_file(path) as file:
            file.write(f"# {SIGNATURE}\n{version}")
        if version % 2:
            path.write_text(f"# {SIGNATURE}\nedit of {version}")
    kept = {copy.name: copy.read_text()[-9:] for copy in folder.glob("*kept*.csv")}
    assert kept == {"picks.kept-1.csv": "edit of 1", "picks.kept-2.csv": "edit of 3"}


def test_a_start_that_the_run_replaces_is_kept_but_a_copied_product_is_not(finished, tmp_path):
    copy = shutil.copytree(finished, tmp_path / "copy", copy_function=shutil.copyfile)
    dsva.run(copy / "gathers.zarr", copy, {"start.file": copy, "methods": []})
    assert [path.name for path in copy.glob("*kept*")] == ["velocity.kept-1.zarr"]
    kept = xr.open_zarr(copy / "velocity.kept-1.zarr")
    xr.testing.assert_identical(kept, xr.open_zarr(finished / "velocity.zarr"))
