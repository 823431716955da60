"""Sizes that no real survey reaches. Input beyond one is refused before any large allocation."""

from dsva.errors import InputError

SAMPLES = 65_535
FOLD = 50_000
BINS = 200_000_000
NODES = 50_000_000
NODES_PER_AXIS = 2_000
PICKED = 1_000_000
TRIALS = 20_000
SLOWEST, FASTEST = 30, 30_000
SCANNED = (75.0, 7000.0)
"""Unless the user sets bounds: from shear waves in soil to basement, in m/s."""
YAML_BYTES = 1_000_000
YAML_DEPTH = 20
TEXT_BYTES = 500_000_000


def check(what: str, size: float, limit: int, remedy: str) -> None:
    if not size <= limit:
        raise InputError(f"{what}: {size:,.0f}, over the limit of {limit:,}. {remedy}")
