"""One run on one random earth, and tables of many."""

import logging
from dataclasses import dataclass

import numpy as np

import dsva
from benchmarks.trial.earths import KINDS
from benchmarks.trial.records import Record, record

FIRST_UNSEEN = 50_000
"""Nothing was fitted on the seeds from here to 100,000, and none of them was looked at singly."""
TRAITS = (
    "one gather",
    "line",
    "fold under 24",
    "hard floor",
    "diffractions",
    "land with weak surface multiples",
)


@dataclass(frozen=True)
class Score:
    """Figures are in per cent, over the times that hold primaries."""

    groups: tuple[str, ...]
    error: float
    covered: float
    deviation: float
    verdict: str


def usable(seed: int) -> Record | None:
    """None for the few earths whose noise hides nearly all their primaries."""
    made = record(seed)
    return made if made.holds.mean() > 0.1 else None


def error_of(made: Record, v_rms: np.ndarray) -> float:
    return 100 * float(np.abs(v_rms / made.v_rms - 1)[:, made.holds].mean())


def score(made: Record, settings: dict | None = None) -> Score:
    logging.getLogger("dsva").setLevel(logging.ERROR)
    groups = "all", "marine" if made.earth.marine else "on land", made.earth.kind, *made.traits
    try:
        found = dsva.estimate_velocity(made.gathers, settings)
    except dsva.InputError:  # a refusal counts as wholly wrong, and as saying so
        return Score(groups, 100, 0, 100, "poor")
    v_rms, std = found.v_rms.values[0], found.v_rms_std.values[0]
    covered = 100 * (np.abs(v_rms - made.v_rms) < 2 * std)[:, made.holds].mean()
    deviation = 100 * np.median((std / v_rms)[:, made.holds])
    return Score(groups, error_of(made, v_rms), covered, deviation, found.verdict["level"])


def quantiles(errors: list[float]) -> str:
    return "{:.2f} / {:.1f}".format(*np.quantile(errors, [0.5, 0.95])) if errors else ""


def by_kind(scores: list[Score], peer: list[float] | None) -> str:
    head = ["Earths", "Count", "Error, median / 95%", "Within two deviations", "Median deviation"]
    rows = [[*head, "Good / check / poor"] + ["`sfvscan`, `sfpick`"] * bool(peer)]
    rows.append(["---"] * len(rows[0]))
    for group in ("all", "marine", *KINDS[:3], "on land", *KINDS[3:], *TRAITS):
        if not (at := [k for k, own in enumerate(scores) if group in own.groups]):
            continue
        own = [scores[k] for k in at]
        verdicts = [sum(s.verdict == level for s in own) for level in ("good", "check", "poor")]
        rows.append(
            [
                group.capitalize(),
                str(len(own)),
                quantiles([s.error for s in own]),
                f"{np.mean([s.covered for s in own]):.0f}",
                f"{np.median([s.deviation for s in own]):.2f}",
                " / ".join(map(str, verdicts)),
            ]
            + ([quantiles([peer[k] for k in at])] if peer else [])
        )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def honesty(scores: list[Score]) -> str:
    error, verdict = np.array([s.error for s in scores]), np.array([s.verdict for s in scores])
    return (
        f"Over 10% off and not poor: {np.mean((error > 10) & (verdict != 'poor')):.1%} of all\n"
        f"Over 3% off and good: {np.mean((error > 3) & (verdict == 'good')):.1%} of all\n"
        f"Good, of the runs within 1.5%: {np.mean(verdict[error <= 1.5] == 'good'):.0%}"
    )
