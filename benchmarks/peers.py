"""dsva beside each peer on PATH: accuracy, time and peak memory on the same data, on one core.

python benchmarks/peers.py [gradient] [anisotropic] [survey] [marine] [land] [migration]

dsva runs with its defaults, from SEG-Y to the report. The peers are not charged for converting
formats, and each is scored with whichever of its settings comes closest to the truth. For
SeismicPro, set SEISMICPRO_PYTHON to an interpreter that can import it.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from common import measure, su_rows
from scipy.ndimage import gaussian_filter1d

import dsva
from dsva.formats.segy_writer import new_segy
from dsva.formats.trace_headers import new_headers
from dsva.survey.axes import TimeAxis

SURVEY = {"inlines": 60, "crosslines": 100, "lens": -0.08, "signal_to_noise": 1}
MARINE = SURVEY | {"inlines": 20, "multiples": 1.5}
LAND = {"crosslines": 2000, "max_offset": 2400, "duration": 3, "frequency": 30, "land": True}
LAND |= {"signal_to_noise": 1}
FIRST = 1400
STEP = 15
COUNT = 130
# For sfpick: radii in samples and in bins, and the weight of the velocity axis.
PICKINGS = [(10, 5, 1), (25, 10, 1), (25, 10, 4), (10, 10, 4)]
# For SeismicPro: the side of a supergather and the step between them, in bins.
SUPERGATHERS = [(3, 5), (5, 10)]
DSVA = [sys.executable, "-m", "dsva"]


@dataclass
class Case:
    """`folder` holds the survey as a.sgy, and `options` are for dsva."""

    folder: Path
    truth: xr.DataArray
    window: slice
    options: tuple = ()

    def row(self, name, v_rms, *steps):
        """Make a row of the table. Each of the `steps` is a pair of seconds and megabytes."""
        cells = "", ""
        if v_rms is not None:
            found = self.truth.copy(data=v_rms)
            time = self.truth.time
            layers = [
                np.sqrt((v**2 * time)[..., ::50].diff("time").clip(0)) for v in (found, self.truth)
            ]
            cells = (
                f"{100 * float(abs(a / b - 1).sel(time=self.window).mean()):.2f}"
                for a, b in ((found, self.truth), layers)
            )
        seconds, megabytes = np.transpose(steps)
        return [name, *cells, f"{seconds.sum():.1f}", f"{megabytes.max():,.0f}"]

    def run(self, command, source=None, target=None):
        line = f"exec {command} <{source} >{target}" if source else command
        seconds, driver, others = measure(
            ["sh", "-c", line] if source else line,
            cwd=self.folder,
            env=os.environ | {"DATAPATH": "./"},
            stderr=subprocess.DEVNULL,
        )
        return seconds, driver + sum(others)

    def rsf(self, name, shape, steps, origins, kind="float"):
        axes = zip(shape[::-1], steps, origins, strict=True)
        text = " ".join(f"n{k}={n} d{k}={d} o{k}={o}" for k, (n, d, o) in enumerate(axes, 1))
        (self.folder / name).write_text(f'{text} esize=4 data_format=native_{kind} in="{name}@"\n')

    def read(self, name):
        return np.fromfile(self.folder / name, "f4")


def best(rows):
    return min(rows, key=lambda row: float(row[1]))


def with_dsva(case, methods):
    cost = case.run(
        [*DSVA, "run", "a.sgy", f"--set=methods=[{methods}]", "--set=resume=false", *case.options]
    )
    found = xr.open_zarr(case.folder / "results" / "velocity.zarr").v_rms.values
    return case.row(f"dsva `[{methods}]`", found, cost)


def convert(case):
    """Write the gathers in the formats of Madagascar (RSF) and of Seismic Unix."""
    gathers = xr.open_zarr(case.folder / "results" / "gathers.zarr")
    offset = gathers.offset.values
    time = gathers.time.values
    with (case.folder / "a.rsf@").open("wb") as rsf, (case.folder / "a.su").open("wb") as su:
        for row, line_offset in enumerate(offset):
            traces = gathers.amplitude[row].values
            live = np.isfinite(line_offset)
            traces.tofile(rsf)
            cdp = 1 + row * len(line_offset) + np.nonzero(live)[0]
            su_rows(traces[live], time[1], cdp=cdp, offset=line_offset[live].round()).tofile(su)
    case.rsf("a.rsf", gathers.amplitude.shape, (time[1], 1, 1, 1), (0, 0, 0, 0))
    np.nan_to_num(offset).tofile(case.folder / "offset.rsf@")
    np.isfinite(offset).astype("i4").tofile(case.folder / "mask.rsf@")
    for name, kind in (("offset.rsf", "float"), ("mask.rsf", "int")):
        case.rsf(name, offset.shape, (1, 1, 1), (0, 0, 0), kind)


def picked(case, name, scan, cost, every=1, power=1):
    """The best of sfpick's results on a `scan` of this `power` of velocity, at `every` sample."""
    rows = []
    time = case.truth.time.values
    for down, across, weight in PICKINGS:
        radii = f"rect1={down // every} rect2={across} rect3={across}"
        top = float(case.truth[..., 0].mean())
        picking_cost = case.run(
            f"sfpick {radii} an={weight * every} vel0={top**power}", scan, "pick.rsf"
        )
        picks = case.read("pick.rsf@").reshape(case.truth[..., 0].size, -1)
        fine = [np.interp(time, time[::every], column) ** (1 / power) for column in picks]
        rows.append(case.row(name, np.reshape(fine, case.truth.shape), cost, picking_cost))
    (case.folder / f"{scan}@").unlink()
    return best(rows)


