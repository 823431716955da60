"""The `conditioning` section of the settings."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from dsva.schema import Count, NonNegative, Number, Positive, Section, Table


class ConditioningSettings(Section):
    band: tuple[NonNegative, Positive] | None = None
    """Pass band [low, high] in Hz; it tapers to zero at low / 2 and 1.3 high. Default: where the
    corrected gathers are coherent."""
    agc: NonNegative | None = None
    """Length of the gain window in s; 0 only balances whole traces. Default: 12 periods."""
    stretch: Annotated[Number, Field(gt=1, le=100)] = 1.5
    """Mute where recorded time exceeds this many times zero-offset time."""
    top_mute: Table | None = None
    """[[offset in m, time in s], ...]: mute recorded times before this line."""
    inner_mute: Table | None = None
    """[[offset in m, time in s], ...]: mute recorded times after this line, up to its last
    offset."""
    supergather: tuple[Count, Count] | None = None
    """[inlines, crosslines] merged into one gather for the analysis. Default: enough for a fold
    of 12 where fold is under 8."""

    @model_validator(mode="after")
    def _band_ascends(self) -> Self:
        if self.band and self.band[0] >= self.band[1]:
            raise ValueError(f"band {list(self.band)} must be [low, high], with low below high")
        return self
