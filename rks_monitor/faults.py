"""What is wrong with a batch, as the store keeps it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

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


def held_by(faults: Sequence[Fault]) -> set[Subject] | None:
    """The subjects that a batch with these faults must not vouch for; None for all."""
    held = [fault for fault in faults if not fault.marginal and fault.topic != "times"]
    return None if any(fault.topic == "unknown" for fault in held) else set(map(Subject.of, held))
