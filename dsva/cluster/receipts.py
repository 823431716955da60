"""A large output that workers write in parts, and that resumes where it was stopped."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from dsva import codec, places
from dsva.cluster.executor import Executor
from dsva.errors import writing
from dsva.progress import Progress
from dsva.survey.axes import Box


class Receipts:
    """Each task saves its result when its part is written. They wait in an unfinished store or
    a scratch folder, under the names that a store's files have."""

    def __init__(self, parent: Path, valid: bool = True) -> None:
        """Any that are there are dropped unless they are `valid`."""
        self._folder = parent / "dsva_receipts"
        if not valid:
            places.remove(self._folder)
        self._found = places.listing(self._folder)

    def left(self, boxes: list[Box]) -> float:
        """The fraction of these parts that are still to be written."""
        return sum(_name(box) not in self._found for box in boxes) / len(boxes)

    def run(
        self,
        executor: Executor,
        task: Callable[..., Any],
        boxes: list[Box],
        arguments: Callable[[Box], tuple],
        title: str,
        progress: Progress,
    ) -> list[Any]:
        """What `task(*arguments(box))` returns for each part. The receipts are then removed."""
        if (left := self.left(boxes)) < 1:
            progress.note(f"{title}: {1 - left:.0%} is kept from the last run.")
        calls = ((self._folder / _name(box), *arguments(box)) for box in boxes)
        results = executor.stream(partial(_once, task), calls, task.__name__)
        found = list(progress.track(title, results, len(boxes)))
        places.remove(self._folder)
        return found


def _name(box: Box) -> str:
    return "c.{0.start}.{0.stop}.{1.start}.{1.stop}".format(*box)


def _once(task: Callable[..., Any], receipt: Path, *arguments: Any) -> Any:
    if not (kept := codec.load(receipt)):
        with writing(receipt.parent.parent):
            codec.save(receipt, kept := [task(*arguments)])
    return kept[0]
