"""What the store's index says of checked batches and accepted changes. It opens no object."""

from __future__ import annotations

import json
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property, lru_cache
from heapq import merge
from itertools import groupby, islice, pairwise
from operator import attrgetter
from statistics import median_low
from typing import Any

from rks_monitor.answers import Answer
from rks_monitor.faults import Fault, Subject
from rks_monitor.formatting import shortened
from rks_monitor.store import Entry
from rks_monitor.store.ledger import microseconds

# A time in microseconds, and the order of arrival, by which only equal times go.
Place = tuple[int, int]

_PLACE = attrgetter("place")
_PLAIN = ("parent", "n_rows", "partial", "start", "renamed")  # of an acceptance's fields
_DAY = 86_400_000_000
_FAR = 21  # days, or usual steps if they are longer, from which two batches are not neighbours


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """Of a batch, or of one period of a batch that has several.

    Attributes
    ----------
    time : int
        Where it stands among the others, in microseconds.
    start : str or None
        Where that one period begins.
    offset : int
        See `Calendar`.
    data_start : str or None
        Where the batch's own times begin, if it was also given a time.
    lag : float
        How many periods that given time lies after its own times.
    answers : tuple of Answer
        Those that speak of it.
    """

    entry: Entry
    time: int
    version: int
    n_rows: int
    faults: tuple[Fault, ...] = ()
    alarm: bool = False
    notify: bool = False
    start: str | None = None
    offset: int = 0
    data_start: str | None = None
    lag: float = 0.0
    answers: tuple[Answer, ...] = ()

    @property
    def data_time(self) -> int:
        """When its rows are from, if that is known, and else `time`."""
        own = self.start or self.data_start
        return self.time if own is None else microseconds(datetime.fromisoformat(own + "Z"))

    @property
    def place(self) -> Place:
        return self.time, self.entry.sequence

    @property
    def flagged(self) -> bool:
        """It has a fault that is not muted. That is an `alarm` once persistence agrees."""
        return any(not fault.muted for fault in self.faults)

    @property
    def blind(self) -> bool:
        """It has no rows, so it neither continues nor ends an incident in a column."""
        return self.n_rows == 0


@lru_cache(maxsize=4_096)
def outcomes(entry: Entry) -> tuple[Outcome, ...]:
    """Of each period of a stored batch, in time order."""
    summary = entry.summary
    if "faults" in summary:
        faults = [Fault(**fault) for fault in (*summary["faults"], *summary.get("muted", ()))]
        for at, began in summary.get("began", ()):
            faults[at] = replace(faults[at], began=began)
    else:  # the first release kept only the column most to blame
        unknown = Fault(column=summary["top_column"], topic="unknown", change="unknown")
        words, passing = "see the batch's report", not summary.get("suspect")
        faults = [replace(unknown, summary=words, marginal=passing)] * summary["flagged"]
    whole = Outcome(
        entry=entry,
        time=entry.at_microseconds,
        version=entry.reference_version,
        n_rows=summary["n_batch"],
        faults=tuple(faults),
        **{
            k: summary[k]
            for k in ("alarm", "notify", "offset", "data_start", "lag")
            if k in summary
        },
    )
    periods = (
        replace(whole, **{**period, "faults": tuple(faults[at] for at in period["faults"])})
        for period in summary.get("periods", ())
    )
    return tuple(periods) or (whole,)


def index_fields(periods: Sequence[Outcome]) -> dict[str, Any]:
    """What `outcomes` reads of a batch's faults. Earlier releases know only "faults"."""

    def text(fault: Fault) -> str:
        return json.dumps(replace(fault, summary=shortened(fault.summary)).to_dict())

    faults = sorted((fault for one in periods for fault in one.faults), key=attrgetter("muted"))
    positions = {one: at for at, one in enumerate(dict.fromkeys(map(text, faults)))}
    distinct = list(map(json.loads, positions))
    began = [[at, fault.pop("began")] for at, fault in enumerate(distinct) if "began" in fault]
    found = {
        **({"began": began} if began else {}),
        "flagged": any(one.flagged for one in periods),
        "faults": [fault for fault in distinct if "muted" not in fault],
        "muted": [fault for fault in distinct if "muted" in fault],
    }
    if periods[0].start is not None:
        found["periods"] = [
            {name: getattr(one, name) for name in ("time", "start", "n_rows", "alarm")}
            | {"faults": [positions[text(fault)] for fault in one.faults]}
            for one in periods
        ]
    return found


