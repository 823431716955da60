"""The picks file of the review page, after the user has edited it elsewhere."""

import shutil
import subprocess

import pytest

import dsva
from dsva.formats.settings import VelocityFile
from dsva.formats.velocity_files.read import read_velocity_file
from dsva.progress import SilentProgress
from dsva.review.picks import BinReview, PickStore
from dsva.workflow.rerun_record import read_saved_picks

TITLE = "# written by dsva; in s and m/s"
HEAD = "inline,crossline,time,v_rms"
PICKS = {(1, 2): ((0.5, 1800.5), (1.25, 2100.0)), (1, 1009): ((1.0, 2000.0),)}
ROWS = "1,2,0.5,1800.5\n1,2,1.25,2100\n1,1009,1,2000\n"
SAVED = {
    "padded": f"\ufeff{TITLE},,,\n{HEAD}\n{ROWS},,,\n".replace("\n", "\r\n"),
    "sorted": f"1,2,0.5,1800.5\n1,1009,1,2000\n1,2,1.25,2100\n{HEAD}\n{TITLE}\n",
    "no title": f"{HEAD}\n{ROWS}",
    "semicolons": f'"{TITLE}";;;\n' + f"{HEAD}\n{ROWS}".replace(",", ";").replace(".", ","),
    "tabs": f"{HEAD}\n{ROWS}".replace(",", "\t").replace(".", ","),
    "quoted": f'{HEAD}\n1,2,"0,5","1800,5"\n1,2,"1,250","2,100"\n1,"1,009",1,2000\n',
    "columns moved": "time,v_rms,inline,crossline\n0.5,1800.5,1,2\n1.25,2100,1,2\n1,2000,1,1009\n",
}


def read_by_page(folder):
    return {numbers: review.picks for numbers, review in PickStore(folder).reviews.items()}


def read_by_run(folder):
    file = VelocityFile(file=folder / "review-picks.csv")
    read = read_velocity_file(file, "picks", "v_rms", None, None, SilentProgress())
    return {
        (function.inline, function.crossline): tuple(
            zip(function.time, function.values, strict=True)
        )
        for function in read.functions
    }


READERS = read_by_page, read_by_run, read_saved_picks


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", SAVED)
def test_every_command_reads_the_same_picks_and_the_page_can_add_one(form, encoding, tmp_path):
    (tmp_path / "review-picks.csv").write_bytes(SAVED[form].encode(encoding))
    assert [read(tmp_path) for read in READERS] == [PICKS] * 3
    PickStore(tmp_path).update_review((2, 2), picks=((1.0, 2200.0),))
    assert read_by_page(tmp_path) == PICKS | {(2, 2): ((1.0, 2200.0),)}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1,2,1500,2200", "times must be in s"),
        ("1,2,1.5,2.2", "velocity in m/s"),
        ("1,2,0.5,2100", "another pick"),
        ("1,2,1,5,2200", "not a pick"),
        ("# a note", "not a pick"),
        ("1,2,,2100", "not a number"),
        ("1,2,nan,2100", "not a number"),
        ("1,2.5,2,2100", "whole numbers"),
    ],
)
def test_every_command_names_a_line_that_is_no_pick(line, cause, tmp_path):
    (tmp_path / "review-picks.csv").write_text(f"{TITLE}\n{HEAD}\n{ROWS}{line}\n")
    for read in READERS:
        with pytest.raises(dsva.InputError, match=f"line 6: .*{cause}"):
            read(tmp_path)


@pytest.mark.parametrize(
    "top",
    [
        f"# written by dsva; in s and ft/s\n{HEAD} (ft/s)",
        f"# written by dsva; in s and ft/s,,,\n{HEAD}",
        '"inline";"crossline";"time";"V_RMS [FT/S]"',
    ],
)
def test_every_command_reads_picks_that_are_typed_in_feet(top, tmp_path):
    (tmp_path / "review-picks.csv").write_text(f"{top}\n1,2,1,10000\n")
    assert [read(tmp_path) for read in READERS] == [{(1, 2): ((1.0, 3048.0),)}] * 3


@pytest.mark.parametrize("text", [f"{TITLE}\n{HEAD} (ft/s)\n", f"{TITLE}\n1,2,1,7000 ft/s\n"])
def test_picks_file_with_two_units_is_refused(text, tmp_path):
    (tmp_path / "review-picks.csv").write_text(text)
    with pytest.raises(dsva.InputError, match=r"line 2: .*ft/s"):
        read_by_page(tmp_path)


def test_picks_in_metres_keep_their_values_when_a_page_in_feet_rewrites_them(tmp_path):
    (tmp_path / "review-picks.csv").write_text(f"{TITLE}\n{HEAD}\n{ROWS}")
    PickStore(tmp_path, units="feet").update_review((2, 2), picks=((1.0, 3048.0),))
    assert "2,2,1,10000\n" in (tmp_path / "review-picks.csv").read_text()
    assert read_by_run(tmp_path) == PICKS | {(2, 2): ((1.0, 3048.0),)}


def test_undo_keeps_what_a_spreadsheet_changed_at_the_same_bin(tmp_path):
    store = PickStore(tmp_path)
    store.update_review((1, 2), picks=((0.5, 1800.0), (1.0, 2000.0)))
    store.update_review((1, 2), picks=((0.5, 1800.0), (4 / 3, 2100.0)))  # A pick is dragged.
    store.update_review((1, 2), accepted=True)
    store.path.write_text(store.path.read_text().replace("1800", "1750") + "1,2,2,2500\n")
    store.undo()
    store.undo()
    assert store[1, 2] == BinReview(((0.5, 1750.0), (1.0, 2000.0), (2.0, 2500.0)))
    store.undo()
    assert read_by_page(tmp_path) == {(1, 2): ((0.5, 1750.0), (2.0, 2500.0))}


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
@pytest.mark.slow
def test_picks_survive_a_round_trip_through_libreoffice(tmp_path):
    for numbers, picks in PICKS.items():
        PickStore(tmp_path).update_review(numbers, picks=picks)
    office = ["soffice", f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}", "--headless"]
    semicolons_and_quotes = "csv:Text - txt - csv (StarCalc):59,34,76,1,,0,true"
    for target, source in (
        ("ods", "review-picks.csv"),
        (semicolons_and_quotes, "review-picks.ods"),
    ):
        subprocess.run([*office, "--convert-to", target, source], cwd=tmp_path, check=True)
    assert '"inline";"crossline"' in (tmp_path / "review-picks.csv").read_text()
    assert [read(tmp_path) for read in READERS] == [PICKS] * 3
