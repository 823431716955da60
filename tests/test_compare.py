"""`dsva compare` compares like with like: on one datum, and only where both fields have values."""

import numpy as np
import pytest
import xarray as xr

import dsva
from dsva.report.comparison import _difference_image, comparison_page, comparison_table
from dsva.report.maps import map_plots


def write_csv(path, v_rms):
    table = v_rms.to_dataframe("v_rms").reset_index()
    table[["inline", "crossline", "time", "v_rms"]].to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    folder = tmp_path_factory.mktemp("land")
    survey = {"crosslines": 30, "max_offset": 800, "duration": 1.2}
    survey["land"] = {"headers": True, "ground_roll": 0, "statics": 0.002, "hills": 30}
    dsva.synthesize(folder / "a.sgy", survey)
    settings = {"datum.elevation": 380, "datum.replacement_velocity": 2000}
    dsva.run(folder / "a.sgy", folder, settings | {"statics.residual": False})
    return folder


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.par", []),
        ("a.csv", []),
        ("a.sgy", []),
        ("a.velf", []),
        ("a.handvel", ["--units", "feet"]),
        ("a.rsf", []),
        ("a.csv", ["--what", "interval"]),
        ("a.csv", ["--datum", "floating"]),
        ("a.sgy", ["--datum", "290"]),
    ],
)
@pytest.mark.slow
def test_run_agrees_with_its_export_on_any_datum(name, options, land, dsva_command):
    assert dsva_command("export", land, "--out", name, *options)[0] == 0
    for a, b in ((land, name), (name, land)):
        comparison = dsva.compare(a, b)
        assert abs(comparison.difference).mean() < 0.2
        assert abs(comparison.flatness_b.mean() / comparison.flatness_a.mean() - 1) < 0.01


@pytest.mark.slow
def test_datum_of_a_file_from_elsewhere_is_asked_for_and_used(land, dsva_command, tmp_path):
    dsva_command("export", land, "--out", "a.par")
    lines = (tmp_path / "a.par").read_text().splitlines()
    (tmp_path / "b.par").write_text("\n".join(line for line in lines if line[0] != "#"))
    assert "b.datum=ELEVATION" in dsva_command("compare", land, "b.par")[2]
    assert abs(dsva.compare(land, "b.par").difference).mean() > 1
    assert abs(dsva.compare(land, "b.par", {"b.datum": 380}).difference).mean() < 0.2


def test_file_on_a_higher_datum_is_moved_through_the_replacement_layer(tmp_path):
    """Rock of 3000 m/s lies below 100 m of 2000 m/s, which take 0.1 s."""
    time = np.arange(0.1, 2.1, 0.01)
    v_rms = np.sqrt((2000**2 * 0.1 + 3000**2 * (time - 0.1)) / time)
    title = "# Datum: flat at {} m; replacement velocity 2000 m/s\ntime,v_rms"
    for name, datum, rows in (("a", 50, [[0, 3000], [2, 3000]]), ("b", 150, np.c_[time, v_rms])):
        header = title.format(datum)
        np.savetxt(tmp_path / name, rows, delimiter=",", header=header, comments="")
    for first, second in ("ab", "ba"):
        assert abs(dsva.compare(tmp_path / first, tmp_path / second).difference).max() < 0.1


def test_run_agrees_with_a_part_of_itself(finished, tmp_path, dsva_command, input_error):
    v_rms = xr.open_zarr(finished / "velocity.zarr").v_rms
    write_csv(tmp_path / "part.csv", v_rms[:3, 1:4].sel(time=slice(0.6, 1.6, 5)))
    comparison = dsva.compare(finished, "part.csv")
    assert abs(comparison.difference).max() < 0.01
    assert comparison.difference.shape == (3, 3, 51)
    conclusion = comparison_page(comparison, []).conclusion
    assert "from 0.60 to 1.60 s" in conclusion and "A is flatter on 0 and B on 0" in conclusion

    write_csv(tmp_path / "deep.csv", v_rms.sel(time=slice(1.7, 2, 5)))
    assert "cannot be compared" in input_error("compare", "part.csv", "deep.csv")


def test_functions_of_different_lengths_are_not_extrapolated(tmp_path):
    rows = "cdp,time,v_rms\n1,0,1500\n1,2,2500\n5,0,1500\n5,2,2500\n9,0,1500\n"
    (tmp_path / "a.csv").write_text(f"{rows}9,2,2500\n")
    (tmp_path / "b.csv").write_text(f"{rows}9,1,2000\n")
    difference = dsva.compare(tmp_path / "a.csv", tmp_path / "b.csv").difference[0]
    assert abs(difference).max() < 1e-6
    assert difference.sel(time=1.5).notnull().values.tolist() == [True] * 5 + [False] * 4


@pytest.mark.parametrize(("factor", "level"), [(1.01, "good"), (0.97, "check"), (1.1, "poor")])
def test_banner_shows_how_far_the_fields_differ(factor, level, tmp_path, dsva_command):
    (tmp_path / "a.csv").write_text("time,v_rms\n0,2000\n2,2000\n")
    (tmp_path / "b.csv").write_text(f"time,v_rms\n0,{2000 * factor}\n2,{2000 * factor}\n")
    assert dsva_command("compare", "a.csv", "b.csv")[0] == 0
    assert f'class="verdict {level}"' in (tmp_path / "comparison.html").read_text()


def test_rounding_is_pale_and_two_maps_share_one_colour_scale():
    noise = np.random.default_rng(0).normal(size=(9, 9))
    image = _difference_image(1e-4 * noise)
    assert np.abs(image.values).max() < 0.01 * image.high
    plot_a, plot_b = map_plots((np.arange(9), np.arange(9)), "", {"A": noise, "B": noise + 5})
    assert (plot_a.image.low, plot_a.image.high) == (plot_b.image.low, plot_b.image.high)
    assert plot_a.image.high > 5


def test_flatness_in_the_table_does_not_depend_on_which_field_is_a(finished, tmp_path):
    v_rms = xr.open_zarr(finished / "velocity.zarr").v_rms
    fast = write_csv(tmp_path / "fast.csv", 1.2 * v_rms[..., ::10])
    forward = np.array(comparison_table(dsva.compare(finished, fast))[1:])
    backward = np.array(comparison_table(dsva.compare(fast, finished))[1:])
    np.testing.assert_array_equal(forward[:, -2:], backward[:, :-3:-1])
