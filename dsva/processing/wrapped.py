"""Gathers that are changed as they are read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from dsva.survey.axes import Box, Survey
from dsva.survey.gathers import Gathers, Reader, Source
from dsva.velocity.nodes import near


@dataclass(frozen=True)
class Wrapped:
    """A `Source` whose gathers have been through `change(gathers, *arguments)`, on the worker that
    reads them. Of an argument on nodes, a worker is sent only the part that it needs."""

    inner: Source
    change: Callable[..., Gathers]
    arguments: tuple[Any, ...]

    @property
    def survey(self) -> Survey:
        return self.inner.survey

    def reader(self, box: Box, supergather: tuple[int, int] = (1, 1)) -> Reader:
        lines = self.survey.inline[box[0]], self.survey.crossline[box[1]]
        local = [_local(own, lines) for own in self.arguments]
        return partial(_read, self.inner.reader(box, supergather), self.change, local)


def _local(argument: Any, lines: tuple[Any, Any]) -> Any:
    if hasattr(argument, "near"):
        return argument.near(*lines)
    return near(argument, *lines) if hasattr(argument, "grid") else argument


def _read(inner: Reader, change: Callable[..., Gathers], arguments: list[Any]) -> Gathers:
    gathers = inner()
    return change(gathers, *arguments) if len(gathers) else gathers
