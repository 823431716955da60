"""SU parameter lists, and the card formats HANDVEL, VFUNC and VELF."""

import re
from collections.abc import Iterator

import numpy as np

from dsva.formats.columns import Malformed, number
from dsva.formats.picks.raw import RawFile, read_label
from dsva.velocity.rms_kernel import Doubles

_COMMENT = ("#", "*", "!")


def is_su(text: str) -> bool:
    """Whether the text has a `vnmo=` list, as a parameter file for `sunmo` does."""
    return re.search(r"\bvnmo\s*=", text) is not None


def card_tag(text: str) -> str | None:
    """The first of HANDVEL, VFUNC and VELF that starts a line, or None."""
    found = re.search(r"(?im)^[ \t]*\*?(HANDVEL|VFUNC|VELF)(?=[\s\d-])", text)
    return found.group(1).upper() if found else None


def read_su(text: str) -> RawFile:
    """The functions in the `cdp=`, `tnmo=` and `vnmo=` lists."""
    lists: dict[str, list[list[float]]] = {"cdp": [], "tnmo": [], "vnmo": []}
    current: list[float] | None = None
    for at, line in enumerate(text.split("\n"), 1):
        line = re.sub(r"\s*=\s*", "=", re.sub(r"[\\\"']", " ", line.partition("#")[0]))
        for word in line.split():
            if "=" in word:
                key, _, word = word.partition("=")
                current = [] if key in lists else None
                if current is not None:
                    lists[key].append(current)
            elif word[0] not in "0123456789+-.,":
                current = None
            if current is not None:
                values = word.split(";") if ";" in word[:-1] else re.split("[,;]", word)
                current += [number(value, at) for value in values if value]
    cdps, speeds = [cdp for part in lists["cdp"] for cdp in part], lists["vnmo"]
    times = lists["tnmo"] or [[0.0]] * len(speeds)
    if len(times) != len(speeds) or max(len(cdps), 1) != len(speeds):
        raise Malformed(
            f"it has {len(cdps)} CDPs, {len(lists['tnmo'])} tnmo lists and {len(speeds)} vnmo lists"
        )
    places: list[tuple[float, ...]] = [(cdp,) for cdp in cdps] or [()]
    functions = list(zip(places, map(np.array, times), map(np.array, speeds), strict=True))
    return RawFile(functions, {"quantity": "v_rms"} | read_label(text))


def read_cards(text: str, tag: str) -> RawFile:
    """The functions on cards of the format `tag`."""
    functions: list[tuple[tuple[float, ...], list[float]]] = []
    for at, line in enumerate(text.split("\n"), 1):
        head = re.match(rf"[ \t]*\*?{tag}", line, re.IGNORECASE)
        if tag == "VELF":
            place, values = _velf_card(line, at) if head else ([], [])
        elif head:
            place, values = _fields(line[head.end() :], at)[: 2 if tag == "VFUNC" else 1], []
            if not place:
                raise Malformed(f"line {at}: {tag} has no location")
        else:
            data = functions and line.strip() and not line.strip().startswith((*_COMMENT, "END"))
            place, values = [], _fields(line, at) if data else []
        if place and (not functions or functions[-1][0] != tuple(place)):
            functions.append((tuple(place), []))
        if len(values) % 2 or (values and not functions):
            raise Malformed(f"line {at} does not hold pairs of time and velocity at a location")
        if values:
            functions[-1][1].extend(values)
    arrays = [(place, np.array(pairs[::2]), np.array(pairs[1::2])) for place, pairs in functions]
    return RawFile(arrays, {"quantity": "v_rms"} | read_label(text))


def _fields(line: str, at: int) -> list[float]:
    """The numbers on a line: parted by blanks, or in columns of eight where they touch."""
    found = line.replace(";", " ").split()
    if any(len(word) > 8 for word in found) and "\t" not in line and len(found) % 2:
        found = [line[k : k + 8].strip() for k in range(0, len(line.rstrip()), 8)]
    return [number(word, at) for word in found if word]


def _velf_card(line: str, at: int) -> tuple[list[float], list[float]]:
    """A VELF card's CDP, if it has one, and its alternating times and velocities."""
    body = line[20:70].rstrip()
    if "\t" in line or len(body) % 5 or line[15:20].strip():  # typed freely, not in columns
        values = [number(word, at) for word in line.strip()[4:].split()]
        return values[: len(values) % 2], values[len(values) % 2 :]
    cells = (body[k : k + 5].strip() for k in range(0, len(body), 5))
    return [number(word, at) for word in line[4:15].split()[:1]], [number(c, at) for c in cells]


def su_lines(cdp: list[int], axis: Doubles, values: Iterator[Doubles]) -> Iterator[str]:
    """The lines of a parameter file for `sunmo`, with one function of `values` for each CDP."""
    yield "cdp=" + ",".join(map(str, cdp))
    times = "tnmo=" + ",".join(f"{time:.7g}" for time in axis)
    for function in values:
        yield times
        yield "vnmo=" + ",".join(f"{value:.2f}" for value in function)


def card_lines(tag: str, place: tuple[int, ...], axis: Doubles, values: Doubles) -> Iterator[str]:
    """The cards of one function. `axis` is in whole ms or units of depth."""
    pairs = np.stack([axis, values], axis=1).round().astype(int).ravel()
    width, count = (5, 10) if tag == "VELF" else (7, 8)
    if max(map(len, map(str, pairs))) > width or max(map(len, map(str, place))) > 8:
        raise Malformed(f"its numbers are too long for the columns of {tag}")
    if tag != "VELF":
        yield "".join(f"{word:<8}" for word in (tag, *place)).rstrip()
    for first in range(0, len(pairs), count):
        card = pairs[first : first + count]
        if tag == "VELF":
            yield f"VELF {'' if first else place[0]:>10}     " + "".join(f"{n:5d}" for n in card)
        else:
            yield "".join(f"{n:<8d}" for n in card).rstrip()
