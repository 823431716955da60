"""The `depth` section of the settings."""

from typing import Literal

from dsva.schema import NonNegative, Positive, SeismicVelocity, SettingsSection


class DepthSettings(SettingsSection):
    """The depth axis, the water layer and the bin size, for the methods that work in depth."""

    max: Positive | None = None
    """The depth of the bottom of the model, in m. Default: the depth that the starting model gives
    to the end of the record."""
    step: Positive | None = None
    """The distance between depth samples, in m. Default: a round number that is at most a fifth of
    the shortest wavelength."""
    water_depth: NonNegative | Literal["auto", "start"] = "auto"
    """The depth in m down to which the model is fixed at the water velocity. `auto` uses the picked
    sea floor of a marine survey. `start` fixes the starting model down to the depth at which it is
    2% faster than water."""
    water_velocity: SeismicVelocity | None = None
    """The velocity of the water, in m/s. Default: the velocity of any water layer in a starting
    model in depth, or else the velocity measured from the sea-floor reflection, or else 1,500."""
    bin_size: tuple[Positive, Positive] | None = None
    """The size of a bin in m, as [distance between inlines, distance between crosslines or CDPs].
    Default: from the coordinates."""
