"""The past periods that a new one is judged by, and what was wrong in each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from rks_monitor.periods.layout import Layout
from rks_monitor.periods.period import Period
from rks_monitor.stats import Mask

# "unknown" is an alarm that was stored before faults were.
Topic = Literal["values", "missing", "schema", "rows", "joint", "times", "unknown"]


class FaultKey(NamedTuple):
    """Batches in a row whose faults have one key make one incident.

    `step` rises when a column that is already at fault goes wrong in another way.
    """

    column: str | None
    topic: Topic
    step: int = 0


@dataclass(frozen=True, kw_only=True)
class Fault:
    """What was wrong with one batch, in one column or in the whole table.

    A `marginal` fault barely alarmed. It is not held back, so that the monitor learns from it.
    The notice of a `postponed` one waits for the end of a cooldown, or for it to harm the model.
    """

    column: str | None
    topic: Topic
    change: str
    summary: str
    step: int = 0
    marginal: bool = False
    postponed: bool = False
    renamed_to: str | None = None

    @property
    def key(self) -> FaultKey:
        return FaultKey(self.column, self.topic, self.step)

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value or name == "column"}


class Subject(NamedTuple):
    """What a fault holds back and an accept renews: a column, the row counts or the witness."""

    column: str | None
    joint: bool = False

    @classmethod
    def of(cls, fault: Fault | FaultKey) -> Subject:
        return cls(None, True) if fault.topic == "joint" else cls(fault.column)

    def position(self, layout: Layout) -> int | None:
        if self.column is None:
            return layout.joint if self.joint else layout.table
        return layout.names.index(self.column) if self.column in layout.names else None


def held_by(faults: Sequence[Fault]) -> set[Subject] | None:
    """The subjects that a batch with these faults must not vouch for; None for all."""
    held = [fault for fault in faults if not fault.marginal and fault.topic != "times"]
    return None if any(fault.topic == "unknown" for fault in held) else set(map(Subject.of, held))


class PastPeriod(NamedTuple):
    """One that is not `in_reference` is there only to show what an open incident looks like."""

    period: Period
    faults: tuple[Fault, ...] = ()
    in_reference: bool = True

    def held(self) -> set[Subject] | None:
        return held_by(self.faults) if self.in_reference else None


@dataclass(frozen=True)
class History:
    """Periods in time order. Each subject is judged by the latest `size` that are sound in it.

    `renewals` has, for a subject whose change was accepted, where each new normal began.
    """

    past: Sequence[PastPeriod] = ()
    size: int = 0
    renewals: Mapping[Subject, Sequence[np.datetime64]] = field(default_factory=dict)

    @property
    def periods(self) -> list[Period]:
        return [one.period for one in self.past if one.in_reference]

    def sound(self, layout: Layout, but: Topic | None = None) -> Mask:
        """(N, subjects), with a last row for the new period. Faults of one topic may not count."""
        sound = np.ones((len(self.past) + 1, layout.n_subjects), dtype=bool)
        for row, one in zip(sound, self.past, strict=False):
            held = one._replace(faults=tuple(f for f in one.faults if f.topic != but)).held()
            if held is None:
                row[:] = False
                continue
            positions = (subject.position(layout) for subject in held)
            row[[at for at in positions if at is not None]] = False
        return sound

    def latest(self, sound: Mask | np.bool_) -> Mask:
        """Of each column of `sound`, the last `size` past periods and the new one."""
        sound = np.asarray(sound)
        return sound & (sound[::-1].cumsum(axis=0)[::-1] <= self.size + 1)

    def eras(self, layout: Layout, start: np.datetime64) -> np.ndarray:
        """(N, subjects): how many renewals lie between each period and the new one."""
        starts = np.array([*(one.period.start for one in self.past), start])
        eras = np.zeros((len(starts), layout.n_subjects), dtype=np.intp)
        for subject, renewals in self.renewals.items():
            if (position := subject.position(layout)) is not None:
                eras[:-1, position] = (starts[:-1, None] < np.unique(renewals)).sum(axis=1)
        return eras

    def run_of(self, key: FaultKey) -> list[int]:
        """The positions of the latest periods in a row that had this fault."""
        run: list[int] = []
        for index in reversed(range(len(self.past))):
            if any(fault.key == key for fault in self.past[index].faults):
                run.append(index)
            elif run:
                break
        return run[::-1]
