"""Checkshot tables, sonic logs and deviation surveys, in the forms in which users have them."""

import numpy as np
import pytest

from dsva.config.load import load_settings
from dsva.errors import InputError
from dsva.formats.wells.path import minimum_curvature
from dsva.formats.wells.read import read_well_file
from dsva.formats.wells.settings import WellFile
from dsva.progress import SilentProgress
from dsva.workflow.settings import Settings

DEPTH = np.array([500.0, 1200, 2100])
TIME = np.array([0.55, 1.15, 1.75])
FOOT = 0.3048


def read(tmp_path, text, progress=None, **settings):
    path = tmp_path / "A-1.txt"
    path.write_text(text)
    return read_well_file(WellFile(file=path, **settings), "m", progress or SilentProgress())


def table(head, *columns, separator=","):
    rows = np.transpose(np.broadcast_arrays(*columns))
    return head + "\n" + "".join(separator.join(f"{v:.8g}" for v in row) + "\n" for row in rows)


def las(depth, sonic, depth_unit="M", sonic_unit="US/M", items=""):
    head = (
        "~Version\nVERS. 2.0 :\nWRAP. NO :\n~Well\nNULL. -999.25 :\nWELL. 15/9-F-1 : name\n"
        f"{items}~Curve\nDEPT.{depth_unit} :\nGR.API :\nDT.{sonic_unit} :\n~A"
    )
    return table(head, depth, 50, sonic, separator=" ")


TABLES = {
    "simplest": table("cdp,depth (m),twt (s)", 40, DEPTH, TIME),
    "one-way ms": table("CDP;Depth [m];One-way time [ms]", 40, DEPTH, 500 * TIME, separator=";"),
    "feet": table("CDP TVDSS (ft) OWT (s)", 40, DEPTH / FOOT, TIME / 2, separator=" "),
    "no units": table("twt,cdp,depth", 1000 * TIME, 40, DEPTH),
    "line of units": table("cdp,depth,twt\n,ft,ms", 40, DEPTH / FOOT, 1000 * TIME),
    "bottom up": table("cdp,depth_m,twt_s", 40, DEPTH[::-1], TIME[::-1]),
    "kelly bushing": table("# KB: 82 ft\n# CDP = 40\nMD (m),TWT (s)", DEPTH + 82 * FOOT, TIME),
    "null row": table("cdp,depth,twt", 40, np.r_[DEPTH, 900], np.r_[TIME, -999.25]),
    "petrel": table(
        "BEGIN HEADER\nCDP\nZ\nTWT picked\nEND HEADER", 40, -DEPTH, -1000 * TIME, separator=" "
    ),
}


@pytest.mark.parametrize("form", TABLES)
def test_every_form_of_a_checkshot_table_gives_the_same_well(tmp_path, form):
    (well,) = read(tmp_path, TABLES[form])
    assert well.name == "A-1"
    assert well.depth == pytest.approx(DEPTH)
    assert well.time == pytest.approx(TIME)
    assert well.location["cdp"].tolist() == [40] * 3


def test_one_table_may_hold_several_wells(tmp_path):
    rows = '1 2 -500 -550 "A 1"\n1 2 -900 -950 "A 1"\n7 8 -400 -450 "B"\n7 9 -800 -850 "B"\n'
    first, second = read(tmp_path, f"BEGIN HEADER\nX\nY\nZ\nTWT\nWell\nEND HEADER\n{rows}")
    assert (first.name, second.name) == ("A 1", "B")
    assert second.depth.tolist() == [400, 800]
    assert second.location["y"].tolist() == [8, 9]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("cdp,depth,twt", 40, DEPTH, TIME[::-1]), "fall with depth"),
        (table("cdp,depth,twt", [40, 900, 40], DEPTH, TIME), "cdp jumps to and fro by 860"),
        (table("x,y,depth,twt", 5, [0, 700, 0], DEPTH, TIME), "several wells"),
        (table("", 40, DEPTH, TIME), "no headings"),
        (table("cdp,depth,velocity", 40, DEPTH, 2000), "no times"),
        (table("cdp,depth (s),twt", 40, DEPTH, TIME), "must be in m or ft"),
        ("cdp depth twt\n40 500 0.5\n40 0.7\n40 900 0.9\n", "line 3"),
        ("depth,twt\n5O0,0.5\n700,0.7\n900,0.9\n", "line 2"),
        ("well,cdp,depth,twt\nA,#REF!,5,0.1\nA,4,500,0.5\nA,4,900,0.9", "#REF!"),
        (las(DEPTH, 100, sonic_unit="US/M"), "Check its unit"),
        (las(DEPTH, 100, sonic_unit=""), "US/F or US/M"),
        (las(DEPTH, 400).replace("DT.", "RHOB."), "no sonic log"),
    ],
)
def test_a_faulty_file_is_refused_with_its_name_and_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"A-1.txt.*{cause}"):
        read(tmp_path, text)


