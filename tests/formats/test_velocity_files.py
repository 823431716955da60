import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsva
from dsva.formats.picks.read import read_functions
from dsva.formats.settings import VelocityFile
from dsva.progress import Collected
from dsva.survey.axes import Survey, TimeAxis
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes
from tests.surveys import Survey as Traces
from tests.surveys import write

CDP = np.arange(100, 301)
LINE = Survey(
    np.array([1]), CDP, TimeAxis(0, 0.004, 500), np.ones((1, 201)), CDP[None], (25, 25), 1e3, (1, 1)
)
TIME, SPEEDS = [0, 0.5, 1.25], [[1500, 1800, 2250], [1520, 1900, 2400]]
ROWS = [
    (c, t, v)
    for c, row in zip((100, 300), SPEEDS, strict=True)
    for t, v in zip(TIME, row, strict=True)
]


def table(header, row):
    return header + "".join(row(*values) + "\n" for values in ROWS)


TEXTS = {
    "su": "cdp=100,300\ntnmo=0,.5,1.25\nvnmo=1500,1800,2250\ntnmo=0,0.5,1.25 vnmo=1520,1900,2400\n",
    "su script": "# picks\nsunmo <in >out cdp=100,300 \\\n tnmo=0,.5,1.25 \\\n vnmo=1500, 1800,\\\n"
    " 2250 \\\n tnmo = 0,5e-1,1.25 \\\n vnmo=1520,1900,2400 smute=1.5\n",
    "su semicolons": "cdp=100;300\ntnmo=0;0,5;1,25 vnmo=1500;1800;2250\n"
    "tnmo=0;0,5;1,25 vnmo=1520;1900;2400;\n",
    "handvel": "HANDVEL 100\n0       1500    500     1800\n1250    2250\n"
    "HANDVEL\t300\n0\t1520\t500\t1900\t1250\t2400\n",
    "handvel touching": "HANDVEL      100\n0.0000001500.000500.00001800.000\n1250.0002250.000\n"
    "HANDVEL      300\n       0    1520     500    1900    1250    2400\n",
    "vfunc": "VFUNC   7       100\n0       1500    500     1800    1250    2250\n"
    "VFUNC   7       300\n0       1520    500     1900    1250    2400\n",
    "velf": "VELF        100         0 1500  500 1800\nVELF                 1250 2250\n"
    "VELF        300     000000152000500019000125002400\n",
    "csv": table("cdp,time,v_rms\n", lambda c, t, v: f"{c},{t},{v}"),
    "no header, ms": table("", lambda c, t, v: f"  {c}   {1000 * t:.0f}  {v}"),
    "title, km/s": table(
        "Line 7, 2019\n\nCMP\tTWT\tVSTK\n", lambda c, t, v: f"{c}\t{t}\t{v / 1000}"
    ),
    "feet": table("Vrms [ft/s],CDP,Time (ms)\n", lambda c, t, v: f"{v / 0.3048},{c},{1000 * t}"),
    "semicolons": table(
        "cdp;time;v_rms\n;;\n", lambda c, t, v: f"{c};{t};{v:.1f};".replace(".", ",")
    ),
    "thousands": table("cdp,time,v_rms\n", lambda c, t, v: f'"{c}","{t}","{v:,.1f}"'),
    "blank and comma": table(
        "# cdp time v_rms\n", lambda c, t, v: f"{c} {t} {v}".replace(".", ",")
    ),
    "units row": table(
        "cdp,time,velocity,by\n-,ms,m/s,-\n", lambda c, t, v: f"{c},{1000 * t},{v},é"
    ),
}


def read(path, survey=LINE, **options):
    progress = Collected()
    given = VelocityFile(file=path, **options)
    return read_functions(given, "start", "v_rms", survey, None, progress), progress.warnings


def assert_expected(functions, time=TIME):
    assert functions.kind == "v_rms"
    assert functions.locations.tolist() == [[1, 100], [1, 300]]
    np.testing.assert_allclose([member.time for member in functions.members], [time] * 2)
    np.testing.assert_allclose([member.values for member in functions.members], SPEEDS)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-be", "\n"),
        ("cp1252", "\r"),
    ],
)
def test_every_text_form_reads_the_same(name, encoding, newline, tmp_path):
    (tmp_path / "v").write_bytes(TEXTS[name].replace("\n", newline).encode(encoding))
    assert_expected(read(tmp_path / "v")[0])


def test_grids_read_the_same(tmp_path):
    time, values = [0, 0.004, 0.008], np.array(SPEEDS, "<f4")
    assert_expected(
        read(write(tmp_path / "v.sgy", Traces(values, {}).set(cdp=[100, 300])))[0], time
    )
    values.astype(">f4").tofile(tmp_path / "v.bin")
    grid = {"shape": [3, 2], "step": [0.004, 200], "first": [0, 100], "byte_order": "big"}
    assert_expected(read(tmp_path / "v.bin", grid=grid)[0], time)
    header = 'sfspike\n n1=9 n1=3 d1=0.004 n2=2 o2=100 d2=200 data_format="{}_float" in="{}"\n'
    (tmp_path / "v.rsf").write_text(header.format("xdr", tmp_path / "v.bin"))
    assert_expected(read(tmp_path / "v.rsf")[0], time)
    (tmp_path / "w.rsf").write_bytes(
        header.format("native", "stdin").encode() + b"\f\f\4" + values.tobytes()
    )
    assert_expected(read(tmp_path / "w.rsf")[0], time)
    with pytest.raises(dsva.InputError, match="describe them in `grid`"):
        read(tmp_path / "v.bin")