def with_madagascar(case):
    """Squared velocities spare sfvscan a call of hypot for each sample, which is a third of its
    time."""
    step = ((FIRST + STEP * (COUNT - 1)) ** 2 - FIRST**2) / (COUNT - 1)
    scan = f"sfvscan semblance=y squared=y v0={FIRST**2} dv={step} nv={COUNT} weight=n str=0.7"
    cost = case.run(f"{scan} half=n offset=offset.rsf mask=mask.rsf", "a.rsf", "scan.rsf")
    yield picked(case, "`sfvscan`, `sfpick`", "scan.rsf", cost, power=2)


def with_su(case):
    """SU has no picker, so it borrows Madagascar's."""
    cost = case.run(f"suvelan nv={COUNT} fv={FIRST} dv={STEP} dtratio=5", "a.su", "scan.su")
    if not shutil.which("sfpick"):
        yield case.row("`suvelan`", None, cost)
        return
    panels = case.read("scan.su").reshape(*case.truth.shape[:2], COUNT, -1)[..., 60:]
    panels.tofile(case.folder / "su.rsf@")
    case.rsf("su.rsf", panels.shape, (5 * float(case.truth.time[1]), STEP, 1, 1), (0, FIRST, 0, 0))
    yield picked(case, "`suvelan`, `sfpick`", "su.rsf", cost, 5)


def with_seismicpro(case):
    """SeismicPro needs a guide function, and is given the mean of the true velocity."""
    guide = case.truth.mean(["inline", "crossline"])
    np.save(case.folder / "guide.npy", [1000 * guide.time, guide])
    script = Path(__file__).with_name("seismicpro_picks.py")
    rows = []
    for size, step in SUPERGATHERS:
        cost = case.run([os.environ["SEISMICPRO_PYTHON"], script, size, step])
        found = np.load(case.folder / "picks.npy").reshape(case.truth.shape)
        rows.append(case.row("SeismicPro, on sparse supergathers", found, cost))
    yield best(rows)


def flattening(case):
    case.run([*DSVA, "export", "results", "--out", "v.par", "--every", "1000,10"])
    yield case.row("Flat gathers: `sunmo`", None, case.run("sunmo par=v.par", "a.su", "flat.su"))
    export = [*DSVA, "export", "results", "--what", "gathers", "--out", "flat.sgy"]
    yield case.row("Flat gathers: `dsva export`", None, case.run(export))


PEERS = {
    with_madagascar: ("sfvscan", "sfpick"),
    with_su: ("suvelan",),
    with_seismicpro: (os.environ.get("SEISMICPRO_PYTHON", "SEISMICPRO_PYTHON"),),
    flattening: ("sunmo",),
}


def present(*programs):
    absent = [name for name in programs if not shutil.which(name)]
    if absent:
        print(f"Not found: {', '.join(absent)}")
    return not absent


def compare(title, case, *methods):
    peers = [peer for peer, programs in PEERS.items() if present(*programs)]
    print(f"\n| {title} | RMS, % | Interval, % | Seconds | Peak, MB | Over dsva's time |")
    print("|---" * 6 + "|")
    rows = [with_dsva(case, method) for method in ("dsva", *methods)]
    convert(case)
    rows += [row for peer in peers for row in peer(case)]
    for row in rows:
        print("|", " | ".join(row), f"| {float(row[3]) / float(rows[0][3]):.1f} |", flush=True)


