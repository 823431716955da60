"""Header words that change what the samples mean, and files that are not plain."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import settings as property_settings
from hypothesis import strategies as st

import dsva
from dsva.commands.inspect import describe_input
from dsva.formats.settings import InputSettings
from tests.surveys import CODES, make_survey, together, write

REVISION_1 = (3501, "B", 1)
ALTERNATE = np.arange(120) % 2


def ingest(tmp_path, survey, settings=None, **options):
    path = write(tmp_path / "a.sgy", survey, **options)
    return dsva.ingest(path, tmp_path / "g.zarr", settings).load()


def traces(cube):
    return cube.amplitude.values[np.isfinite(cube.offset.values)]


@pytest.mark.parametrize(("width", "joined"), [(8, 6), (2, 2), (1, 3)])
def test_a_wrong_count_that_spans_whole_traces_is_not_believed(width, joined, tmp_path):
    survey = make_survey()
    count = survey.samples.shape[1]
    wrong = (joined * (240 + 4 * count) - 240) // width
    assert traces(ingest(tmp_path, survey.set(count=wrong))).shape == survey.samples.shape


def scaled(survey, factor):
    return replace(survey, samples=survey.samples * factor)


@pytest.mark.parametrize(
    ("codes", "chosen", "kept"),
    [
        ((14, 12, 13), None, 1),
        ((12, 11, 13), None, 1),
        ((17, 16, 15), None, 2),
        ((13, 1, 14), None, 1),
        ((12, 11, 17), "radial", 2),
    ],
)
def test_one_component_is_kept(codes, chosen, kept, line, tmp_path):
    parts = [scaled(line, 1 + k).set(code=code) for k, code in enumerate(codes)]
    cube = ingest(tmp_path, together(*parts), {"input.component": chosen})
    np.testing.assert_allclose(traces(cube), parts[kept].samples, atol=1e-6)
    (warning,) = cube.warnings
    assert ("not those of P waves" if chosen else "input.component") in warning
    with pytest.raises(dsva.InputError, match=r"component is pressure.*name no component"):
        ingest(tmp_path, line, {"input.component": "pressure"})


def test_weighting_factor_is_applied_once_and_junk_in_its_bytes_is_not(line, tmp_path):
    powers = np.arange(120) % 7 - 2
    cube = ingest(tmp_path, scaled(line, 2.0 ** powers[:, None]).set(weighting=powers))
    np.testing.assert_allclose(traces(cube), line.samples, atol=1e-6)
    assert not cube.header[..., 168:170].any()
    junk = ingest(tmp_path, line.set(weighting=1000 + np.arange(120)))
    np.testing.assert_allclose(traces(junk), line.samples, atol=1e-6)
    assert "input.headers.weighting" in junk.warnings[0]


def test_word_whose_bytes_hold_another_is_not_applied(line, tmp_path):
    moved = {"input.headers.cdp": {"byte": 169, "type": "int16"}}
    survey = line.set(cdp=line.words["cdp"] - 100)
    cube = ingest(tmp_path, survey, moved, layout={"cdp": (169, "h")})
    np.testing.assert_allclose(traces(cube), line.samples, atol=1e-6)


@pytest.mark.parametrize(("byte", "codes"), [(3257, (1, 2)), (3259, (2, 6))])
def test_file_of_the_other_polarity_is_reversed(byte, codes, line, tmp_path):
    halves = line.take(np.s_[::2]), scaled(line, -1).take(np.s_[1::2])
    files = [write(tmp_path / f"{k}", halves[k], reel=[(byte, "H", codes[k])]) for k in (0, 1)]
    cube = dsva.ingest(files, tmp_path / "g.zarr")
    np.testing.assert_allclose(traces(cube), line.samples, atol=1e-6)
    assert "is reversed" in cube.warnings[0]


def test_mute_is_named_unless_it_is_applied(line, tmp_path):
    survey = line.set(mute_end=1000, time_scalar=-10)
    assert "input.mutes" in ingest(tmp_path, survey).warnings[0]
    muted = ingest(tmp_path, survey, {"input.mutes": True})
    expected = line.samples * (np.arange(450) >= 25)
    np.testing.assert_allclose(traces(muted), expected, atol=1e-6)
    tapered = replace(line, samples=expected).set(mute_start=100, mute_end=140)
    assert not muted.warnings + ingest(tmp_path, tapered).warnings


@pytest.mark.parametrize(
    ("words", "reel", "named"),
    [
        ({"use": 1 + ALTERNATE}, [], "data_use"),
        ({"lag": 8}, [], "lag_a"),
        ({"gain": 12 * ALTERNATE}, [], "gain_constant"),
        ({"correlated": 1, "sweep": 8000}, [], "correlated"),
        ({}, [(3249, "H", 1), (3237, "H", 8000)], "correlated"),
        ({"transduction": 1 + ALTERNATE}, [REVISION_1], "transduction"),
        ({"source_type": 1 + ALTERNATE}, [REVISION_1], "source_type"),
        ({"code": 25}, [], "trace code 25"),
        ({}, [(3251, "H", 2)], "binary gain"),
        ({"gain": 12, "use": 1, "correlated": 1, "transduction": 1 + ALTERNATE}, [], None),
    ],
)
def test_words_that_cannot_be_applied_are_named(words, reel, named, line, tmp_path):
    warnings = ingest(tmp_path, line.set(**words), reel=reel).warnings
    assert len(warnings) == (1 if named else 0)
    assert all(named in warning for warning in warnings)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("label", ["ibm", "f4", "i4", "i2"])
@pytest.mark.parametrize("encoding", ["ibm", "f4", "i4", "i2"])
def test_format_code_is_checked_against_the_samples(encoding, label, order, line, tmp_path):
    cube = ingest(tmp_path, line, encoding=encoding, order=order, reel=[(3225, "H", CODES[label])])
    found = traces(cube)
    scale = np.abs(line.samples).max()
    factor = scale / np.iinfo(encoding).max if encoding in ("i4", "i2") else 1
    np.testing.assert_allclose(factor * found, line.samples, atol=1e-4)
    assert len(cube.warnings) == (0 if label == encoding else 1)
    assert all("input.sample_format" in warning for warning in cube.warnings)


@pytest.mark.parametrize("encoding", ["ibm", "f4"])
@pytest.mark.parametrize(
    "change",
    [
        np.sign,
        lambda x: x + 100,
        lambda x: np.round(3000 * x),
        lambda x: x.clip(-0.05, 0.05),
        lambda x: 1e13 * x,
        lambda x: 1e22 * x,
        lambda x: 1e-25 * x,
        lambda x: np.sign(x) * np.abs(x) ** 12,
    ],
)
def test_unusual_samples_keep_a_right_format_code(change, encoding, line, tmp_path):
    survey = replace(line, samples=change(line.samples))
    cube = ingest(tmp_path, survey, encoding=encoding)
    np.testing.assert_allclose(traces(cube), survey.samples, rtol=1e-5, atol=1e-30)
    assert not cube.warnings


def test_samples_of_three_bytes_or_in_the_other_byte_order(line, tmp_path):
    content = write(tmp_path / "a", line, encoding="i4", reel=[(3225, "H", 7)]).read_bytes()
    rows = np.frombuffer(content[3600:], "u1").reshape(120, -1)
    short = rows[:, 240:].reshape(120, -1, 4)[..., :3].reshape(120, -1)
    (tmp_path / "a").write_bytes(content[:3600] + np.c_[rows[:, :240], short].tobytes())
    found = traces(dsva.ingest(tmp_path / "a", tmp_path / "g.zarr"))
    np.testing.assert_allclose(found / 2**23, line.samples / np.abs(line.samples).max(), atol=1e-6)

    swapped = replace(line, samples=line.samples.astype("f4").byteswap())
    cube = ingest(tmp_path, swapped)
    np.testing.assert_allclose(traces(cube), line.samples, atol=1e-6)
    assert "other byte order" in cube.warnings[0]


def test_bad_samples_cost_only_themselves(line, tmp_path):
    samples = line.samples.astype("f4")
    bad = np.zeros(samples.shape, bool)
    for where in np.s_[:, :12], np.s_[3, 200], np.s_[4, 100:400:50], np.s_[5, :150], np.s_[6, 77]:
        bad[where] = True
    damaged = np.where(bad, np.nan, samples)
    damaged[3, 200] = 1e5
    damaged[4, 100:400:50] = -3e12
    damaged[5, :150] = 1e30
    damaged[6, 77] = np.inf
    damaged[7] = np.frombuffer(np.random.default_rng(0).bytes(1800), "f4")
    cube = ingest(tmp_path, replace(line, samples=damaged))
    np.testing.assert_array_equal(traces(cube), np.delete(samples * ~bad, 7, axis=0))
    assert "junk samples throughout: a.sgy trace 8." in cube.warnings[1]


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_file_is_read_and_leaves_no_copy(module, line, tmp_path):
    expected = ingest(tmp_path, line)
    path = tmp_path / "a.sgy"
    path.write_bytes(module.compress(path.read_bytes()))
    xr.testing.assert_equal(dsva.ingest(path, tmp_path / "g.zarr"), expected)
    assert "120 traces" in "".join(describe_input(InputSettings(files=[path]))[0])
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(dsva.InputError, match=r"compressed with .*cut short"):
        dsva.ingest(path, tmp_path / "g.zarr")
    assert sorted(entry.name for entry in tmp_path.iterdir()) == [".dsva-state", "a.sgy", "g.zarr"]


def test_an_archive_is_refused_as_an_archive(line, tmp_path):
    path = write(tmp_path / "a.sgy", line)
    with zipfile.ZipFile(tmp_path / "zip", "w") as a, tarfile.open(tmp_path / "tar", "w:gz") as b:
        a.write(path)
        b.add(path)
    for name in ("zip", "tar"):
        with pytest.raises(dsva.InputError, match=f"archived with {name}. Unpack it"):
            dsva.ingest(tmp_path / name, tmp_path / "g.zarr")


@pytest.mark.parametrize("count", [450, 240])
@pytest.mark.parametrize("words", [{}, {"count": 0, "interval": 0}])
def test_joined_files_are_refused_as_joined_files(count, words, line, tmp_path):
    if words and count == 240:
        words = {"count": 0}  # the second file's header then passes for three whole traces
    content = write(tmp_path / "a", line.recorded_at(0, count).set(**words)).read_bytes()
    (tmp_path / "a").write_bytes(2 * content)
    with pytest.raises(dsva.InputError, match=f"joined end to end.* after {len(content)} bytes"):
        dsva.ingest(tmp_path / "a", tmp_path / "g.zarr", {"input.keep_whole_traces": True})


@pytest.mark.parametrize("su", [False, True])
@pytest.mark.parametrize(
    "counts",
    [[450] * 60 + [300] * 60, [300, 450, 377] * 40, [450] * 119 + [100], [20] + [450] * 119],
)
def test_traces_of_differing_lengths_are_padded(counts, su, line, tmp_path):
    def one(k):
        trace = replace(line.take([k]), samples=line.samples[k : k + 1, : counts[k]])
        return write(tmp_path / "a", trace, su=su or k > 0, order="<").read_bytes()

    content = b"".join(map(one, range(120)))
    (tmp_path / "a").write_bytes(content)
    expected = line.samples * (np.arange(450) < np.array(counts)[:, None])
    found = traces(dsva.ingest(tmp_path / "a", tmp_path / "g.zarr"))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    (tmp_path / "a").write_bytes(content[:-8])
    with pytest.raises(dsva.InputError, match="119 whole traces and"):
        dsva.ingest(tmp_path / "a", tmp_path / "g.zarr")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("random")


@property_settings(max_examples=property_settings().max_examples // 3)
@given(
    shape=st.sampled_from([(1, 1), (1, 7), (2, 3), (4, 5)]),
    turn=st.integers(-44, 44),
    order=st.sampled_from("<>"),
    encoding=st.sampled_from(["ibm", "f4", "f8"]),
    mislabelled=st.booleans(),
    feet=st.booleans(),
    scalars=st.lists(st.sampled_from([-100, -10, 0, 1]), min_size=1, max_size=3),
    lacks=st.sampled_from(
        [(), ("offset",), ("cdp", "inline", "crossline"), ("sx", "sy", "gx", "gy")]
    ),
    moved=st.sampled_from([{}, {"cdp": (9, "i")}, {"offset": (221, "f"), "sx": (225, "d")}]),
    weighted=st.booleans(),
    packed=st.booleans(),
    files=st.integers(1, 3),
    seed=st.integers(0, 99),
)
def test_any_way_of_writing_a_survey_gives_its_gathers(
    folder, shape, turn, order, encoding, mislabelled, feet, scalars, lacks, moved, weighted,
    packed, files, seed,
):  # fmt: skip
    random = np.random.default_rng(seed)
    clean = make_survey(*shape, 9, turn)
    clean = replace(clean, samples=random.standard_normal((len(clean.samples), 150)))
    scalar = np.resize(scalars, len(clean.samples))
    unit = 0.3048 if feet else 1
    factor = np.where(scalar < 0, -scalar, 1) / 100 / unit
    stored = {name: clean.words[name] * factor for name in ("sx", "sy", "gx", "gy")}
    power = random.integers(0, 9, len(scalar)) * weighted
    survey = scaled(clean, 2.0 ** power[:, None]).set(scalar=scalar, weighting=power, **stored)
    survey = survey.set(offset=clean.words["offset"] / unit).set(**dict.fromkeys(lacks, 0))
    label = {"ibm": "f4", "f4": "ibm"}.get(encoding, encoding) if mislabelled else encoding
    reel = [(3225, "H", CODES[label]), (3255, "H", 1 + feet)]
    paths = []
    for k, rows in enumerate(np.array_split(random.permutation(len(scalar)), files)):
        path = write(folder / f"{k}", survey.take(rows), order, encoding, reel=reel, layout=moved)
        path.write_bytes(gzip.compress(path.read_bytes(), 1) if packed else path.read_bytes())
        paths.append(path)
    kinds = {"i": "int32", "f": "float32", "d": "float64"}
    words = {
        n.replace("sx", "source_x"): {"byte": b, "type": kinds[c]} for n, (b, c) in moved.items()
    }

    cube = dsva.ingest(paths, folder / "g.zarr", {"input.headers": words}).load()
    assert (cube.fold.shape, cube.traces_rejected, cube.separate_lines) == (shape, 0, False)
    np.testing.assert_allclose(traces(cube), clean.samples, rtol=1e-5)
    np.testing.assert_allclose(cube.offset.values.ravel(), clean.words["offset"], atol=1.5)


@pytest.mark.parametrize(("encoding", "label"), [("f4", 1), ("ibm", 5)])
def test_small_whole_numbers_under_the_wrong_code(encoding, label, line, tmp_path):
    survey = replace(line, samples=np.round(50 * line.samples))
    cube = ingest(tmp_path, survey, encoding=encoding, reel=[(3225, "H", label)])
    np.testing.assert_array_equal(traces(cube), survey.samples)


@pytest.mark.parametrize(("encoding", "label"), [("i2", 11), ("i4", 10)])
def test_signed_integers_labelled_unsigned(encoding, label, line, tmp_path):
    cube = ingest(tmp_path, line, encoding=encoding, reel=[(3225, "H", label)])
    np.testing.assert_array_equal(traces(cube), traces(ingest(tmp_path, line, encoding=encoding)))


@pytest.mark.parametrize(
    ("where", "value"),
    [
        (np.s_[:, :90], -999.25),
        (np.s_[:, :90], 1e10),
        (np.s_[5, 50:55], 1e5),
        (np.s_[:, ::15], np.nan),
    ],
)
def test_null_values_and_short_bursts_are_muted(where, value, line, tmp_path):
    damaged = line.samples.astype("f4")
    expected = line.samples.astype("f4")
    damaged[where] = value
    expected[where] = 0
    np.testing.assert_array_equal(
        traces(ingest(tmp_path, replace(line, samples=damaged))), expected
    )
