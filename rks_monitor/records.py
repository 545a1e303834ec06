"""What the store's index says of a checked batch, and of a change that was accepted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any

from rks_monitor.faults import Fault, Subject
from rks_monitor.store import Entry


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """Reading it opens no stored object.

    Attributes
    ----------
    flagged : bool
        The batch has faults. It is an `alarm` once persistence agrees.
    blind : bool
        The batch has no rows, so it neither continues nor ends an incident in a column.
    offset : int
        See `Calendar`.
    data_start : str or None
        Where the batch's own times begin, if it was also given a time.
    lag : float
        How many periods that given time lies after its own times.
    """

    entry: Entry
    version: int
    n_rows: int
    flagged: bool
    alarm: bool
    notify: bool
    faults: tuple[Fault, ...]
    blind: bool
    offset: int
    data_start: str | None
    lag: float

    @staticmethod
    @lru_cache(maxsize=4_096)
    def of(entry: Entry) -> Outcome:
        summary = entry.summary
        return Outcome(
            entry=entry,
            version=entry.reference_version,
            n_rows=summary["n_batch"],
            flagged=summary["flagged"],
            alarm=summary["alarm"],
            notify=summary["notify"],
            faults=_faults(summary),
            blind=summary["n_batch"] == 0,
            offset=summary.get("offset", 0),
            data_start=summary.get("data_start"),
            lag=summary.get("lag", 0.0),
        )


def _faults(summary: Mapping[str, Any]) -> tuple[Fault, ...]:
    if "faults" in summary:
        return tuple(Fault(**{"summary": "", **fault}) for fault in summary["faults"])
    if not summary["flagged"]:
        return ()
    # The first release kept only the column most to blame.
    words = "see the batch's report"
    passing = not summary["suspect"]
    column = summary["top_column"]
    return (
        Fault(column=column, topic="unknown", change="unknown", summary=words, marginal=passing),
    )


@dataclass(frozen=True, kw_only=True)
class Acceptance:
    """How `version` came from `parent`: by taking the batch of time `at` as the new normal.

    `subjects` are those whose change was accepted. If it is `partial`, the batch's other columns
    were not taken.
    """

    parent: int
    version: int = 0
    at: datetime
    n_rows: int
    subjects: tuple[Subject, ...]
    partial: bool = False

    def covers(self, fault: Fault) -> bool:
        """Whether this fault of the accepted batch, or of one like it, is now normal."""
        if fault.topic in ("unknown", "times") and not self.partial:
            return True
        return Subject.of(fault) in self.subjects

    def to_dict(self) -> dict[str, Any]:
        return {
            "parent": self.parent,
            "at": self.at.isoformat(),
            "n_rows": self.n_rows,
            "columns": [subject.column for subject in self.subjects if not subject.joint],
            "joint": any(subject.joint for subject in self.subjects),
            "partial": self.partial,
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], version: int) -> Acceptance:
        joint = [Subject(None, joint=True)] if data.get("joint") else []
        return cls(
            parent=data["parent"],
            version=version,
            at=datetime.fromisoformat(data["at"]),
            n_rows=data["n_rows"],
            subjects=(*map(Subject, data["columns"]), *joint),
            partial=data.get("partial", False),
        )


def standing_faults(outcome: Outcome, acceptances: Sequence[Acceptance]) -> tuple[Fault, ...]:
    """A batch's faults, less those that were accepted since it was checked."""
    since = [a for a in acceptances if a.version > outcome.version and a.at <= outcome.entry.at]
    return tuple(fault for fault in outcome.faults if not any(a.covers(fault) for a in since))
