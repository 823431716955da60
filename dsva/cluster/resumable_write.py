"""Let the workers write a large output in parts, so that a stopped run can resume the writing."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from dsva import checkpoint_files, filesystem
from dsva.cluster.executor import Executor
from dsva.errors import explain_write_errors
from dsva.progress import Progress
from dsva.survey.axes import Box


class ResumableWrite:
    """Writes an output in parts, one for each rectangle of bins, and skips the finished parts.

    When a task has written its part, it saves a receipt: a small file with the task's return value.
    A resumed run does not write a part again if the part has a receipt.
    """

    def __init__(self, parent: Path, valid: bool = True) -> None:
        """Look for the receipts of parts that an earlier run has written.

        The receipts are kept in a folder inside `parent`, which is an unfinished store or a scratch
        folder. Pass `valid=False` if the earlier output cannot be used. Its receipts are then
        deleted, so that every part is written again.
        """
        self._receipt_folder = parent / "dsva_receipts"
        if not valid:
            filesystem.remove(self._receipt_folder)
        self._earlier_receipts = filesystem.list_files(self._receipt_folder)

    def fraction_remaining(self, boxes: list[Box]) -> float:
        """Return the fraction of these rectangles of bins that no earlier run has written."""
        unwritten_count = sum(_receipt_name(box) not in self._earlier_receipts for box in boxes)
        return unwritten_count / len(boxes)

    def write_parts(
        self,
        executor: Executor,
        task: Callable[..., Any],
        boxes: list[Box],
        arguments: Callable[[Box], tuple],
        title: str,
        progress: Progress,
    ) -> list[Any]:
        """Write each part of an output on the workers, and return the task's result for each part.

        The part for a rectangle of bins in `boxes` is written by calling `task(*arguments(box))`.
        If an earlier run has written a part, the result is read from that part's receipt file
        instead. The receipts are deleted at the end. The progress is shown under the `title`.
        """
        fraction_remaining = self.fraction_remaining(boxes)
        if fraction_remaining < 1:
            progress.note(f"{title}: {1 - fraction_remaining:.0%} is kept from the last run.")
        calls = ((self._receipt_folder / _receipt_name(box), *arguments(box)) for box in boxes)
        result_stream = executor.stream(
            partial(_write_part_once, task), calls, name=task.__name__, writes_files=True
        )
        results = list(progress.track(title, result_stream, len(boxes)))
        filesystem.remove(self._receipt_folder)
        return results


def _receipt_name(box: Box) -> str:
    """Return the name of the file which records that a rectangle of bins has been written.

    The name has the same form as the names of a Zarr store's data files, because the file may be
    kept inside an unfinished store.
    """
    rows, columns = box
    return f"c.{rows.start}.{rows.stop}.{columns.start}.{columns.stop}"


def _write_part_once(task: Callable[..., Any], receipt: Path, *arguments: Any) -> Any:
    """Return `task(*arguments)`, but call the task only if the `receipt` file has no saved result.

    After a call, the result is saved in the receipt. It is saved inside a list, so that a result of
    None can be told from a receipt that is missing or damaged.
    """
    saved = checkpoint_files.load_checkpoint(receipt)
    if not saved:
        output_folder = receipt.parent.parent
        with explain_write_errors(output_folder):
            saved = [task(*arguments)]
            checkpoint_files.save_checkpoint(receipt, saved)
    return saved[0]
