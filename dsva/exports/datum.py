"""The datum in the headers of exported files."""

from dsva.processing.statics import Datum
from dsva.survey.units import METRES, SYMBOL, Length


def named(datum: Datum | None, units: Length) -> str:
    """The words with which an export names its datum."""
    if datum is None:
        return "Datum: that of the input"
    metres, unit = METRES[units], SYMBOL[units]
    velocity = f"replacement velocity {datum.velocity / metres:.0f} {unit}/s"
    if datum.final:
        return f"Datum: flat at {datum.elevation / metres:.6g} {unit}; {velocity}"
    low, high = datum.floating.min() / metres, datum.floating.max() / metres
    return f"Datum: floating, {low:.1f} to {high:.1f} {unit}; {velocity}"
