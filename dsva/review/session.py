"""What all open review pages share: the run, the user's picks, and the run to compare with."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dsva.errors import InputError
from dsva.formats.file_names import REVIEW_PICKS_FILE, SUMMARY_FILE, VELOCITY_STORE
from dsva.formats.outputs import change_stamp
from dsva.review.finished_run import BinIndex, FinishedRun
from dsva.review.picks import BinNumbers, BinReview, Picks, PickStore
from dsva.review.rerun_job import RerunJob
from dsva.survey.axes import line_number_step
from dsva.workflow.rerun_record import describe_stale_rerun, original_and_rerun_folders
from dsva.workflow.review_state import v_rms_as_picks

_NEARBY_BINS = 2
"""Number of other bins whose picks are drawn for reference. On a line, these are usually the
neighbours on the two sides. More would crowd the spectrum."""


class ReviewSession:
    """The run under review, with the user's picks and the run to compare it with.

    `dsva rerun` repeats a run with the user's picks, in a second folder. Either folder may be
    reviewed, and the run in the other folder is then the comparison run. The picks are always kept
    in the folder of the original run.
    """

    def __init__(self, folder: Path) -> None:
        self.run = FinishedRun(folder)
        self.original_folder, rerun_folder = original_and_rerun_folders(folder)
        self._rerun_folder = rerun_folder
        is_rerun = self.original_folder != folder
        self._velocity_stamp = self._read_velocity_stamp()

        self.comparison_name = "Old run" if is_rerun else "New run"
        self._comparison_folder = self.original_folder if is_rerun else rerun_folder
        self._comparison_stamp = ""
        self._comparison_run: FinishedRun | None = None

        self.rerun_job = RerunJob(self.run)
        # Each entry holds a bin, its review after the undo, and its review before the undo.
        self._undone_edits: list[tuple[BinNumbers, BinReview, BinReview]] = []

        # The review starts from the run's picks.file. If it cannot, the user is told why.
        self._input_picks_problem = ""
        initial_picks = {}
        if not is_rerun:
            try:
                initial_picks = self.run.input_picks()
            except InputError as error:
                self._input_picks_problem = str(error)
        self.pick_store = PickStore(
            self.original_folder, initial_picks, self._read_newest_result, self.run.units.name
        )
        if self.pick_store.is_from_earlier_run:
            self._input_picks_problem = (
                f"{REVIEW_PICKS_FILE} is from an earlier run. Move it away to start from the picks "
                "of picks.file."
            )

    def _read_newest_result(self, bin_numbers: BinNumbers) -> Picks:
        """Return the RMS velocity at a bin, from the rerun if the page shows one."""
        rerun = self.comparison_run() if self.run.folder == self.original_folder else None
        return v_rms_as_picks((rerun or self.run).results.fields, bin_numbers)

    def _read_velocity_stamp(self) -> str:
        """Return a text that changes whenever the run's velocity store is written again."""
        return change_stamp(self.run.folder / VELOCITY_STORE / "zarr.json")

    def warning_text(self) -> str:
        """Return the most important warning that the user should read before picking, or "".

        The run may have been overwritten since the review began, its stack may belong to another
        run, the picks that it was given may be missing from the page, or a rerun may be out of
        date.
        """
        if self._read_velocity_stamp() != self._velocity_stamp:
            return "This run has been made again. Start dsva review again to see it."
        if self.run.outdated_stack_message:
            return self.run.outdated_stack_message
        if self._input_picks_problem:
            return (
                "The picks of this run's picks.file are not shown, and a rerun will not use them. "
                f"{self._input_picks_problem}"
            )
        return describe_stale_rerun(self._rerun_folder) or ""

    def comparison_run(self) -> FinishedRun | None:
        """Return the run to compare with: the rerun of an original run, or the original of a rerun.

        The result is None until that run has finished, if it covers other bins, and if it is a
        rerun that is out of date. The same object is returned until the run's summary changes on
        the disk.
        """
        if describe_stale_rerun(self._comparison_folder):
            return None
        stamp = change_stamp(self._comparison_folder / SUMMARY_FILE)
        if stamp != self._comparison_stamp or self._comparison_run is None:
            self._comparison_stamp = stamp
            self._comparison_run = None
            with suppress(InputError):  # the run is missing or has not finished
                other_run = FinishedRun(self._comparison_folder)
                if all(map(np.array_equal, other_run.line_numbers, self.run.line_numbers)):
                    self._comparison_run = other_run
        return self._comparison_run

    def unaccepted_bins(self) -> list[BinIndex]:
        """Return the least certain bins that the user has not yet accepted, the worst first."""
        return [
            bin_index
            for bin_index in self.run.worst_bins
            if not self.pick_store[self.run.bin_numbers(bin_index)].accepted
        ]

    def old_and_new_run(self, comparison_run: FinishedRun) -> tuple[FinishedRun, FinishedRun]:
        """Put the run under review and its `comparison_run` in order: the original comes first."""
        if self.original_folder == self.run.folder:
            return self.run, comparison_run
        return comparison_run, self.run

    def nearby_picks(self, bin_index: BinIndex) -> list[Picks]:
        """Return the picks of the few other picked bins that are nearest to a (row, column)."""
        run = self.run
        picks_by_bin = {
            numbers: review.picks
            for numbers, review in self.pick_store.reviews.items()
            if review.picks and numbers != run.bin_numbers(bin_index)
        }
        line_steps = [line_number_step(numbers) for numbers in run.line_numbers]
        separation = np.reshape(list(picks_by_bin), (-1, 2)) - run.bin_numbers(bin_index)
        distance = np.linalg.norm(separation / line_steps * run.survey.bin_size, axis=1)
        all_picks = list(picks_by_bin.values())
        return [all_picks[index] for index in np.argsort(distance)[:_NEARBY_BINS]]

    def edit(self, bin_numbers: BinNumbers, **changes: Any) -> None:
        """Save new `picks` or a new `accepted` flag at an (inline, crossline)."""
        previous_review = self.pick_store[bin_numbers]
        self.pick_store.update_review(bin_numbers, **changes)
        if self.pick_store[bin_numbers] != previous_review:
            self._undone_edits.clear()

    def undo(self) -> BinNumbers | None:
        """Undo the latest edit, and return its (inline, crossline), or None if there is no edit."""
        self.pick_store.load()
        edited_reviews = dict(self.pick_store.reviews)
        bin_numbers = self.pick_store.undo()
        if bin_numbers:
            edited_review = edited_reviews.get(bin_numbers, BinReview())
            self._undone_edits.append((bin_numbers, self.pick_store[bin_numbers], edited_review))
        return bin_numbers

    def redo(self) -> BinNumbers | None:
        """Repeat the edit that was last undone, and return its (inline, crossline), or None.

        `InputError` is raised if that bin has since been changed from elsewhere.
        """
        if not self._undone_edits:
            return None
        self.pick_store.load()
        bin_numbers, undone_review, edited_review = self._undone_edits.pop()
        if self.pick_store[bin_numbers] != undone_review:
            raise InputError(
                f"The edit is not redone, because its picks in {REVIEW_PICKS_FILE} have changed."
            )
        self.pick_store.set_review(bin_numbers, edited_review)
        return bin_numbers
