"""Velocity functions as a file has them, before their units are settled."""

import re
from dataclasses import dataclass, field

from dsva.formats.columns import Malformed
from dsva.velocity.rms_kernel import Doubles

_LABEL = re.compile(r"(v_rms|v_interval) in (m/s|ft/s) against (time|depth) in (s|ms|m|ft)\b")


@dataclass
class RawFile:
    """A file's functions in its own units, and what it says about them."""

    functions: list[tuple[tuple[float, ...], Doubles, Doubles]]
    """Location, axis and values. A location is (), (CDP,) or (inline, crossline)."""
    stated: dict[str, str] = field(default_factory=dict)
    """What the file or its format says of the keys of `VelocityFile`."""
    usual_units: str | None = None
    """The units to take where the magnitudes leave doubt."""


def label(quantity: str, units: str, domain: str, axis_units: str) -> str:
    """How dsva says, in a header or comment, what a file holds."""
    return f"{quantity} in {units} against {domain} in {axis_units}"


def read_label(text: str) -> dict[str, str]:
    """The keys of `VelocityFile` that a `label` in the text gives, if there is one."""
    if re.search(r"\beta(_interval)? in 1 against ", text):
        raise Malformed("it holds eta, which is no velocity")
    found = _LABEL.search(text.replace("v_vertical in", "v_interval in"))
    keys = "quantity", "units", "domain", "axis_units"
    return dict(zip(keys, found.groups(), strict=True)) if found else {}
