"""What a person has said of some batches: that they are expected, or were a false alarm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from rks_monitor.faults import Fault, is_stale
from rks_monitor.store import Store


@dataclass(frozen=True, kw_only=True)
class Answer:
    """As the store keeps it. Times of data are in microseconds, and the others are ISO text.

    Attributes
    ----------
    since, until : int
        The data that is expected, both included. For a dismissal, the time of its batch, and that
        of the latest batch there then was.
    columns : sequence of str or None
        None for all, and for the table as a whole.
    """

    id: int
    kind: Literal["expect", "dismiss"]
    made_at: str
    since: int
    until: int
    columns: Sequence[str] | None = None
    reason: str = ""
    batch_id: str | None = None
    report_id: str | None = None
    undone_at: str | None = None

    def expects(self, time: int) -> bool:
        return self.kind == "expect" and self.since <= time <= self.until

    def covers(self, fault: Fault) -> bool:
        return fault.topic != "rule" and (self.columns is None or fault.column in self.columns)

    def excuses(self, fault: Fault, n_rows: int) -> bool:
        """Unusual data can be expected. A break in it cannot."""
        is_break = fault.topic in ("schema", "times") or is_stale([fault]) or not n_rows
        return self.covers(fault) and not is_break

    def holds(self) -> tuple[Fault, ...]:
        """Faults that keep what was expected from being learnt."""
        if self.columns is None:
            return (Fault(column=None, topic="unknown", change=""),)
        return tuple(Fault(column=name, topic="schema", change="") for name in self.columns)


def answers_in(store: Store, *, undone: bool = False) -> list[Answer]:
    """Those that stand, the oldest first; with `undone`, the others too."""
    with store.ledger() as ledger:
        found = [Answer(**record) for record in ledger.answers]
    return [one for one in found if undone or one.undone_at is None]
