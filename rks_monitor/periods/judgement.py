"""A batch's periods against the past ones: the verdict that needs no permutation test."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rks_monitor.periods.calendar import Period, seasons
from rks_monitor.periods.calibration import FEWEST_PERIODS, Calibration, Finding, calibrate
from rks_monitor.periods.profile import Layout
from rks_monitor.periods.rows import Segment
from rks_monitor.settings import MonitorSettings


@dataclass(frozen=True)
class Judgement:
    """The calibration of a batch's most unusual period, of `n_judged`."""

    calibration: Calibration
    start: np.datetime64
    n_judged: int
    alpha: float

    @property
    def n_periods(self) -> int:
        return len(self.calibration.past)

    @property
    def level(self) -> float:
        """The false-alarm rate that holds: `alpha`, or the smallest p-value there can be."""
        return max(self.alpha, self.p_value(np.inf))

    def p_value(self, score: float) -> float:
        return min(self.n_judged * self.calibration.p_value(score), 1.0)

    def is_unusual(self, score: float) -> bool:
        # Among many periods a record is to be expected, so it has to be a clear one.
        clear = self.n_judged == 1 or score > self.calibration.cap
        p_value = self.calibration.p_value
        return clear and p_value(score) <= max(self.alpha / self.n_judged, p_value(np.inf))

    @property
    def unusual(self) -> bool:
        return self.is_unusual(self.calibration.score)

    @property
    def few_rows(self) -> bool:
        return self.is_unusual(self.calibration.whole.row_count)

    @property
    def passing(self) -> bool:
        """Whether the change is to a column that held one value, so has no swing to keep."""
        return self.finding.placeholder and not self.few_rows

    @property
    def segment(self) -> Segment | None:
        """The segment to blame, when it stands out from the whole and from other segments."""
        scores = {key: finding.score for key, finding in self.calibration.segments.items()}
        top = max(scores, key=scores.__getitem__, default=None)
        if top is None or not self.is_unusual(scores[top]):
            return None
        return top if scores[top] > self.calibration.whole.score else None

    @property
    def finding(self) -> Finding:
        return self.calibration.segments[self.segment] if self.segment else self.calibration.whole

    def unusual_columns(self) -> list[str]:
        """Those that moved unusually alone, and both ends of a relation that none explains."""
        columns = [column for column in self.finding.columns if self.is_unusual(column.score)]
        n_ends = 2 if columns and not self.is_unusual(columns[0].alone) else 0
        return [c.name for i, c in enumerate(columns) if i < n_ends or self.is_unusual(c.alone)]

    def moved_columns(self) -> list[str]:
        """Every column with an unusual score, in the whole or in any segment."""
        findings = (self.calibration.whole, *self.calibration.segments.values())
        blames = (blame for finding in findings for blame in finding.columns)
        alone = [blame.name for blame in blames if self.is_unusual(blame.alone)]
        return list(dict.fromkeys([*self.unusual_columns(), *alone]))


def judge(
    past: Sequence[Period],
    new: Sequence[Period],
    layout: Layout,
    settings: MonitorSettings,
    *,
    muted: Collection[str] = (),
    accepted: Collection[str | None] = (),
) -> Judgement | None:
    """None when there is nothing to judge, or too little to judge it by."""
    if not new or sum(not period.alarmed for period in past) < FEWEST_PERIODS:
        return None
    ranked = partial(calibrate, past, layout=layout, season=settings.season, accepted=accepted)
    judgements = (
        Judgement(ranked(one, mute=muted), one.start, len(new), settings.alpha) for one in new
    )
    return max(judgements, key=lambda j: (-j.p_value(j.calibration.score), j.calibration.score))


def window(candidates: Iterable[Period], size: int) -> list[Period]:
    """The latest `size` periods of `candidates`, which come newest first.

    Alarmed periods stay, or the usual swing would shrink with each false alarm. But they fill
    a tenth of the window at most, so that a lasting fault does not push the normal out of it.
    """
    chosen: list[Period] = []
    room = alarmed_room(size)
    for period in candidates:
        room -= period.alarmed
        if not period.alarmed or room >= 0:
            chosen.append(period)
        if len(chosen) == size:
            break
    return chosen[::-1]


def alarmed_room(size: int) -> int:
    return max(size // 10, 1) if size > FEWEST_PERIODS else 0


def usual_sizes(
    past: Sequence[Period], new: Period, settings: MonitorSettings, accepted: Collection[str | None]
) -> list[int]:
    """The row counts of the quiet past periods most like `new`, smallest first."""
    like = [period for period in past if not period.alarmed]
    if None in accepted:
        like = [period for period in like if period.era == new.era] or like
    labels = seasons(np.array([period.start for period in (*like, new)]), settings.season)
    same = [period for period, label in zip(like, labels, strict=False) if label == labels[-1]]
    return sorted(period.n_rows for period in same or like)


def collapsed(n_rows: int, usual: Sequence[int]) -> bool:
    """Whether a period has under half the rows of all but the smallest few of `usual`."""
    return bool(usual) and n_rows < usual[(len(usual) + 42) // 50] / 2
