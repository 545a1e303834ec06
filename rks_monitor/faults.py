"""What is wrong with a batch, as the store keeps it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

# "unknown" is an alarm that was stored before faults were.
Topic = Literal["values", "missing", "schema", "rows", "joint", "times", "rule", "unknown"]

ADVISORY = ("trend", "performance")  # the changes that never alarm


class FaultKey(NamedTuple):
    """Periods in a row whose faults have one key make one incident.

    `step` rises when a column that is already at fault goes wrong in another way.
    """

    column: str | None
    topic: Topic
    step: int = 0

    def is_continued_by(self, other: FaultKey) -> bool:
        return self == other or (self.topic == "unknown" and self.column == other.column)


@dataclass(frozen=True, kw_only=True)
class Fault:
    """What was wrong with one period or batch, in one column or in the whole table.

    Attributes
    ----------
    marginal : bool
        It barely alarmed, or may be in a few rows only. It is not held back, so that the
        monitor learns from it.
    postponed : bool
        Its notice waits for the end of a cooldown, or for it to harm the model.
    muted : bool
        It raises no alarm, but is held back like any other.
    began : str or None
        The time of its first row, if that is not the batch's first.
    """

    column: str | None
    topic: Topic
    change: str
    summary: str = ""
    step: int = 0
    marginal: bool = False
    postponed: bool = False
    muted: bool = False
    renamed_to: str | None = None
    began: str | None = None

    @property
    def key(self) -> FaultKey:
        return FaultKey(self.column, self.topic, self.step)

    def to_dict(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(Fault)}
        return {name: value for name, value in values.items() if value or name == "column"}


class Subject(NamedTuple):
    """What a fault holds back and an accept renews: a column, the row counts or the witness."""

    column: str | None
    joint: bool = False

    @classmethod
    def of(cls, fault: Fault | FaultKey) -> Subject:
        return cls(None, True) if fault.topic == "joint" else cls(fault.column)


def held_by(faults: Iterable[Fault]) -> set[Subject] | None:
    """The subjects that a batch with these faults must not vouch for; None for all."""
    held = [fault for fault in faults if not fault.marginal and fault.topic != "times"]
    return None if any(fault.topic == "unknown" for fault in held) else set(map(Subject.of, held))


def held_columns(faults: Iterable[Fault]) -> set[str]:
    return {fault.column for fault in faults if fault.column is not None and not fault.marginal}


def is_stale(faults: Iterable[Fault]) -> bool:
    """Whether the batch's rows are another period's."""
    return any(fault.change == "stale" for fault in faults)
