"""Keep the user's picks, and the list of bins that the user has accepted, in the run's folder.

The picks are in a CSV file, and the accepted bins in a JSON file. Every edit is saved at once, by
writing the whole file again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from dsva.checkpoints import fingerprint
from dsva.formats.file_names import REVIEW_PICKS_FILE
from dsva.formats.velocity_files.review_picks import (
    BinNumbers,
    Picks,
    read_review_picks,
    write_review_picks,
)
from dsva.storage import exists
from dsva.survey.units import LengthName
from dsva.workflow.review_state import ReviewState

__all__ = ["BinNumbers", "BinReview", "PickStore", "Picks"]


@dataclass(frozen=True)
class BinReview:
    """What the user has done at one bin."""

    picks: Picks = ()
    accepted: bool = False
    """Whether the user has checked the bin, so that it leaves the list of bins to visit."""


class _Edit(NamedTuple):
    """One change that the user made on the page, at one (inline, crossline)."""

    bin_numbers: BinNumbers
    before: BinReview
    after: BinReview

    def taken_back_from(self, review: BinReview) -> BinReview:
        """Return the bin's present `review` without this edit, but with every other change.

        The picks file may have been changed in a spreadsheet since the edit. So only the picks that
        the edit added are removed, and the picks that it removed come back where a time is free.
        """
        added = set(self.after.picks) - set(self.before.picks)
        removed = set(self.before.picks) - set(self.after.picks)
        v_rms_by_time = dict(removed) | dict(set(review.picks) - added)
        changed_acceptance = self.before.accepted != self.after.accepted
        accepted = self.before.accepted if changed_acceptance else review.accepted
        return BinReview(tuple(sorted(v_rms_by_time.items())), accepted)


@dataclass
class PickStore:
    """The user's picks and accepted bins for one run, which are saved in the run's `folder`.

    The files are read again before each edit, because another page or a text editor may have
    changed them.
    """

    folder: Path
    initial_picks: dict[BinNumbers, Picks] = field(default_factory=dict)
    """The picks from the run's `picks.file`. They are used until the review has a picks file."""
    read_result: Callable[[BinNumbers], Picks] = lambda _: ()
    """Gives the RMS velocity that the user accepts at a bin. A rerun keeps that velocity."""
    units: LengthName = "metres"
    """The unit of length in which the picks file is written. In memory, velocities are in m/s."""
    reviews: dict[BinNumbers, BinReview] = field(init=False)
    """The picks and the accepted flag of each bin, as they were last read or saved."""
    _state: ReviewState = field(init=False)
    _undo_stack: list[_Edit] = field(default_factory=list)
    """The edits that can be undone, with the latest last."""

    def __post_init__(self) -> None:
        self.load()

    @property
    def path(self) -> Path:
        """The path of the CSV file that holds the picks."""
        return self.folder / REVIEW_PICKS_FILE

    def __getitem__(self, bin_numbers: BinNumbers) -> BinReview:
        """Return the review at an (inline, crossline). It is empty if the bin is untouched."""
        return self.reviews.get(bin_numbers, BinReview())

    @property
    def is_from_earlier_run(self) -> bool:
        """Whether the saved picks file was started without the picks that this run was given.

        That happens if the folder was reviewed, and then run again with another `picks.file`.
        """
        return (
            bool(self.initial_picks)
            and exists(self.path)
            and self._state.began_with != fingerprint(self.initial_picks)
        )

    def set_review(self, bin_numbers: BinNumbers, review: BinReview) -> None:
        """Save a new `review` at an (inline, crossline), and remember the edit for `undo`."""
        self.load()
        previous_review = self[bin_numbers]
        if review != previous_review:
            self._save(bin_numbers, review)
            self._undo_stack.append(_Edit(bin_numbers, previous_review, self[bin_numbers]))

    def update_review(self, bin_numbers: BinNumbers, **changes: Any) -> None:
        """Save new `picks` or a new `accepted` flag at an (inline, crossline).

        A field that is not among the `changes` keeps the value that it has on the disk.
        """
        self.load()
        self.set_review(bin_numbers, replace(self[bin_numbers], **changes))

    def undo(self) -> BinNumbers | None:
        """Undo the latest edit, and return its (inline, crossline), or None if there is no edit.

        Changes that were made to the files from elsewhere are kept, even at the same bin.
        """
        if not self._undo_stack:
            return None
        self.load()
        edit = self._undo_stack[-1]
        self._save(edit.bin_numbers, edit.taken_back_from(self[edit.bin_numbers]))
        self._undo_stack.pop()  # only now, so that an undo that fails can be tried again
        return edit.bin_numbers

    def _save(self, bin_numbers: BinNumbers, review: BinReview) -> None:
        """Replace the review at one (inline, crossline), and write the files that this changes."""
        picks_changed = review.picks != self[bin_numbers].picks
        accepted = dict(self._state.accepted)
        if not review.accepted:
            accepted.pop(bin_numbers, None)
        elif bin_numbers not in accepted:
            accepted[bin_numbers] = self.read_result(bin_numbers)
        state = replace(self._state, accepted=accepted)
        # The first edit copies the run's input picks into the picks file. Record which they were.
        if picks_changed and self.initial_picks and not exists(self.path):
            state = replace(state, began_with=fingerprint(self.initial_picks))

        if state != self._state:
            state.write(self.folder)
        if picks_changed:
            picks = {numbers: other.picks for numbers, other in self.reviews.items()}
            write_review_picks(self.path, picks | {bin_numbers: review.picks}, self.units)
        self.load()

    def load(self) -> None:
        """Read the picks and the accepted bins from the folder into `reviews`.

        If there is no picks file yet, the `initial_picks` are used. `InputError` is raised if a
        file holds anything that is not understood, because the next edit would overwrite it.
        """
        picks = read_review_picks(self.path) if exists(self.path) else self.initial_picks
        self._state = ReviewState.read(self.folder)
        accepted = self._state.accepted
        self.reviews = {
            bin_numbers: BinReview(picks.get(bin_numbers, ()), bin_numbers in accepted)
            for bin_numbers in sorted({*picks, *accepted})
        }