def from_su(folder, program, factor=1.0):
    """100 CMPs of fold 48 in 1,700 + 0.6 z m/s, gained, with as much noise as signal."""
    axis = TimeAxis(0.0, 0.004, 751)
    random = np.random.default_rng(0)
    depths = 0.2 * np.arange(1, 18) + random.uniform(-0.05, 0.05, 17)
    reflectors = [f"ref={random.choice([-1, 1])}:-3,{z:.3f};6,{z:.3f}" for z in depths]
    shape = "nt=751 dt=0.004 nxo=48 dxo=0.06 fxo=0.06 nxm=1 fxm=1.5 v00=1.7 dvdz=0.6 fpeak=25"
    command = [*f"{program} {shape} verbose=0".split(), *reflectors]
    gather = np.frombuffer(subprocess.run(command, capture_output=True, check=True).stdout, "f4")
    gather = gather.reshape(48, -1)[:, 60:] * axis.values
    noise = random.standard_normal((100, *gather.shape))
    noise = gaussian_filter1d(noise, 2.2, order=2)  # the wavelet's band
    traces = (gather / gather.std() + noise / noise.std()).reshape(-1, axis.size)
    cdp = np.repeat(1 + np.arange(100), 48)
    offset = np.tile(60 * np.arange(1, 49), 100)
    with new_segy(folder / "a.sgy", axis, [program.split()[0]]) as writer:
        lines = {"cdp": cdp, "inline": 1, "crossline": cdp, "offset": offset}
        writer.write(0, new_headers(len(cdp), {"cdp": 25.0 * cdp + 0j}, **lines), traces)
    growth = 0.6 * axis.values + 1e-9
    v_rms = np.tile(1700 * factor * np.sqrt(np.expm1(growth) / growth), (1, 100, 1))
    truth = xr.DataArray(v_rms, {"time": axis.values}, ("inline", "crossline", "time"))
    return Case(folder, truth, slice(0.5, 2.5))


def gradient(folder):
    if present("susynlv"):
        compare("`susynlv`, 4,800 traces", from_su(folder, "susynlv"), "surface")


def anisotropic(folder):
    """The truth is the NMO velocity."""
    if present("susynlvfti"):
        case = from_su(folder, "susynlvfti delta=0.05 epsilon=0.2", np.sqrt(1.1))
        compare("`susynlvfti`, eta 0.136", case, "dsva, vti")
        eta = xr.open_zarr(folder / "results" / "velocity.zarr").eta.sel(time=slice(0.5, 1.8))
        print(f"Effective eta from 0.5 to 1.8 s: {float(eta.mean()):.3f}")


def survey(folder):
    truth = dsva.synthesize(folder / "a.sgy", SURVEY).v_rms.load()
    compare("3-D, 288,000 traces", Case(folder, truth, slice(0.5, 3.1)))


def marine(folder):
    truth = dsva.synthesize(folder / "a.sgy", MARINE).v_rms.load()
    compare(
        "Multiples 1.5 times the primaries, 96,000 traces", Case(folder, truth, slice(0.5, 3.1))
    )


def land(folder):
    """The peers get the sorted traces as they were recorded."""
    truth = dsva.synthesize(folder / "a.sgy", LAND)
    sps = [folder / f"a.{letter}ps" for letter in "srx"]
    bins = dsva.ingest(folder / "a.sgy", folder / "g.zarr", {"input.sps": sps})
    first = int(abs(truth.cdp_x[0] - float(bins.cdp_x[0, 0])).values.argmin())
    v_rms = truth.v_rms[:, first : first + bins.sizes["crossline"]].load()
    case = Case(folder, v_rms, slice(0.5, 2.6), ("--set=input.sps=[a.sps, a.rps, a.xps]",))
    compare(f"Raw land shots, {int(bins.fold.sum()):,} traces", case)


def migration(folder):
    import crp
    import wemva

    crp.speed(folder)
    wemva.steps(folder)


if __name__ == "__main__":
    psutil.Process().cpu_affinity(psutil.Process().cpu_affinity()[:1])
    with tempfile.TemporaryDirectory() as scratch:  # compiles the kernels
        small = LAND | {"crosslines": 120, "max_offset": 1000, "land": {"headers": True}}
        dsva.synthesize(path := Path(scratch, "a.sgy"), small)
        dsva.run(path, scratch)
        dsva.synthesize(path, {"crosslines": 4, "multiples": 1.5})
        for methods in ("dsva", "surface", "vti"):
            dsva.run(path, scratch, {"methods": methods})
    for part in (gradient, anisotropic, survey, marine, land, migration):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
