"""Faults that need no test: a broken schema, and rows that are not there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rks_monitor.batches.calendar import Calendar
from rks_monitor.checks.evidence import Evidence
from rks_monitor.checks.renames import probable_renames
from rks_monitor.checks.signals import Symptom
from rks_monitor.errors import quoted
from rks_monitor.faults import Fault, Subject
from rks_monitor.profiles.history import History
from rks_monitor.profiles.period import Period
from rks_monitor.tables.schema import SchemaChange

_COLLAPSE = 0.5  # of the rows of a small ordinary period
_SMALLEST_SHARE = 0.02  # of past periods, which may be smaller than a collapse without excusing it
_HARDLY_EVER = 0.2  # a weekday or hour with this share of the others' periods is usually empty


def schema_breaks(evidence: Evidence) -> tuple[list[SchemaChange], list[Symptom]]:
    """The changes of a batch that has rows, and the symptoms of those that are not muted."""
    changes, symptoms = [], []
    renames = probable_renames(evidence)
    for name, change in evidence.changes.items():
        if name in renames:
            message = (
                f"Column {quoted([name])} was probably renamed to {quoted([renames[name]])}. "
                "Restore its name, or `accept` the batch for that column."
            )
            change = replace(change, message=message)
        changes.append(change)
        if name not in evidence.baseline.muted:
            fault = Fault(
                column=name,
                topic="schema",
                change=change.change,
                summary=change.message,
                renamed_to=renames.get(name),
            )
            symptoms.append(Symptom(fault, change.message, outright=True))
    return changes, symptoms


def no_rows() -> Symptom:
    fault = Fault(column=None, topic="rows", change="rows", summary="no rows")
    return Symptom(fault, "The batch has no rows.", outright=True)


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


def collapses(history: History, periods: Sequence[Period], calendar: Calendar) -> Iterator[Symptom]:
    """Periods with under half the rows of all but the smallest few past ones."""
    renewed = max(history.renewals.get(Subject(None), ()), default=None)
    past = [
        one.period
        for one in history.past
        if (held := one.held()) is not None and Subject(None) not in held
        if renewed is None or one.period.start >= renewed
    ]
    for period in periods if past else ():
        seasons = calendar.seasons(np.array([one.start for one in (*past, period)]))
        alike = [one for one, season in zip(past, seasons, strict=False) if season == seasons[-1]]
        sizes = sorted(one.n_rows for one in alike or past)
        if period.n_rows < _COLLAPSE * sizes[_n_overlooked(len(sizes))]:
            when = f" {calendar.label(period.start)}" * (len(periods) > 1)
            usual = sizes[len(sizes) // 2]
            summary = f"the period{when} has {period.n_rows:,} rows, where {usual:,} are usual"
            fault = Fault(column=None, topic="rows", change="rows", summary=summary)
            yield Symptom(fault, f"The row count collapsed: {summary}.", outright=True)


def _n_overlooked(n_periods: int) -> int:
    """How many of the smallest periods set no bar. It is rounded up a little: one from 11 on."""
    return round(_SMALLEST_SHARE * n_periods + 0.3)
