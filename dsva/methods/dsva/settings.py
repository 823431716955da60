"""The `dsva` section of the settings."""

from typing import Annotated, Literal

from pydantic import Field

from dsva.schema import Count, Positive, Section


class Stage(Section):
    low_pass: Positive | None = None
    """Highest frequency in Hz. Default: the whole band."""
    pairs: Count | Literal["all"] = "all"
    """Compare each trace with this many neighbours in offset."""
    avo: bool = False
    """With all pairs: allow for amplitudes that change or reverse with offset."""


class DsvaSettings(Section):
    objective: Literal["widening", "adjacent"] = "widening"
    """`widening` goes from near neighbours to all pairs of traces; `adjacent` keeps to the
    neighbours, as Verm and Symes do. It has no effect where `stages` is given."""
    stages: Annotated[list[Stage], Field(min_length=1)] | None = None
    """[{low_pass: Hz, pairs: number or all}, ...], run in order. Default: from the band and the
    fold."""
    max_iterations: Count = 60
    """Limit for each stage."""
