"""Incidents, derived from the stored reports in the order of batch time.

Nothing about an incident is stored but each batch's own faults. So a retry, a correction or a
backfill changes the incidents just as if the batches had come in order.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import pandas as pd

from rks_monitor.faults import Fault, FaultKey
from rks_monitor.records import Acceptance, Outcome, standing_faults
from rks_monitor.report import Incident
from rks_monitor.store import Entry
from rks_monitor.tables.frames import typed_frame

_TYPES = {
    "column": "object",
    "change": "object",
    "since": "object",
    "until": "object",
    "n_batches": "int64",
    "summary": "object",
}


@dataclass
class Run:
    """Batches in a row with one fault. It is an incident from the first of them that alarmed.

    `ended` is None while it lasts, and then "resolved" or "accepted".
    """

    opening: Fault
    latest: Fault
    began: Entry
    last: Entry
    since: Entry | None = None
    n_batches: int = 0
    ended: str | None = None


def runs(entries: Iterable[Entry], acceptances: Sequence[Acceptance]) -> list[Run]:
    """Of batches in time order; the oldest first."""
    found: list[Run] = []
    lasting: dict[FaultKey, Run] = {}
    for outcome in map(Outcome.of, entries):
        in_force = [
            a for a in acceptances if a.version <= outcome.version and a.at <= outcome.entry.at
        ]
        _end_accepted(lasting, in_force)
        faults = {fault.key: fault for fault in outcome.faults}
        inherited = {key: _heir(key, faults) for key in lasting}
        for key, heir in inherited.items():
            if heir is not None:
                lasting[heir] = lasting.pop(key)
            elif not outcome.blind:
                lasting.pop(key).ended = "resolved"
        for key, fault in faults.items():
            if key not in lasting:
                found.append(
                    lasting.setdefault(key, Run(fault, fault, outcome.entry, outcome.entry))
                )
            run = lasting[key]
            run.latest, run.last = fault, outcome.entry
            if outcome.alarm and run.since is None:
                run.since, run.opening = outcome.entry, fault
            run.n_batches += run.since is not None
    _end_accepted(lasting, acceptances)
    return found


def _heir(key: FaultKey, faults: Iterable[FaultKey]) -> FaultKey | None:
    """The fault that continues this one. An alarm of the first release knew only its column."""
    return next(
        (k for k in faults if k == key or (key.topic == "unknown" and k[0] == key[0])), None
    )


def _end_accepted(lasting: dict[FaultKey, Run], acceptances: Sequence[Acceptance]) -> None:
    for key, run in list(lasting.items()):
        earlier = (a for a in acceptances if Outcome.of(run.began).version < a.version)
        if any(run.began.at <= a.at and a.covers(run.latest) for a in earlier):
            lasting.pop(key).ended = "accepted"


class Surroundings:
    """The incidents around one batch: those open before it, and the batch that follows it."""

    def __init__(
        self, entries: Sequence[Entry], position: int, acceptances: Sequence[Acceptance]
    ) -> None:
        """`entries` are the other batches in time order, and this one goes before `position`."""
        first = position
        while first and not _is_clean(Outcome.of(entries[first - 1])):
            first -= 1
        before = runs(entries[first:position], acceptances)
        told = (one for one in map(Outcome.of, reversed(entries[first:position])) if not one.blind)
        last = next(told, None)
        self.open = [run for run in before if run.ended is None]
        self.accepted = [
            run for run in before if run.ended == "accepted" and last and run.last >= last.entry
        ]
        self._acceptances = acceptances
        later = map(Outcome.of, entries[position:])
        self._following = next((one for one in later if not one.blind or one.faults), None)

    def incidents(
        self, faults: Sequence[Fault], batch_id: str, superseded: Outcome | None, *, blind: bool
    ) -> list[Incident]:
        """Of a batch with these faults: the new, the ongoing and the resolved."""
        keys = [fault.key for fault in faults]
        new = [_incident(fault, "new", batch_id) for fault in faults if not self.since(fault)]
        ongoing = [
            _incident(replace(fault, change=_change(run, fault)), "ongoing", run.since.batch_id)
            for fault in faults
            if (run := self._run_of(fault)) and run.since is not None
        ]
        ended = [run for run in self.open if not blind and _heir(run.latest.key, keys) is None]
        resolved = [
            _incident(run.opening, "resolved", run.since.batch_id, accepted=run.ended is not None)
            for run in (*ended, *self.accepted)
            if run.since is not None
        ]
        # A correction takes away the incidents that only its first report had.
        keys += [fault.key for fault in self._following.faults] if self._following else []
        corrected = [
            _incident(fault, "resolved", batch_id)
            for fault in (superseded.faults if superseded and superseded.alarm else ())
            if _heir(fault.key, keys) is None and not self.since(fault)
        ]
        return [*new, *ongoing, *resolved, *corrected]

    def since(self, fault: Fault) -> Entry | None:
        """The first batch of the open incident that a fault continues."""
        run = self._run_of(fault)
        return None if run is None else run.since

    def _run_of(self, fault: Fault) -> Run | None:
        return next((run for run in self.open if _heir(run.latest.key, [fault.key])), None)

    def untold(self, faults: Sequence[Fault], superseded: Outcome | None) -> list[Fault]:
        """The faults of whose incident no one has been told.

        A backfill may only move the start of a known incident, and a correction may repeat one.
        """
        others = [one for one in (superseded, self._following) if one is not None and one.alarm]
        known = [fault for one in others for fault in standing_faults(one, self._acceptances)]
        known += [run.latest for run in self.open if run.since is not None]
        told = [fault.key for fault in known if not fault.postponed]
        return [fault for fault in faults if not any(_heir(key, [fault.key]) for key in told)]


def _change(run: Run, fault: Fault) -> str:
    """An incident keeps its kind from the first notice to the last, so receivers can pair them."""
    return fault.change if run.opening.topic == "unknown" else run.opening.change


def _is_clean(outcome: Outcome) -> bool:
    return not outcome.faults and not outcome.blind


def _incident(
    fault: Fault,
    status: Literal["new", "ongoing", "resolved"],
    since: str,
    *,
    accepted: bool = False,
) -> Incident:
    summary = fault.summary + " (accepted as the new normal)" * accepted
    return Incident(
        column=fault.column, change=fault.change, status=status, since=since, summary=summary
    )


def as_frame(found: Sequence[Run]) -> pd.DataFrame:
    rows = [
        {
            "column": run.opening.column,
            "change": run.opening.change,
            "since": run.since.batch_id,
            "until": run.last.batch_id if run.ended else None,
            "n_batches": run.n_batches,
            "summary": run.opening.summary,
        }
        for run in sorted(found, key=lambda run: run.since or run.began)
        if run.since is not None
    ]
    return typed_frame(rows, _TYPES)
