"""Rows that are not there. It takes no test to see that."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import takewhile

import numpy as np

from rks_monitor.batches.calendar import Calendar
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.faults import Subject
from rks_monitor.profiles.period import Period
from rks_monitor.render.words import counted
from rks_monitor.timeseries.calibration import ENOUGH_PERIODS

_COLLAPSE = 0.5  # of the rows of a small ordinary period
_SMALLEST_SHARE = 0.02  # of past periods, which may be smaller than a collapse without excusing it
_SPARSE = 0.08  # the share of periods that are empty
_HARDLY_EVER = 0.2  # a weekday or hour with this share of the others' periods is usually empty


def detect(case: Case) -> Iterator[Anomaly]:
    calendar, history = case.whole.calendar, case.past.history
    if not case.batch.n_rows:
        starts = [one.start for one in history.periods]
        if not is_usually_empty(case.start, starts, calendar) and not _is_sparse(case):
            yield _lost("no rows", "The batch has no rows.")
    elif case.period is not None and (usual := _collapse(case, case.period)):
        when = f" {calendar.label(case.start)}" * (case.n_periods > 1)
        n_rows = counted(case.period.n_rows, "row")
        summary = f"the period{when} has {n_rows}, where {usual:,} are usual"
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


def _is_sparse(case: Case) -> bool:
    """Whether this many empty periods in a row are no surprise, by the record of the past."""
    calendar, periods = case.whole.calendar, case.past.history.periods
    starts = [one.start for one in periods]
    if len(starts) < ENOUGH_PERIODS:
        return False
    due = [calendar.following(start) for start in starts[:-1]]
    missed = [a for a, b in zip(due, starts[1:], strict=True) if a < b]
    share = sum(not is_usually_empty(one, starts, calendar) for one in missed) / len(due)
    # A holiday or an outage now and then does not make a feed sparse.
    chance = max(share * (share >= _SPARSE), np.exp(-np.mean([one.n_rows for one in periods])))
    n_empty = 1 + sum(1 for _ in takewhile(lambda one: one.blind, case.past.recent))
    return bool(chance**n_empty >= case.batch.settings.alpha / 2)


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
    if not sizes or period.n_rows >= _COLLAPSE * sizes[n_overlooked]:
        return None
    from scipy.special import pdtr  # slow to load

    usual = sizes[len(sizes) // 2]
    return usual if pdtr(period.n_rows, usual) < case.batch.settings.alpha / 10 else None
