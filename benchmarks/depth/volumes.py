"""Random earths in 3-D, and multi-streamer shots over them from a finite-difference solver."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import map_coordinates

from benchmarks.depth.earths import WATER, Earth, random_beds
from benchmarks.depth.shots import INTERVAL, SAMPLE, with_noise
from dsva.formats.segy_writer import new_segy
from dsva.formats.trace_headers import new_headers
from dsva.survey.axes import TimeAxis

CELL = 25.0
"""The size of the solver's cells, in m."""
SUBSTEPS = 3
"""The number of the solver's time steps in one recorded sample."""
SPONGE = 16
"""The thickness of the absorbing border, in cells."""
HALO = 6
"""The number of cells on each side of a point that the solver's derivatives use."""
BAND = (2, 6, 19, 25)
"""The corners in Hz of the filter on the records. The cells are too coarse for higher frequencies,
and the border is too thin for lower ones."""
ASIDE = 475
"""The distance in m from the source to the absorbing border on each side."""
MARGIN = 150
"""The distance in m to the absorbing border from the source and from the ends of the cables."""
STREAMERS = 6
STREAMER_SPACING = 100.0
"""The distance between the streamers in m. The lines of bins are half as far apart."""
FIRST_OFFSET = 100.0
"""The distance along the cable from the source to the first receiver, in m."""
MAX_FEATHER = 6.0
"""The largest angle between a streamer and its sail line, in degrees."""


@dataclass
class Volume(Earth):
    """An earth on (y, x, depth), which is shot along x."""

    seed: int = 0
    """The seed of the feathering and of the noise."""


def volume(seed, free_surface=False):
    """4.4 x 1.2 x 1.3 km of tilted and folded beds with a lens, under water.

    The start is the best 1-D gradient made 7% slow, or 7% fast if the seed is odd.
    """
    random = np.random.default_rng(seed)
    y, x, z = 12.5 * np.mgrid[:97, :353, :105]
    water = 25.0 * random.integers(10, 13)

    def bell(centre, radii):
        away = zip((y, x, z), centre, radii, strict=False)
        return np.exp(-sum(((axis - middle) / radius) ** 2 for axis, middle, radius in away))

    tilt = np.tan(np.radians(random.uniform(-4, 4, 2)))
    relief = tilt[0] * (y - 600) + tilt[1] * (x - 2200)
    for _ in range(random.integers(1, 3)):
        radii = random.uniform(700, 1200, 2)
        centre = random.uniform(200, 1000), random.uniform(1300, 3100)
        relief += (
            random.choice([-1, 1]) * random.uniform(0.1, 0.25) * radii.min() * bell(centre, radii)
        )
    level = z + relief * np.clip((z - water) / random.uniform(400, 900), 0, 1)
    burial = z + random.uniform(0.1, 1) * (level - z)
    velocity = random.uniform(1700, 1900) + random.uniform(0.5, 0.9) * (burial - water)
    velocity *= 1 + random_beds(random, level, (70, 170), random.uniform(0.03, 0.05))
    centre = random.uniform(400, 800), random.uniform(1700, 2700), random.uniform(500, 750)
    velocity *= 1 + random.choice([-0.12, -0.08, 0.08]) * bell(centre, (450, 500, 200))
    velocity[z < water] = WATER
    return Volume(
        velocity,
        12.5,
        max_offset=1650,
        duration=1.7,
        frequency=12,
        edges=(1100, 1100),
        smoothing=100,
        water=water,
        below_floor=CELL,
        free_surface=free_surface,
        start_factor=1.07 if seed % 2 else 0.93,
        seed=seed,
    )


def surface(seed):
    """The volume of the same seed with a free surface, which adds ghosts and multiples."""
    return volume(seed, free_surface=True)