class Timeline:
    """The outcomes of some batches in time order, however their periods were grouped.

    A batch's line in the index is parsed only when it is reached, so a long history costs little.
    For faults that are kept apart from those that alarm, `read` gives each batch's one outcome.
    """

    def __init__(
        self,
        entries: Sequence[Entry],
        answers: Sequence[Answer] = (),
        read: Callable[[Entry], Outcome] | None = None,
    ) -> None:
        self.entries, self.answers, self._read = entries, answers, read
        self._single = [entry for entry in entries if read or not entry.may_have("periods")]
        several = (entry for entry in entries if not read and entry.may_have("periods"))
        self._parts = sorted((one for entry in several for one in outcomes(entry)), key=_PLACE)

    def before(self, place: Place | None = None) -> Iterator[Outcome]:
        """Newest first; by default all."""
        n_single, n_parts = self._count_before(place)
        single = (self._outcome(self._single[at]) for at in reversed(range(n_single)))
        every = merge(single, reversed(self._parts[:n_parts]), key=_PLACE, reverse=True)
        return map(self.answered, every)

    def after(self, place: Place | None = None) -> Iterator[Outcome]:
        """Oldest first; by default all."""
        n_single, n_parts = (0, 0) if place is None else self._count_before(place)
        single = map(self._outcome, self._single[n_single:])
        return map(self.answered, merge(single, self._parts[n_parts:], key=_PLACE))

    def answered(self, outcome: Outcome) -> Outcome:
        """With its answers, and with the faults that were expected muted."""
        expected = [one for one in self.answers if one.expects(outcome.data_time)]
        dismissed = [one for one in self.answers if one.report_id == outcome.entry.report_id]
        if not expected and not dismissed:
            return outcome
        faults = (
            replace(f, muted=f.muted or any(one.excuses(f, outcome.n_rows) for one in expected))
            for f in outcome.faults
        )
        return replace(outcome, faults=tuple(faults), answers=(*expected, *dismissed))

    def last_batches(self, place: Place, count: int) -> list[Outcome]:
        """The last period of each of the latest few batches before a place, newest first."""
        batches = groupby(self.before(place), attrgetter("entry"))
        return list(islice((next(periods) for _, periods in batches), count))

    def following(self, place: Place) -> Outcome | None:
        """The next that shows anything, unless it is too far off to be of the same incident."""
        found = next((one for one in self.after(place) if one.faults or not one.blind), None)
        is_near = found and found.time - place[0] <= _reach([*self._places, place])
        return found if is_near else None

    def stretches(self) -> list[Timeline]:
        """Itself, but with batches that were dated far ahead apart: they end no incident."""
        places, reach = self._places, _reach(self._places)
        for at in range(max(len(places) // 2, 1), len(places)):
            (time, arrival), (later_time, later_arrival) = places[at - 1 : at + 1]
            if later_time - time > reach and later_arrival < arrival:
                n_present = bisect_left(self.entries, places[at])
                present = Timeline(self.entries[:n_present], self.answers, self._read)
                ahead = Timeline(self.entries[n_present:], self.answers, self._read)
                return [present, *ahead.stretches()]
        return [self]

    def _outcome(self, entry: Entry) -> Outcome:
        return outcomes(entry)[0] if self._read is None else self._read(entry)

    @cached_property
    def _places(self) -> list[Place]:
        return sorted([*(entry[:2] for entry in self._single), *map(_PLACE, self._parts)])

    def _count_before(self, place: Place | None) -> tuple[int, int]:
        if place is None:
            return len(self._single), len(self._parts)
        return bisect_left(self._single, place), bisect_left(self._parts, place, key=_PLACE)


def _reach(places: Sequence[Place]) -> int:
    steps = [b - a for a, b in pairwise(sorted({time for time, _ in places}))]
    # One step cannot say what is usual. A fortnight keeps months together, and years apart.
    return _FAR * max(median_low(steps) if len(steps) > 1 else 14 * _DAY, _DAY)


@dataclass(frozen=True, kw_only=True)
class Acceptance:
    """How `version` came from `parent`: by taking the batch of time `at` as the new normal.

    Attributes
    ----------
    subjects : tuple
        Those whose change was accepted.
    partial : bool
        The batch's other columns were not taken.
    start : str or None
        Where the accepted period begins. Earlier releases did not store it.
    renamed : dict
        The new name of each column whose renaming was accepted.
    """

    parent: int
    version: int = 0
    at: datetime
    n_rows: int
    subjects: tuple[Subject, ...]
    partial: bool = False
    start: str | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)

    @property
    def time(self) -> int:
        return microseconds(self.at)

    def covers(self, fault: Fault) -> bool:
        """Whether this fault of the accepted batch, or of one like it, is now normal."""
        if fault.topic == "rule":  # only its owner can change a rule
            return False
        if fault.topic in ("unknown", "times") and not self.partial:
            return True
        return Subject.of(fault) in self.subjects

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _PLAIN} | {
            "at": self.at.isoformat(),
            "columns": [subject.column for subject in self.subjects if not subject.joint],
            "joint": any(subject.joint for subject in self.subjects),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], version: int) -> Acceptance:
        joint = [Subject(None, joint=True)] * bool(data.get("joint"))
        return cls(
            version=version,
            at=datetime.fromisoformat(data["at"]),
            subjects=(*map(Subject, data["columns"]), *joint),
            **{name: data[name] for name in _PLAIN if name in data},
        )


def new_names(acceptances: Sequence[Acceptance], version: int) -> dict[str, str]:
    """What each column of a reference version, or of a batch checked by it, is now called."""
    names: dict[str, str] = {}
    for one in reversed(acceptances):
        if one.renamed and one.version > version:
            names = {**one.renamed, **{old: one.renamed.get(n, n) for old, n in names.items()}}
    return names


def standing_faults(outcome: Outcome, acceptances: Sequence[Acceptance]) -> tuple[Fault, ...]:
    """Its faults, less those that were accepted since it was checked, under today's names."""
    if not outcome.faults:
        return ()
    since = [one for one in acceptances if one.version > outcome.version]
    names = new_names(since, outcome.version)
    return tuple(
        replace(fault, column=names[fault.column]) if fault.column in names else fault
        for fault in outcome.faults
        if not any(one.covers(fault) and one.time <= outcome.time for one in since)
    )
