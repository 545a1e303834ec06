"""Faults that never alarm: a slow trend, and a fall in the model's performance.

Each kind has a timeline of its own, from which its incidents derive as any others do. So neither
is held back, counts towards `persistence`, or ends when a batch is clean of other faults.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from rks_monitor.answers import Answer, answers_in
from rks_monitor.faults import Fault
from rks_monitor.records import Outcome, Timeline
from rks_monitor.store import Entry, Store

# By batch id, its fault; or None for the batch in which the model had recovered.
Verdicts = Mapping[str, Mapping[str, Any] | None]


def timelines(store: Store, window: str, entries: Sequence[Entry] | None = None) -> list[Timeline]:
    """That of the faults that alarm, and then the others. By default of all a window's batches."""
    entries = store.entries(window=window) if entries is None else entries
    answers = answers_in(store)
    return [
        Timeline(entries, answers),
        trend_timeline(entries, answers),
        performance_timeline(entries, answers, stored_verdicts(store, window)),
    ]


def trend_timeline(entries: Sequence[Entry], answers: Sequence[Answer]) -> Timeline:
    return Timeline(entries, answers, trend_outcome)


@lru_cache(maxsize=4_096)
def trend_outcome(entry: Entry) -> Outcome:
    """A batch that could not be compared with the reference is blind."""
    summary = entry.summary
    found = _outcome(entry, summary.get("trends") or ())
    is_blind = summary.get("trends", ()) is None
    return replace(found, n_rows=0 if is_blind else 1, notify=summary.get("notify", False))


def stored_verdicts(store: Store, window: str) -> Verdicts:
    with store.ledger() as ledger:
        return dict(ledger.performance.get(window, {}))


def performance_timeline(
    entries: Sequence[Entry], answers: Sequence[Answer], verdicts: Verdicts
) -> Timeline:
    def outcome(entry: Entry) -> Outcome:
        return _outcome(entry, [fault] if (fault := verdicts[entry.batch_id]) else [])

    return Timeline([entry for entry in entries if entry.batch_id in verdicts], answers, outcome)


def _outcome(entry: Entry, stored: Sequence[Mapping[str, Any]]) -> Outcome:
    """On these timelines, `alarm` says only that a fault counts as an incident."""
    faults = tuple(Fault(**fault) for fault in stored)
    return Outcome(
        entry=entry,
        time=entry.at_microseconds,
        version=entry.reference_version,
        n_rows=1,
        faults=faults,
        alarm=any(not fault.muted for fault in faults),
    )