def write(earth, path):
    """Shoot the `earth` with feathered streamers, and write the binned traces as SEG-Y."""
    random = np.random.default_rng(earth.seed)
    axis = TimeAxis(0.0, SAMPLE, round(earth.duration / SAMPLE) + 1)
    shots = list(_lay_out_shots(earth, random))
    shoot = _build_solver(earth, axis, receiver_count=len(shots[0][1]))
    direct_wave = None if earth.free_surface else _model_direct_wave(earth, axis)
    with new_segy(path, axis, ["Modelled with Devito"]) as writer:
        for shot, (source, receivers) in enumerate(shots):
            midpoint = (source + receivers) / 2
            inline = (midpoint.imag // (STREAMER_SPACING / 2)).astype(int)
            crossline = np.round(midpoint.real / (INTERVAL / 2)).astype(int)
            centre = crossline * INTERVAL / 2 + 1j * (inline + 0.5) * STREAMER_SPACING / 2
            points = {"source": source + 0 * receivers, "receiver": receivers, "cdp": centre}
            headers = new_headers(
                len(receivers),
                points,
                offset=np.round(np.abs(receivers - source)),
                inline=inline + 101,
                crossline=crossline + 1,
            )
            record = shoot(source, receivers)
            if direct_wave:
                record -= direct_wave(((receivers - source).imag, (receivers - source).real))
            writer.write(shot * len(receivers), headers, with_noise(record, random))


def _model_direct_wave(earth, axis):
    """Return a function that gives the traces of a shot in water alone, at offsets (y, x) in m.

    Without a free surface, the direct wave is so strong that its echo from the absorbing border
    above it hides the reflections. Subtracting these traces removes the direct wave and the echo.
    """
    water = replace(earth, velocity=np.full((2, 2, earth.velocity.shape[2]), WATER))
    y = np.arange(-ASIDE, ASIDE + 1, CELL)
    x = np.arange(0, earth.max_offset + MARGIN, CELL)
    receivers = (x + 1j * y[:, None]).ravel()
    record = _build_solver(water, axis, len(receivers))(0j, receivers)
    return RegularGridInterpolator((y, x), record.reshape(len(y), len(x), -1))


def _lay_out_shots(earth, random):
    """The position of each source and of its receivers, as x + iy in m."""
    y, x, _ = earth.axes
    along = np.arange(FIRST_OFFSET, earth.max_offset + 1, INTERVAL)
    across = STREAMER_SPACING * (np.arange(STREAMERS) - (STREAMERS - 1) / 2)
    swath = STREAMERS * STREAMER_SPACING / 2
    for sail_line in np.arange(swath / 2, y[-1], swath):
        first_feather, last_feather = np.radians(random.uniform(-MAX_FEATHER, MAX_FEATHER, 2))
        sources = np.arange(0, x[-1] - earth.max_offset + 1, INTERVAL)
        for source_x, feather in zip(
            sources, np.linspace(first_feather, last_feather, len(sources)), strict=True
        ):
            source = source_x + 1j * sail_line
            yield source, (source + 1j * across[:, None] + along * np.exp(1j * feather)).ravel()


def _design_second_derivative():
    """The weights of a second derivative that is accurate down to 2.6 cells in a wavelength.

    The usual weights, from a Taylor series, would give the waves in the water a ringing tail.
    """
    wavenumber = np.linspace(0.01, 2 * np.pi / 2.6, 200)[:, None]
    relative_response = 2 * (1 - np.cos(wavenumber * np.arange(1, HALO + 1))) / wavenumber**2
    # The long waves count most, because their speed is the velocity that dsva must find.
    importance = 1 / (wavenumber + 0.3)
    side = np.linalg.lstsq(importance * relative_response, importance[:, 0])[0]
    return np.r_[side[::-1], -2 * side.sum(), side].tolist()


def _build_solver(earth, axis, receiver_count):
    """Return a function that models one shot, on (receiver, time), with the acoustic equation.

    The solver's grid moves with the source. The wavelet's peak is at time zero.
    """
    from devito import (
        Eq,
        Function,
        Grid,
        Operator,
        SparseTimeFunction,
        TimeFunction,
        configuration,
    )

    configuration["log-level"] = "ERROR"
    border = SPONGE * CELL
    top = 0 if earth.free_surface else border
    ahead = earth.max_offset + MARGIN
    window = [
        np.arange(-ASIDE - border, ASIDE + border + 1, CELL),
        np.arange(-MARGIN - border, ahead + border + 1, CELL),
        np.arange(-top, earth.axes[2][-1] + border + 1, CELL),
    ]
    grid = Grid(
        shape=tuple(map(len, window)),
        extent=tuple(np.ptp(positions) for positions in window),
        origin=tuple(positions[0] for positions in window),
    )
    pressure = TimeFunction(name="p", grid=grid, time_order=2, space_order=2 * HALO)
    courant, loss = (Function(name=name, grid=grid) for name in ("c", "loss"))
    points = np.meshgrid(*window, indexing="ij")
    inner_limits = (-ASIDE, ASIDE), (-MARGIN, ahead), (0, earth.axes[2][-1])
    into_sponge = sum(
        ((positions - positions.clip(*limits)) / border) ** 2
        for positions, limits in zip(points, inner_limits, strict=True)
    )

    step = SAMPLE / SUBSTEPS
    lead = ceil(1.2 / earth.frequency / SAMPLE)
    step_count = SUBSTEPS * (axis.size + lead)
    gun, cables = (
        SparseTimeFunction(name=name, grid=grid, npoint=count, nt=step_count)
        for name, count in (("gun", 1), ("cables", receiver_count))
    )
    phase = (np.pi * earth.frequency * (step * np.arange(step_count) - lead * SAMPLE)) ** 2
    gun.data[:, 0] = (1 - 2 * phase) * np.exp(-phase)
    tow = CELL * earth.free_surface
    gun.coordinates.data[:] = 0, 0, tow

    weights = _design_second_derivative()
    laplacian = sum(pressure.diff(axis, 2)(weights=weights) for axis in grid.dimensions)
    advanced = 2 * pressure - (1 - loss) * pressure.backward + courant * laplacian
    equations = [Eq(pressure.forward, advanced / (1 + loss))]
    if earth.free_surface:  # Above the surface, the pressure is the negative mirror image.
        now, (y, x, _) = grid.stepping_dim + 1, grid.dimensions
        equations += [
            Eq(pressure[now, y, x, -k], -pressure[now, y, x, k]) for k in range(1, HALO + 1)
        ]
        equations.append(Eq(pressure[now, y, x, 0], 0))
    operator = Operator(
        [*equations, gun.inject(pressure.forward, expr=gun), cables.interpolate(pressure)]
    )

    # Averaging the squared slowness over each cell keeps dipping beds from becoming staircases.
    squared_slowness = earth.smoothed(earth.velocity**-2.0, 0.4 * CELL)

    def shoot(source, receivers):
        origin = source.imag, source.real, 0
        indices = [
            (grid_points + shift) / earth.step
            for grid_points, shift in zip(points, origin, strict=True)
        ]
        velocity = map_coordinates(squared_slowness, indices, order=1, mode="nearest") ** -0.5
        courant.data[:] = (velocity * step) ** 2
        loss.data[:] = 9 * into_sponge * velocity * step / border
        offsets = receivers - source
        cables.coordinates.data[:] = np.c_[offsets.imag, offsets.real, 0 * offsets.real + tow]
        pressure.data_with_halo[:] = 0
        operator(time_M=step_count - 1)
        record = np.array(cables.data[::SUBSTEPS].T)
        length = 2 * record.shape[1]
        gain = np.interp(np.fft.rfftfreq(length, SAMPLE), BAND, [0, 1, 1, 0])
        filtered = np.fft.irfft(np.fft.rfft(record, length) * np.sin(np.pi / 2 * gain) ** 2)
        return remove_time_dispersion(filtered[:, lead : lead + axis.size])

    return shoot


def remove_time_dispersion(record):
    """Undo the error of the solver's time step in a `record` on (receiver, time).

    With the step dt, the solver gives at the angular frequency (2 / dt) arcsin(ω dt / 2) what the
    wave equation gives at ω. Uncorrected, the waves would be too fast by about half a per cent.
    """
    step = SAMPLE / SUBSTEPS
    sample_count = record.shape[1]
    omega = 2 * np.pi * np.fft.rfftfreq(2 * sample_count, SAMPLE)
    solver_omega = 2 / step * np.arcsin(omega * step / 2)
    transform = np.exp(-1j * np.outer(SAMPLE * np.arange(sample_count), solver_omega))
    return np.fft.irfft(record @ transform)[:, :sample_count]
