"""End-on shots from Devito's acoustic and TTI solvers, as SEG-Y."""

from math import ceil

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from dsva.formats.segy_writer import new_segy
from dsva.formats.trace_headers import new_headers
from dsva.survey.axes import TimeAxis

INTERVAL = 50.0
"""The distance between shots and between receivers, in m."""
SAMPLE = 0.008
"""The sample interval, in s."""
SIGNAL_TO_NOISE = 10
"""The median amplitude of the later half of a record, divided by the RMS of the added noise."""


def write(earth, path):
    fold = round(earth.max_offset / INTERVAL)
    random = np.random.default_rng(0)
    axis = TimeAxis(0.0, SAMPLE, round(earth.duration / SAMPLE) + 1)
    offset = INTERVAL * np.arange(1, fold + 1)
    with new_segy(path, axis, ["Modelled with Devito"]) as writer:
        for shot, record in enumerate(_records(earth, offset, axis)):
            record = with_noise(record, random)
            source = shot * INTERVAL + 0j * offset
            ends = {"source": source, "receiver": source + offset, "cdp": source + offset / 2}
            cdp = 2 * shot + np.arange(1, fold + 1)
            writer.write(shot * fold, new_headers(fold, ends, offset=offset, cdp=cdp), record)


def with_noise(record, random):
    """Add white noise to a shot `record` on (receiver, time)."""
    noise = random.standard_normal(record.shape) / SIGNAL_TO_NOISE
    return record + noise * np.median(np.abs(record[:, record.shape[1] // 2 :]))


def _records(earth, offset, axis):
    """Each shot on (receiver, time), with the wavelet's peak at time zero."""
    from devito import configuration
    from examples.seismic import AcquisitionGeometry, SeismicModel
    from examples.seismic.acoustic import AcousticWaveSolver
    from examples.seismic.tti import AnisotropicWaveSolver

    configuration["log-level"] = "ERROR"
    cell = INTERVAL / ceil(INTERVAL * 8 * earth.frequency / earth.velocity.min())
    margin = INTERVAL * (len(offset) // 8)
    (x, z) = earth.axes
    window = [np.arange(-margin, offset[-1] + margin + 1, cell), np.arange(0, z[-1] + 1, cell)]

    def fields(source):
        points = np.meshgrid((source + window[0]).clip(0, x[-1]), window[1], indexing="ij")

        def sampled(values):
            return RegularGridInterpolator((x, z), values, bounds_error=False, fill_value=None)(
                tuple(points)
            ).astype("f4")

        parameters = {"vp": sampled(earth.velocity / 1000)}
        if earth.eta is not None:  # without anisotropy at the source, it makes no shear waves
            parameters["epsilon"] = sampled(earth.eta * np.clip(z / 60 - 0.5, 0, 1))
            parameters["delta"] = 0 * parameters["epsilon"]
        return parameters

    fastest = (earth.velocity * np.sqrt(1 + 2 * (0 if earth.eta is None else earth.eta))).max()
    substeps = ceil(SAMPLE * fastest / cell / 0.5)
    lead = ceil(1.2 / earth.frequency / SAMPLE)
    first = fields(0)
    model = SeismicModel(
        origin=(-margin, 0),
        spacing=(cell, cell),
        shape=first["vp"].shape,
        space_order=8,
        nbl=40,
        bcs="damp",
        fs=earth.free_surface,
        dt=np.float32(1000 * SAMPLE / substeps),
        **first,
    )
    tow = cell * earth.free_surface
    geometry = AcquisitionGeometry(
        model,
        np.c_[offset, 0 * offset + tow],
        np.array([[0, tow]]),
        0,
        1000 * SAMPLE * (axis.size + lead),
        f0=earth.frequency / 1000,
        src_type="Ricker",
        t0w=1000 * SAMPLE * lead,
    )
    kind = AcousticWaveSolver if earth.eta is None else AnisotropicWaveSolver
    solver = kind(model, geometry, space_order=8)
    damping = np.array(model.damp.data)
    for source in np.arange(0, x[-1] - offset[-1] + 1, INTERVAL):
        for name, values in fields(source).items():
            getattr(model, name).data[:] = np.pad(
                values, ((40, 40), (40 * (not earth.free_surface), 40)), "edge"
            )
        # Devito's sponge grows stiffer with velocity, and would reflect in fast rock.
        model.damp.data[:] = 0.9 * damping / model.vp.data
        yield np.array(solver.forward()[0].data[::substeps][lead : lead + axis.size].T)
