"""Find the functions of a velocity file that belong to other 2-D lines than the one in hand.

A run on several 2-D lines analyses each line separately, but gives the same file to all of them.
"""

import numpy as np

from dsva.array_types import BoolArray, FloatArray
from dsva.formats.velocity_files.locate import (
    candidate_placements,
    has_coordinates,
    score_placement,
)
from dsva.survey.axes import Survey


def find_functions_of_other_lines(
    numbers: dict[str, FloatArray], count: int, survey: Survey, xy_units: str | None
) -> BoolArray:
    """Return which of a file's `count` functions belong to other lines than `survey`.

    `numbers` holds the location numbers of the functions, by role. `xy_units` is the unit of any
    coordinates, if the file states it. A function belongs to another line if it has the number of
    that line. Without such a number, it belongs to another line if it lies on that line and not on
    the line of `survey`.
    """
    if survey.all_lines is None or not numbers:
        return np.zeros(count, bool)
    line_by_number = survey.all_lines.by_number

    # If two or more location numbers have no names, the first is usually the line.
    first_name = next(iter(numbers))
    is_unnamed_pair = len(numbers) > 1 and first_name.startswith(("number", "column"))
    file_lines = numbers.get("inline", numbers[first_name] if is_unnamed_pair else None)
    if file_lines is not None and np.isin(file_lines, list(line_by_number)).any():
        return file_lines != survey.inline[0]

    other_lines = [line for number, line in line_by_number.items() if number != survey.inline[0]]
    lines = [survey, *other_lines]
    # Interpret the numbers in the one way that suits all the lines best. Coordinates come first,
    # because the lines may share their CDP numbers.
    if "x" in numbers and all(map(has_coordinates, lines)):
        numbers = {name: numbers[name] for name in ("x", "y") if name in numbers}
    scores: dict[str, int] = {}
    is_on_line: dict[str, BoolArray] = {}
    for index, line in enumerate(lines):
        for placement in candidate_placements(numbers, line, xy_units):
            way = placement.description
            scores[way] = scores.get(way, 0) + score_placement(placement, line)[0]
            on_lines = is_on_line.setdefault(way, np.zeros((len(lines), count), bool))
            on_lines[index] |= placement.bins_outside(line) == 0
    if not scores:
        return np.zeros(count, bool)
    on_lines = is_on_line[max(scores, key=scores.__getitem__)]
    return on_lines[1:].any(axis=0) & ~on_lines[0]
