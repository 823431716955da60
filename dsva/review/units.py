"""The unit of length in which the review page shows offsets, depths and velocities."""

import re
from dataclasses import dataclass
from typing import Any

from dsva.survey.units import LENGTH_SYMBOL, METRES_PER_UNIT, LengthName

_NUMBER = r"[-+]?\d+(?:,\d{3})*(?:\.\d+)?"
"""A regular expression for a number in a message, which may have commas between its thousands."""
_METRIC_QUANTITY = re.compile(rf"(?<![\w.,/-])((?:{_NUMBER} to )?{_NUMBER}) m(/s)?(?![\w/]|\.\w)")
"""Matches a length in m, a velocity in m/s, or a range of either such as "1500 to 1800 m/s"."""


@dataclass(frozen=True)
class DisplayUnits:
    """Converts between the m and m/s in which dsva computes, and the unit on the screen."""

    name: LengthName

    @property
    def length(self) -> str:
        """The symbol of the unit of length: "m" or "ft"."""
        return LENGTH_SYMBOL[self.name]

    @property
    def velocity(self) -> str:
        """The symbol of the unit of velocity: "m/s" or "ft/s"."""
        return f"{self.length}/s"

    def from_metres(self, values: Any) -> Any:
        """Convert lengths in m, or velocities in m/s, to the unit on the screen. None is kept."""
        return None if values is None else values / METRES_PER_UNIT[self.name]

    def to_metres(self, values: Any) -> Any:
        """Convert lengths or velocities from the unit on the screen to m or m/s."""
        return values * METRES_PER_UNIT[self.name]

    def round_on_screen(self, v_rms: float, decimals: int) -> float:
        """Return the velocity in m/s nearest to `v_rms` that has few `decimals` on the screen."""
        return float(self.to_metres(round(self.from_metres(v_rms), decimals)))

    def convert_message(self, message: str) -> str:
        """Give the lengths and velocities in a `message` of the run in the unit on the screen.

        Each metric value follows in brackets, because a message may advise the user to change a
        setting such as `bounds.min`, which is in m/s.

        >>> DisplayUnits("feet").convert_message("It could be 1524 to 3048 m/s.")
        'It could be 5000 to 10000 ft/s [1524 to 3048 m/s].'
        """
        if self.name == "metres":
            return message

        def convert_number(number: re.Match[str]) -> str:
            """Convert one number, and keep its count of decimals."""
            decimals = len(number[0].partition(".")[2])
            return f"{self.from_metres(float(number[0].replace(',', ''))):.{decimals}f}"

        def convert_quantity(quantity: re.Match[str]) -> str:
            """Convert one number or range with its unit."""
            numbers = re.sub(_NUMBER, convert_number, quantity[1])
            return f"{numbers} {self.velocity if quantity[2] else self.length} [{quantity[0]}]"

        return _METRIC_QUANTITY.sub(convert_quantity, message)
