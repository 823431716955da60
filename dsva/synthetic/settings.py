"""What a synthetic survey is like."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dsva.schema import Count, File, NonNegative, Number, Positive, Section, Whole


class ModelFile(Section):
    """A 2-D model of interval velocity in depth, as raw floats."""

    file: File
    """Little-endian 32-bit floats in m/s, depth fastest."""
    shape: tuple[Annotated[Count, Field(ge=2)], Annotated[Count, Field(ge=2)]]
    """[depths, distances]."""
    step: Positive
    """Between them, in m."""


class SyntheticSettings(Section):
    """The geometry, earth and noise of a synthetic survey."""

    inlines: Annotated[Count, Field(le=10_000)] = 1
    """1 makes a 2-D line."""
    crosslines: Annotated[Count, Field(le=100_000)] = 120
    """Bins along each inline."""
    bin_size: Annotated[Positive, Field(le=1000)] = 25.0
    """In m."""
    fold: Annotated[Count, Field(le=10_000)] = 48
    """Traces in a bin; their mean, if irregular."""
    max_offset: Annotated[Number, Field(ge=10, le=50_000)] = 3000.0
    """In m."""
    irregular: bool = False
    """Random fold, offsets and azimuths, and some empty bins."""
    duration: Annotated[Number, Field(ge=0.5, le=20)] = 3.5
    """In s."""
    sample_interval: Annotated[Number, Field(ge=0.0005, le=0.016)] = 0.004
    """In s."""
    frequency: Annotated[Number, Field(ge=2, le=500)] = 25.0
    """Peak of the Ricker wavelet, in Hz."""
    arrivals: Literal["hyperbolic", "ray"] = "hyperbolic"
    """Exact hyperbolae, or rays through the layers under each bin."""
    eta: Annotated[Number, Field(ge=0, le=0.5)] = 0.0
    """The greatest interval eta, in layers 0.4 s thick. It needs `arrivals: ray`."""
    delta: Annotated[Number, Field(ge=-0.2, le=0.3)] = 0.0
    """Thomsen's delta, for rays. The true velocities are NMO velocities."""
    lens: Annotated[Number, Field(ge=-0.5, le=0.5)] = 0.0
    """Relative change of interval velocity at the centre of a buried lens."""
    signal_to_noise: Positive | None = 4.0
    """RMS of the primaries over RMS of noise in the same band; `null` for no noise."""
    multiples: NonNegative = 0.0
    """RMS of surface multiples over RMS of the primaries."""
    multiple_slowdown: Annotated[Number, Field(gt=0, le=0.5)] | None = None
    """Put the multiples at random times, this fraction slower than the primaries. Default: each
    primary's own surface multiple."""
    model: ModelFile | None = None
    """Shoot a line over this 2-D model by finite differences, in place of the layers: `{file: ...,
    shape: [depths, distances], step: m}`, of little-endian floats with depth fastest. Shots and
    receivers are two bins apart. The model sets the bins and `max_offset` the fold."""
    seed: Annotated[Whole, Field(ge=0)] = 0
    """Chooses the reflectors, the velocity's undulation and the noise."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.eta or self.delta) and self.arrivals != "ray":
            raise ValueError("hyperbolae have no anisotropy; set arrivals to ray")
        layered = {"inlines", "crosslines", "fold", "irregular", "arrivals", "lens", "multiples"}
        if self.model and (given := layered & self.model_dump(exclude_defaults=True).keys()):
            raise ValueError(f"a model has no use for {', '.join(sorted(given))}; leave that out")
        return self
