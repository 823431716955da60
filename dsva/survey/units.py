"""Units of length that files come in."""

from typing import Literal

Length = Literal["metres", "feet"]
METRES: dict[Length, float] = {"metres": 1.0, "feet": 0.3048}
