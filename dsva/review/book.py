"""The user's picks and accepted places. Every change is saved at once, and whole."""

import json
from dataclasses import dataclass, field
from pathlib import Path

from dsva.errors import InputError
from dsva.formats.names import ACCEPTED, PICKS
from dsva.formats.outputs import SIGNATURE, check_replaceable, new_text
from dsva.storage import exists, read_bytes

Bin = tuple[int, int]
"""An inline and a crossline number."""
Picks = tuple[tuple[float, float], ...]
"""Two-way time in s and RMS velocity in m/s, ascending in time."""

_HEAD = f"# {SIGNATURE}; in s and m/s", "inline,crossline,time,v_rms"


@dataclass(frozen=True)
class Place:
    """What the user has done at one bin."""

    picks: Picks = ()
    accepted: bool = False


@dataclass
class Book:
    """The files are read again before each change, as another page may have made one."""

    folder: Path
    first: dict[Bin, Picks] = field(default_factory=dict)
    """The run's own picks, which stand until there is a file."""
    places: dict[Bin, Place] = field(init=False)
    _undone: list[tuple[Bin, Place]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._load()

    @property
    def path(self) -> Path:
        return self.folder / PICKS

    def __getitem__(self, at: Bin) -> Place:
        return self.places.get(at, Place())

    def put(self, at: Bin, place: Place) -> None:
        """Change one bin, so that `undo` can take it back."""
        self._load()
        if place != (before := self[at]):
            self._save(at, place)
            self._undone.append((at, before))

    def undo(self) -> Bin | None:
        """Take back the latest change. Returns where it was."""
        if not self._undone:
            return None
        self._load()
        self._save(*self._undone[-1])
        return self._undone.pop()[0]

    def _save(self, at: Bin, place: Place) -> None:
        places = dict(sorted((self.places | {at: place}).items()))
        if place.picks != self[at].picks:
            rows = ((*where, *pick) for where, own in places.items() for pick in own.picks)
            with new_text(self.path) as file:
                lines = (*_HEAD, *("{},{},{:.10g},{:.10g}".format(*row) for row in rows))
                file.writelines(line + "\n" for line in lines)
        if place.accepted != self[at].accepted:
            accepted = [where for where, own in places.items() if own.accepted]
            with new_text(self.folder / ACCEPTED) as file:
                json.dump({"about": SIGNATURE, "format_version": 1, "accepted": accepted}, file)
        self.places = places

    def _load(self) -> None:
        picks, accepted, path = dict(self.first), set[Bin](), self.path
        try:
            check_replaceable(path)
            if exists(path):
                picks = _parsed(read_bytes(path).decode())
            check_replaceable(path := self.folder / ACCEPTED)
            if exists(path):
                accepted = {(int(a), int(b)) for a, b in json.loads(read_bytes(path))["accepted"]}
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} was changed by hand, and the page would lose that. Mend or move it."
            ) from None
        self.places = {at: Place(picks.get(at, ()), at in accepted) for at in {*picks, *accepted}}


def _parsed(text: str) -> dict[Bin, Picks]:
    lines, found = [line.strip() for line in text.splitlines() if line.strip()], dict[Bin, Picks]()
    if tuple(lines[:2]) != _HEAD:
        raise ValueError(lines[:2])
    for inline, crossline, time, v_rms in (line.split(",") for line in lines[2:]):
        if not (0 <= float(time) < 1e4 and 0 < float(v_rms) < 1e5):
            raise ValueError(time, v_rms)
        at = int(inline), int(crossline)
        found[at] = tuple(sorted((*found.get(at, ()), (float(time), float(v_rms)))))
    return found
