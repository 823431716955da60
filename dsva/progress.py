"""How a run tells its caller what it is doing."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

_Part = TypeVar("_Part")
_log = logging.getLogger("dsva")


class Progress:
    """Sends messages to the `dsva` logger and keeps the warnings. The terminal adds bars."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.seconds: dict[str, float] = {}

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[step] = round(time.perf_counter() - began, 3)

    def track(self, step: str, parts: Iterable[_Part], total: int) -> Iterator[_Part]:
        self.begin(step, total)
        for part in parts:
            yield part
            self.advance()

    def begin(self, step: str, total: int | None = None) -> None:
        """A step of `total` parts starts, and the one before it is over."""

    def advance(self, detail: str = "") -> None:
        """One part of the current step is done."""

    def note(self, message: str) -> None:
        _log.info("%s", message)

    def warn(self, message: str) -> None:
        """A guess or an oddity that the user should check; it also goes into the summary."""
        if message not in self.warnings:
            self.warnings.append(message)
            self._show_warning(message)

    def _show_warning(self, message: str) -> None:
        _log.warning("%s", message)


class Collected(Progress):
    """Keeps the warnings for the caller to show."""

    def _show_warning(self, message: str) -> None:
        pass
