"""The method `crp`: accuracy on bent rays, and the cost of its migration beside `sukdmig2d`.

python benchmarks/crp.py [tilted] [lens] [cloud] [dips] [speed]
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from common import best_of, write_su
from wemva import LENS, LENS_START, TILTED, TILTED_START, bending

import dsva
from dsva.imaging.kirchhoff import KirchhoffMigration
from dsva.imaging.traveltimes import SlownessGrid
from dsva.methods.crp import skeleton
from dsva.methods.crp.picker import CmpProfiles, ScanPicker
from dsva.methods.crp.settings import CrpSettings
from dsva.methods.crp.vertical_time import GatherMute, RecordedOffsets
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers, find_live_times
from dsva.velocity.volume import BinGrid, DepthVolume
from tests import structures


def report(name, folder, velocity, start, settings, *window):
    began = time.perf_counter()
    dsva.run(folder / "a.sgy", folder, {"methods": "crp", "start.v_depth": start} | settings)
    before, after = bending.remaining(xr.open_zarr(folder / "depth.zarr"), velocity, start, *window)
    print(
        f"{name}: error from {before:.2f} to {after:.2f}%, so {after / before:.0%} remains; "
        f"{time.perf_counter() - began:.0f} s",
        flush=True,
    )


def tilted(folder):
    bending.write_survey(folder / "a.sgy", bending.tilted, *TILTED)
    for update in ("tomography", "dix"):
        given = bending.tilted, TILTED_START, {"crp.update": update}
        report(f"Tilted gradient, {update}", folder, *given, (500, 4500), (0, 1600))


def lens(folder):
    bending.write_survey(folder / "a.sgy", bending.lens, *LENS)
    window = (600, 1800), (150, 750), (200, 1000)
    report("3-D lens", folder, bending.lens, LENS_START, {"depth.max": 1300}, *window)


def cloud(folder):
    """The noise is three times as strong as the signal."""
    depths = [280, 430, 610, 760, 950, 1120]
    survey = (15, 121), (75, 25), np.arange(100, 1601, 100), depths, 1.5, 18
    bending.write_survey(folder / "a.sgy", bending.cloud, *survey, noise=3)
    start = [[0, 1850], [2000, 2950]]
    window = ((850, 1850), (250, 800), (150, 900))
    for spacing in (25, 500):
        settings = {"depth.max": 1300, "crp.pick_spacing": spacing}
        report(
            f"Gas cloud, picks every {spacing} m", folder, bending.cloud, start, settings, *window
        )


def dips(folder):
    """Planes that dip 25 degrees under a lens 6% slow, from a start that is 4% slow."""
    start = [[0, 0.96 * 1800], [2000, 0.96 * 2800]]
    window = ((550, 1400), (150, 750), (550, 1400))
    for name, downhill in (("along", 1), ("across", 1j)):
        structures.write_planes(folder / "a.sgy", downhill, seed=100)
        given = structures.with_lens, start, {"depth.max": 1200}
        report(f"Dips {name} the lines", folder, *given, *window)


def flat_line(count, offsets, axis):
    depths = np.arange(300, 2900, 200)
    gather = sum(
        bending.ricker(axis.values, bending.dipping_times(0, offsets, z, 0)) for z in depths
    )
    traces = np.tile(gather, (count, 1))
    traces = (traces + 0.2 * np.random.default_rng(0).standard_normal(traces.shape)).astype("f4")
    where = np.c_[np.zeros(count), np.arange(count)]
    offset = np.tile(offsets, count).astype("f4")
    starts = len(offsets) * np.arange(count + 1)
    return Gathers(traces, axis, offset, find_live_times(traces, axis), starts, where)


def sukdmig2d(folder, gathers, count, depths, aperture):
    """Return the seconds and image of `sukdmig2d`. The time that `rayt2d` takes is not counted."""
    middle = 25 * np.repeat(np.arange(count), gathers.fold)
    offset = gathers.offset
    ends = {"source_x": middle - offset / 2, "receiver_x": middle + offset / 2}
    write_su(folder / "in.su", gathers, **ends)
    nodes = (25 * count + 3000) // 50 + 1
    sources = (25 * count + 3000) // 100
    np.tile(1800 + 0.5 * 50 * np.arange(61), nodes).astype("f4").tofile(folder / "v")
    quiet = {"cwd": folder, "check": True, "stderr": subprocess.DEVNULL}
    rays = (
        f"rayt2d vfile=v tfile=t nz=61 dz=50 fx=-1500 nx={nodes} dx=50 fxs=-1500 nxs={sources} "
        f"dxs=100 aperx={aperture + 1300} fa=-80 na=81 nt=501"
    )
    subprocess.run(rays.split(), **quiet)
    command = (
        f"sukdmig2d infile=in.su outfile=out.su ttfile=t fzt=0 nzt=61 dzt=50 fxt=-1500 nxt={nodes} "
        f"dxt=50 fs=-1500 ns={sources} ds=100 dxm=25 dzo={depths.step} nzo={depths.size} fxo=0 "
        f"dxo=25 nxo={count} off0=100 doff=100 noff=24 fmax=50 aperx={aperture} v0=1800 dvz=0.5"
    )
    seconds = best_of(lambda: subprocess.run(command.split(), **quiet), 2)[0]
    return seconds, np.fromfile(folder / "out.su", "f4").reshape(count, 24, -1)[..., 60:]


def speed(folder):
    """1,000 CMPs of fold 24, to 24 offset classes of 301 depths, with nothing muted."""
    count = 1000
    offsets = np.arange(100.0, 2401, 100)
    aperture = 2000
    axis = TimeAxis(0.0, 0.004, 751)
    depths = TimeAxis(0.0, 10.0, 301)
    gathers = flat_line(count, offsets, axis)
    frame = BinGrid((np.zeros(1), np.arange(count)), (25, 25))
    speeds = 1800 + 0.5 * depths.values
    model = DepthVolume((np.zeros(1), np.zeros(1), depths.values), speeds[None, None])
    migration = KirchhoffMigration(frame, depths, offsets[1:] - 50, 0 * offsets, aperture, 60, 50)

    def migrate(scales):
        family = [(SlownessGrid.from_model(model, frame, 50, 1300), scales)]
        return migration.migrate(family, np.zeros(1), frame.bin_positions(1), [gathers])[:, :, 0]

    def pick():
        picker = ScanPicker(scales, GatherMute(offsets, 2.2, axis.end, 25), 1500)
        columns = CmpProfiles(np.tile(speeds, (count, 1)), *np.zeros((2, count)), np.zeros(0))
        picks = picker(scan, depths.step, RecordedOffsets(1, np.full((count, 1), 2400.0)), columns)
        return skeleton.keep_continuous_picks(
            picks | {"line": 0 * picks["column"]}, 25, 25, CrpSettings()
        )

    scales = np.linspace(0.96, 1.04, 9)
    one, image = best_of(lambda: migrate(np.ones(1)))
    nine, scan = best_of(lambda: migrate(scales), 2)
    picking, picks = best_of(pick)
    print(f"One migration: {one:.2f} s. Nine members: {nine:.2f} s, or {nine / one:.1f} of those.")
    print(f"{len(picks['scale']):,} picks: {picking:.2f} s, or {picking / nine:.1%} of the scan.")
    if not (shutil.which("sukdmig2d") and shutil.which("rayt2d")):
        return print("sukdmig2d or rayt2d is not on PATH.")
    seconds, other = sukdmig2d(folder, gathers, count, depths, aperture)
    stacks = image[0, :6, 100:-100, 50:250].sum(axis=0), other[100:-100, :6, 50:250].sum(axis=1)
    likeness = np.corrcoef(*(stack.ravel() for stack in stacks))[0, 1]
    return print(
        f"sukdmig2d: {seconds:.1f} s, {seconds / one:.1f} times as long; alike {likeness:.2f}"
    )


if __name__ == "__main__":
    for part in (tilted, lens, cloud, dips, speed):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
