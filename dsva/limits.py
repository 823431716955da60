"""Sizes that no real survey reaches. Input beyond one is refused before any large allocation."""

from dsva.errors import InputError

SAMPLES = 65_535
"""The most samples in a trace, which is what SEG-Y's 16-bit count holds."""
FOLD = 50_000
"""The most traces in one bin."""
BINS = 200_000_000
"""The most bins in a survey."""
NODES = 50_000_000
"""The most nodes in a model."""
NODES_PER_AXIS = 2_000
"""The most nodes along one axis of a model."""
PICKED = 1_000_000
"""The most gathers that are scanned for eta."""
TRIALS = 20_000
"""The most trial moveouts in a velocity spectrum."""
SLOWEST = 30
"""The lowest value in m/s that is accepted as a seismic velocity."""
FASTEST = 30_000
"""The highest value in m/s that is accepted as a seismic velocity."""
SCANNED = (75.0, 7000.0)
"""The velocities in m/s that are scanned unless the user sets bounds: from shear waves in soil to
basement."""
YAML_BYTES = 1_000_000
"""The largest settings file."""
YAML_DEPTH = 20
"""The most levels of nesting in a settings file."""
TEXT_BYTES = 500_000_000
"""The largest text file of picks or horizons."""


def check(what: str, size: float, limit: int, remedy: str) -> None:
    """Raise `InputError`, with the `remedy`, if `size` is over the `limit` or is NaN."""
    if not size <= limit:
        raise InputError(f"{what}: {size:,.0f}, over the limit of {limit:,}. {remedy}")
