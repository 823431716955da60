"""The `picks` section of the settings."""

from typing import Annotated

from pydantic import Field

from dsva.formats.settings import VelocityFile
from dsva.schema import Number, Positive


class PicksSettings(VelocityFile):
    """A file of RMS velocity picks, and how strongly they overrule the data."""

    weight: Annotated[Number, Field(gt=0, le=1e9)] = 100.0
    """Of your picks, where the data's own answer has 1."""
    radius: Positive | None = None
    """A pick's effect fades to nothing over this many m. Default: a quarter of the largest
    offset, and further where neighbours chose the same wrong events. It is at least 1.5 lateral
    nodes."""
