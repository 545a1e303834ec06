"""Rows that are not there. It takes no test to see that."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rks_monitor.batches.calendar import Calendar
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.faults import Subject
from rks_monitor.profiles.period import Period

_COLLAPSE = 0.5  # of the rows of a small ordinary period
_SMALLEST_SHARE = 0.02  # of past periods, which may be smaller than a collapse without excusing it
_HARDLY_EVER = 0.2  # a weekday or hour with this share of the others' periods is usually empty


def detect(case: Case) -> Iterator[Anomaly]:
    calendar, history = case.whole.calendar, case.past.history
    if not case.batch.n_rows:
        if not is_usually_empty(case.start, [one.start for one in history.periods], calendar):
            yield _lost("no rows", "The batch has no rows.")
    elif case.period is not None and (usual := _collapse(case, case.period)):
        when = f" {calendar.label(case.start)}" * (case.n_periods > 1)
        summary = f"the period{when} has {case.period.n_rows:,} rows, where {usual:,} are usual"
        advice = "If a batch is meant to cover only part of a period, shorten `period`."
        yield _lost(summary, f"The row count collapsed: {summary}.", advice)


def _lost(summary: str, sentence: str, advice: str = "") -> Anomaly:
    return Anomaly(
        column=None,
        topic="rows",
        change="rows",
        summary=summary,
        sentence=sentence,
        outright=True,
        advice=advice,
    )


def is_usually_empty(
    start: np.datetime64, past: Sequence[np.datetime64], calendar: Calendar
) -> bool:
    """Whether past periods of this weekday or hour had no rows, while the others had."""
    for cycle in calendar.cycles() if len(past) else ():
        slots = calendar.slots(np.array([*past, start]), cycle)
        counts = np.bincount(slots[:-1], minlength=slots[-1] + 1)
        if counts.max() >= 2 and counts[slots[-1]] <= _HARDLY_EVER * counts.max():
            return True
    return False


def _collapse(case: Case, period: Period) -> int | None:
    """The usual row count, if this period has under half that of all but the smallest few."""
    history = case.past.history
    renewed = max(history.renewals.get(Subject(None), ()), default=None)
    past = [
        one.period
        for one in history.past
        if (held := one.held()) is not None and Subject(None) not in held
        if renewed is None or one.period.start >= renewed
    ]
    seasons = case.whole.calendar.seasons(np.array([one.start for one in (*past, period)]))
    alike = [one for one, season in zip(past, seasons, strict=False) if season == seasons[-1]]
    sizes = sorted(one.n_rows for one in alike or past)
    n_overlooked = round(_SMALLEST_SHARE * len(sizes) + 0.3)  # rounded up a little: one from 11 on
    is_collapse = sizes and period.n_rows < _COLLAPSE * sizes[n_overlooked]
    return sizes[len(sizes) // 2] if is_collapse else None