def test_depth_is_converted_to_time(tmp_path):
    (tmp_path / "v").write_text("depth,v_interval\n0,2000\n1000,2000\n1000,4000\n3000,4000\n")
    functions, warnings = read(tmp_path / "v")
    assert (functions.kind, warnings) == ("v_interval", [])
    np.testing.assert_allclose(functions.members[0].time, [0, 1, 1, 2])


def test_functions_interpolate_between_their_locations_and_warn_outside(tmp_path):
    (tmp_path / "v").write_text("cdp,time,v_interval\n200,1,2000\n400,1,3000\n")
    functions, warnings = read(tmp_path / "v")
    nodes = functions.on_nodes(
        NodeGrid(np.ones(1), np.array([100.0, 250, 300]), TimeNodes(1, 2)), (1, 1e5)
    )
    np.testing.assert_allclose(nodes[0, :, 0], [2000, 2250, 2500])
    assert "1 of 2 locations lie outside" in warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 5000\n2 6000\n", "could be m/s or ft/s; set start.units"),
        ("0 1500\n60 1600\n", "could be s or ms; set start.axis_units"),
        ("time,v_rms\n0,1500\n1,fast\n", "line 3: 'fast' is not a number"),
        ("time,v_rms\n0,1500\n1,-5\n", "velocity <= 0"),
        ("time,v_rms\n0,1500\n1\n", "line 3 has 1 values"),
        ("time,v_rms\n1,1500\n1,1600\n", "two RMS velocities"),
        ("cdp=1,2 tnmo=0,1 vnmo=1500,1600", "2 CDPs, 1 tnmo"),
        ("tnmo=0,1,2 vnmo=1500,1600", "3 times and 2 velocities"),
        ("1 2 3 4 5 6\n", "list them in `columns`"),
        ("cdp,time,v_rms\n100,0.5\n100,1.5\n", "3 names and its rows 2"),
        ("Depth m Velocity m/s\n0 1500\n900 2000\n", "name them in `columns`"),
        ("", "no rows"),
    ],
)
def test_doubt_and_damage_are_named(text, message, tmp_path):
    (tmp_path / "picks.txt").write_text(text)
    with pytest.raises(dsva.InputError, match=f"picks.txt.*{message}"):
        read(tmp_path / "picks.txt")


def test_settings_settle_what_magnitude_cannot(tmp_path):
    (tmp_path / "v").write_text("5000 9 0 3 3\n6000 9 60 3 3\n")
    columns = ["v_interval", "skip", "time", "skip", "skip"]
    (member,) = read(tmp_path / "v", units="ft/s", axis_units="ms", columns=columns)[0].members
    np.testing.assert_allclose([member.time, member.values], [[0, 0.06], [1524, 1828.8]])


@given(
    text=st.sampled_from([*TEXTS.values(), 'n1=3 d1=1 n2=2 in="stdin"\n\f\f\4' + "\0\0\x7fD" * 6]),
    damage=st.lists(
        st.tuples(
            st.integers(0, 140),
            st.integers(0, 9),
            st.binary(max_size=3) | st.text('0123456789e-.,;="\n\t ', max_size=5).map(str.encode),
        ),
        max_size=4,
    ),
)
def test_damaged_files_give_functions_or_a_message(tmp_path, text, damage):
    content = bytearray(text.encode())
    for at, length, junk in damage:
        content[at : at + length] = junk
    (tmp_path / "v").write_bytes(content)
    try:
        functions = read(tmp_path / "v")[0]
    except dsva.InputError as error:
        assert str(tmp_path / "v") in str(error)
    else:
        grid = NodeGrid(np.ones(1), np.array([100.0, 300]), TimeNodes(0.5, 4))
        assert (functions.on_nodes(grid, (1400, 7000)) > 0).all()


# Functions in the file, and the first pick in s and m/s.
PUBLIC = {
    "alaska-feet.par": (9, 0, 7852.94 * 0.3048),
    "canterbury-handvel.txt": (None, 1.566, 1495),
    "columns-ms.dat": (None, 0.7, 2899),
    "east-coast.par": (10, 0.0403816, 1474.11),
    "gulf-feet.par": (12, 0, None),
    "viking-km-per-s.csv": (1, 0, 1500),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_processors_files_become_bounded_models_that_honour_their_picks(name, public_data):
    functions = read(public_data / "picks" / name)[0]
    count, time, speed = PUBLIC[name]
    first = functions.members[0]
    assert len(functions.members) == (count or len(functions.members))
    assert (first.time[0], first.values[0]) == pytest.approx((time, speed or first.values[0]))
    assert 1400 < first.values[0] < 3000
    grid = NodeGrid(
        np.ones(1), np.array([first.crossline]), TimeNodes.covering(first.time[-1], 0.2)
    )
    model = NodeModel(grid, functions.on_nodes(grid, (1400, 7000)))
    assert 1399.9 < model.v_interval.min() < model.v_interval.max() < 7000.1
    assert np.abs(model.v_rms(grid.locations, first.time) / first.values - 1).mean() < 0.01
