"""Incidents with their batches and a lasting key, for pages and pagers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from rks_monitor.advisories import timelines
from rks_monitor.alerting.incidents import Run, all_runs, incidents
from rks_monitor.faults import ADVISORY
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
    corrected_in : Entry or None
        The report that took the place of the last of its own, if corrections removed it.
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
    corrected_in: Entry | None = None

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
    accepted = acceptances(store, window)
    records = (
        _record(run, window, timeline)
        for timeline in timelines(store, window, entries)
        for run in incidents(all_runs(timeline, accepted))
    )
    return sorted(records, key=lambda record: (record.start, record.entries[0].sequence))


def corrected_records(store: Store, window: str) -> list[IncidentRecord]:
    """Those that the superseded reports of a window show, and the standing ones do not."""
    with store.ledger() as ledger:
        stored = [entry for entry in ledger.reports.values() if entry.window == window]
    revisions: dict[str, list[Entry]] = defaultdict(list)
    for entry in stored:
        revisions[entry.batch_id].append(entry)
    alarmed = {
        batch_id: [entry for entry in own[:-1] if entry.summary["alarm"]]
        for batch_id, own in revisions.items()
    }
    depth = max(map(len, alarmed.values()), default=0)
    known = incident_records(store, window) if depth else []
    found: list[IncidentRecord] = []
    for at in range(depth):
        then = [
            (alarmed[batch_id] or own[-1:])[: at + 1][-1] for batch_id, own in revisions.items()
        ]
        for record in incident_records(store, window, sorted(then)):
            same = (one for one in (*known, *found) if one.fault == record.fault)
            if record.change in ADVISORY:
                continue
            if not any(one.start <= record.end and record.start <= one.end for one in same):
                chains = ((revisions[entry.batch_id], entry) for entry in record.entries)
                successors = [own[min(own.index(entry) + 1, len(own) - 1)] for own, entry in chains]
                last = max(successors, key=stored.index)
                found.append(replace(record, ended="corrected", corrected_in=last))
    return found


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
        fault=token(window, *run.latest.key, *{run.opening.change}.intersection(ADVISORY)),
        start=outcomes[0].time,
        end=outcomes[-1].time,
    )
