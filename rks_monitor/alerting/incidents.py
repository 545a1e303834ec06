"""Incidents, derived from the stored faults in time order.

Nothing about an incident is stored but each period's own faults. So a retry, a correction or a
backfill changes the incidents just as if each period had been checked once, in order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, Literal

from rks_monitor.faults import Fault, FaultKey
from rks_monitor.records import Acceptance, Outcome, Place, Timeline


@dataclass(eq=False)
class Run:
    """Periods in a row with one fault. It is an incident `since` the first of them that alarmed.

    `told` is whether anyone was notified of it, and `batches` has the ids from `since` on.
    """

    opening: Fault
    latest: Fault
    began: Outcome
    last: Outcome
    since: Outcome | None = None
    length: int = 0
    told: bool = False
    batches: set[str] = field(default_factory=set)
    dismissed_until: int | None = None
    ended: Literal["resolved", "accepted", "dismissed"] | None = None

    def to_dict(self) -> dict[str, Any]:
        assert self.since is not None
        return {
            "column": self.opening.column,
            "change": self.opening.change,
            "since": self.since.entry.batch_id,
            "n_batches": len(self.batches),
            "summary": self.opening.summary,
        }


class Runs:
    """A walk through outcomes in time order. `all` has the oldest run first."""

    def __init__(self, outcomes: Sequence[Outcome], acceptances: Sequence[Acceptance]) -> None:
        self.all: list[Run] = []
        self._open: dict[FaultKey, Run] = {}
        self._acceptances = acceptances
        for outcome in outcomes:
            self.add(outcome)
        self._end_answered(None)

    @classmethod
    def before(
        cls, timeline: Timeline, place: Place | None, acceptances: Sequence[Acceptance]
    ) -> Runs:
        """Those that reach up to a place, or else to the end. It reads back to a clean period."""
        recent = takewhile(lambda one: one.faults or one.blind, timeline.before(place))
        return cls(list(recent)[::-1], acceptances)

    @property
    def open(self) -> list[Run]:
        return [run for run in self.all if run.ended is None]

    def of(self, fault: Fault) -> Run | None:
        """The open run that a fault continues."""
        return next((r for key, r in self._open.items() if key.is_continued_by(fault.key)), None)

    def add(self, outcome: Outcome) -> None:
        self._end_answered(outcome)
        left, self._open = self._open, {}
        for fault in outcome.faults:
            key = next((key for key in left if key.is_continued_by(fault.key)), None)
            if key is None:
                self.all.append(Run(fault, fault, outcome, outcome))
            run = self._open[fault.key] = self.all[-1] if key is None else left.pop(key)
            run.latest, run.last, run.length = fault, outcome, run.length + 1
            if outcome.alarm and not fault.muted:
                run.told |= not fault.postponed
                if run.since is None:
                    run.since, run.opening = outcome, fault
            for answer in outcome.answers:
                if answer.kind == "dismiss" and answer.covers(fault):
                    run.dismissed_until = answer.until
            if run.since is not None:
                run.batches.add(outcome.entry.batch_id)
        if outcome.blind:
            self._open |= left
        else:
            for run in left.values():
                run.ended = "resolved"

    def _end_answered(self, now: Outcome | None) -> None:
        """By the accepts and dismissals that were in force for a period, or else by all."""
        for key, run in list(self._open.items()):
            if run.dismissed_until is not None and (now is None or run.dismissed_until < now.time):
                self._open.pop(key).ended = "dismissed"
                continue
            for one in self._acceptances:
                in_force = now is None or (one.version <= now.version and one.time <= now.time)
                is_later = run.began.version < one.version and run.began.time <= one.time
                if in_force and is_later and one.covers(run.latest):
                    self._open.pop(key).ended = "accepted"
                    break


def all_runs(timeline: Timeline, acceptances: Sequence[Acceptance]) -> list[Run]:
    stretches = (Runs(list(stretch.after()), acceptances) for stretch in timeline.stretches())
    return [run for runs in stretches for run in runs.all]


def open_runs(timeline: Timeline, acceptances: Sequence[Acceptance]) -> list[Run]:
    stretches = (Runs.before(stretch, None, acceptances) for stretch in timeline.stretches())
    return [run for runs in stretches for run in runs.open]


def incidents(runs: Sequence[Run]) -> list[Run]:
    """The runs that have alarmed, the oldest first."""
    alarmed = (run for run in runs if run.since is not None)
    return sorted(alarmed, key=lambda run: (run.since or run.began).place)
