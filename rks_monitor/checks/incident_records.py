"""Incidents with their batches and a lasting key, for pages and pagers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from rks_monitor.alerting.incidents import Run, all_runs, incidents
from rks_monitor.records import Timeline
from rks_monitor.reference.stored import acceptances
from rks_monitor.render.addresses import token
from rks_monitor.store import Entry, Store


@dataclass(frozen=True, kw_only=True)
class IncidentRecord:
    """One incident.

    Attributes
    ----------
    ended : str or None
        How it ended; None while it is open.
    entries : list of Entry
        Its batches in time order, from the first that alarmed.
    told_in : list of Entry
        Those of them whose notice nothing held back.
    fault : str
        Stands for the window, the column and the kind of fault.
    start, end : int
        The times of its first and last alarms, in microseconds.
    """

    window: str
    column: str | None
    change: str
    summary: str
    ended: str | None
    muted: bool
    entries: list[Entry]
    told_in: list[Entry]
    fault: str
    start: int
    end: int

    @property
    def since(self) -> str:
        return self.entries[0].batch_id

    @property
    def is_open(self) -> bool:
        return self.ended is None and not self.muted

    @property
    def key(self) -> str:
        """Its fault and its start. A backfill moves the start, so find it again by `has_key`."""
        return f"{self.fault}-{self.start}"

    def has_key(self, key: str) -> bool:
        """Whether `key` names this fault at some time of this incident."""
        fault, _, time = key.partition("-")
        try:
            return fault == self.fault and self.start <= int(time) <= self.end
        except ValueError:
            return False


def incident_records(
    store: Store, window: str, entries: Sequence[Entry] | None = None
) -> list[IncidentRecord]:
    """Of these batches of a window, by default all that stand. The oldest is first."""
    timeline = Timeline(store.entries(window=window) if entries is None else entries)
    runs = incidents(all_runs(timeline, acceptances(store, window)))
    return [_record(run, window, timeline) for run in runs]


def _record(run: Run, window: str, timeline: Timeline) -> IncidentRecord:
    assert run.since is not None
    since = timeline.after(run.since.place)
    outcomes = list(takewhile(lambda outcome: outcome.place <= run.last.place, since))
    told = (
        outcome.entry
        for outcome in outcomes
        for fault in outcome.faults
        if outcome.alarm and not fault.muted and not fault.postponed
        if fault.key.is_continued_by(run.latest.key)
    )
    return IncidentRecord(
        window=window,
        column=run.opening.column,
        change=run.opening.change,
        summary=run.opening.summary,
        ended=run.ended,
        muted=run.latest.muted,
        entries=list(dict.fromkeys(o.entry for o in outcomes if o.entry.batch_id in run.batches)),
        told_in=list(dict.fromkeys(told)),
        fault=token(window, *run.latest.key),
        start=outcomes[0].time,
        end=outcomes[-1].time,
    )