@pytest.mark.parametrize("cdp", [[40, 41, 40], [40, 50, 60], [40, 60, 45]])
def test_a_hole_that_wanders_or_turns_back_is_one_well(tmp_path, cdp):
    (well,) = read(tmp_path, table("cdp,depth,twt", cdp, DEPTH, TIME))
    assert well.location["cdp"].tolist() == cdp


def test_depths_from_an_unknown_elevation_are_not_used_in_silence(tmp_path):
    progress = SilentProgress()
    read(tmp_path, table("cdp,md,twt", 40, DEPTH, TIME), progress)
    assert "kelly_bushing" in progress.warnings[0]


@pytest.mark.parametrize(("unit", "metres"), [("M", 1.0), ("F", FOOT)])
def test_a_sonic_log_gives_the_time_through_a_linear_gradient(tmp_path, unit, metres):
    depth = np.arange(800, 2000, 0.5)
    sonic = 1e6 * metres / (1500 + 0.8 * depth)
    sonic[[0, 700, 701]] = -999.25
    items = f"EKB.{unit} {25 / metres} :\nXCOORD.M 1000 :\nYCOORD.M 2000 :\n"
    (well,) = read(tmp_path, las((depth + 25) / metres, sonic, unit, f"US/{unit}", items))
    assert (well.name, well.is_log, well.is_below_sea_level) == ("15/9-F-1", True, True)
    assert well.depth[0] == pytest.approx(800.5)
    exact = 2 / 0.8 * np.log((1500 + 0.8 * well.depth) / (1500 + 0.8 * 800.5))
    assert well.time == pytest.approx(exact, abs=1e-6)
    assert well.location["y"][0] == 2000


def test_minimum_curvature_follows_a_circle_exactly():
    angle = np.array([20.0, 50, 90])
    path = minimum_curvature(1000 * np.radians(angle), angle, np.full(3, 90.0))
    assert path["tvd"] == pytest.approx(1000 * np.sin(np.radians(angle)))
    assert path["dx"] == pytest.approx(1000 * (1 - np.cos(np.radians(angle))))
    assert path["dy"] == pytest.approx(0, abs=1e-9)


def test_a_deviation_survey_gives_vertical_depths_and_positions(tmp_path):
    deviation = tmp_path / "path.txt"
    deviation.write_text(table("MD INC AZI", [0, 0.001, 1500], [0, 60, 60], 180, separator=" "))
    settings = {"x": 10, "y": 20, "kelly_bushing": 30, "deviation": deviation}
    (well,) = read(tmp_path, table("md,twt", DEPTH, TIME), **settings)
    assert well.depth == pytest.approx(DEPTH / 2 - 30, abs=0.01)
    assert well.location["y"] == pytest.approx(20 - DEPTH * np.sqrt(0.75), abs=0.01)


def test_measured_depths_with_positions_give_vertical_depths(tmp_path):
    text = table("x,y,md,twt", 0.6 * (DEPTH - 500), 0, DEPTH, TIME)
    (well,) = read(tmp_path, text, kelly_bushing=0)
    assert well.depth == pytest.approx(500 + 0.8 * (DEPTH - 500))


def test_the_files_of_a_well_are_found_beside_the_yaml_file(tmp_path):
    path = tmp_path / "run.yaml"
    path.write_text("wells.files: [a.csv, {file: b.las, name: 7, deviation: b.dev}]")
    wells = load_settings(Settings, path, []).wells
    assert [entry.file for entry in wells.files] == [tmp_path / "a.csv", tmp_path / "b.las"]
    assert (wells.files[1].name, wells.files[1].deviation) == ("7", tmp_path / "b.dev")
