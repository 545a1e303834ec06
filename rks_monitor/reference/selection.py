"""The one choice of a batch's past: which periods or batches, and what each may vouch for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from heapq import merge
from itertools import islice, takewhile, tee
from operator import attrgetter

import numpy as np

from rks_monitor.faults import Fault, Subject, held_by, held_columns, is_stale
from rks_monitor.profiles.history import History, PastPeriod
from rks_monitor.profiles.period import Period
from rks_monitor.records import Outcome, Timeline, standing_faults
from rks_monitor.reference.archive import Archive, Piece
from rks_monitor.reference.baseline import Baseline, Version
from rks_monitor.reference.window import Window, windows
from rks_monitor.store import Entry
from rks_monitor.timeseries.score import FEWEST_PERIODS

_NOTHING_EARLIER = "Nothing stored is earlier than this batch, so the whole reference was used."
_LOOK_BACK = 5  # times `rolling`: how far back the quiet batches of a season are kept
_MOST_OF_AN_INCIDENT = 30  # periods that show what it looks like
_LATELY = 10  # periods that a snapshot is compared with
_ITS_OWN, _MOST_LENT = 28, 120  # periods of a new reference, and those from before it
_START = attrgetter("start")

Opener = Callable[[Piece, set[np.datetime64]], list[Piece]]


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The past of one period or batch.

    Attributes
    ----------
    history : History
        The past periods' profiles; none without `period`.
    windows : list of Window
        The rows that each column is compared with.
    standing : sequence of Fault
        Those with which the past ends. A detector says whether each still shows.
    recent : sequence of Outcome
        The last few batches, newest first.
    """

    baseline: Baseline
    history: History
    windows: list[Window]
    standing: Sequence[Fault]
    recent: Sequence[Outcome]
    rolls: bool
    notes: list[str]

    @property
    def isolated(self) -> frozenset[str]:
        """The columns that must have no say in what is found of any other."""
        return self.baseline.muted

    @cached_property
    def can_calibrate(self) -> bool:
        n_sound = self.history.sound(self.baseline.layout)[:-1].sum(axis=0)
        return bool(n_sound.max(initial=0) >= FEWEST_PERIODS)

    def after(self, period: Period | None, faults: tuple[Fault, ...]) -> Selection:
        """For the next period of the same batch."""
        past = [*self.history.past]
        if period is not None and (self.rolls or faults):
            past.append(PastPeriod(period, faults, self.rolls))
        return replace(self, history=replace(self.history, past=past), standing=faults)


def select(
    archive: Archive,
    timeline: Timeline,
    time: int,
    start: np.datetime64,
    standing: Sequence[Fault],
    recent: Sequence[Outcome],
) -> Selection:
    """For a batch that stands at `time` in the timeline, and whose rows begin at `start`."""
    baseline, pieces, notes = archive.baseline, [], []
    earlier = _usable(baseline, timeline.before((time, -1)))
    answered = partial(_unless_expected, timeline)
    if baseline.settings.rolling is not None:
        candidates = map(answered, _candidates(baseline, earlier, start))
        pieces = _latest(baseline, candidates, partial(_opened, archive, start))
        pieces.sort(key=_START, reverse=True)
        archive.keep_only(pieces)
        notes = [] if pieces else [_NOTHING_EARLIER]
    rolls = bool(pieces)
    pieces = pieces or [*map(answered, _stored(baseline, start) or _stored(baseline, None))]
    lent = [*map(answered, _lent(archive, timeline, pieces, start))]
    past = [PastPeriod(p.period, p.faults) for p in reversed([*pieces, *lent]) if p.period]
    if past and not rolls:
        past += _showing(archive, earlier, standing)
    renewals = baseline.renewals()
    if rolls:
        renewals = {one: since for one, days in renewals.items() if (since := _up_to(start, days))}
    if lent:
        first = min(map(_START, pieces))
        renewals = {one: [*renewals.get(one, ()), first] for one in _subjects(baseline)}
    held = held_columns(standing) if rolls else set()
    return Selection(
        baseline=baseline,
        history=History(past, baseline.size, renewals),
        windows=windows(archive, pieces, start, held, renewals),
        standing=standing,
        recent=recent,
        rolls=rolls,
        notes=notes,
    )


def needed(baseline: Baseline, timeline: Timeline) -> list[Entry]:
    """The batches that the next rolling reference may be made of.

    They are found from the index alone, since a damaged batch must not stop a prune.
    """
    settings, earlier = baseline.settings, _usable(baseline, timeline.before())
    if settings.season is not None and settings.period is None:
        cycle = {"weekday": 7, "hour": 24, "month": 366}[settings.season]
        return [one.entry for one in islice(earlier, _LOOK_BACK * baseline.size * cycle)]
    uncounted: list[Piece] = []

    def counted(piece: Piece, taken: set[np.datetime64]) -> list[Piece]:
        if settings.period is None:
            return [piece]
        start = piece.start
        if isinstance(piece.origin, Outcome):
            own = piece.origin.start or piece.origin.data_start
            start = (
                np.datetime64(own, "us")
                if own
                else baseline.calendar.start_at(piece.origin.entry.at)
            )
        if start in taken or is_stale(piece.faults):  # it may add no period to the window
            uncounted.append(piece)
            return []
        return [piece._replace(start=start)]

    candidates = map(partial(_unless_expected, timeline), _candidates(baseline, earlier, None))
    pieces = _latest(baseline, candidates, counted) + uncounted
    return [piece.origin.entry for piece in pieces if isinstance(piece.origin, Outcome)]


def lenders(baseline: Baseline, timeline: Timeline) -> list[Entry]:
    """The batches from before the last `set_reference` that may still lend their record."""
    own = list(islice(_usable(baseline, timeline.before()), _MOST_LENT // 2))
    if baseline.settings.period is None or len(own) == _MOST_LENT // 2:
        return []
    earlier = (one for one in timeline.before() if one.version < baseline.oldest.number)
    return [one.entry for one in islice(earlier, min(baseline.size, _MOST_LENT))]


def _lent(
    archive: Archive, timeline: Timeline, pieces: Sequence[Piece], start: np.datetime64
) -> list[Piece]:
    """Periods from before a new reference, newest first. They show only how much periods vary."""
    baseline = archive.baseline
    if baseline.settings.period is None or baseline.oldest.number == 1 or not pieces:
        return []
    wanted = min(baseline.size, _MOST_LENT) - len(pieces)
    if len(pieces) >= _ITS_OWN:  # relationships are measured only where the new periods are most
        wanted = min(wanted, len(pieces) - 2)
    first = min(start, *map(_START, pieces))
    found: dict[np.datetime64, Piece] = {}
    earlier = timeline.before((int(first.astype(np.int64)), -1))
    for outcome in (one for one in earlier if one.version < baseline.oldest.number):
        if len(found) >= wanted:
            break
        held = tuple(_holding(fault) for fault in outcome.faults if not fault.marginal)
        for period in () if outcome.blind else archive.periods_of(outcome):
            found.setdefault(
                period.start, Piece(outcome, period.start, period.n_rows, held, period)
            )
    for version, period in baseline.earlier_periods if len(found) < wanted else ():
        held = version.set_aside.get(period.start, ())
        found.setdefault(period.start, Piece(version, period.start, period.n_rows, held, period))
    before = (piece for piece in found.values() if piece.start < first)
    return sorted(before, key=_START, reverse=True)[: max(wanted, 0)]


def _holding(fault: Fault) -> Fault:
    """It keeps a period out of the record, and is no part of any incident now."""
    return replace(fault, topic="schema") if fault.topic in ("values", "missing", "rows") else fault


def _subjects(baseline: Baseline) -> set[Subject]:
    return {*map(Subject, (*baseline.layout.names, None)), Subject(None, joint=True)}


def _unless_expected(timeline: Timeline, piece: Piece) -> Piece:
    """What was expected is not learnt."""
    time = piece.origin.data_time if isinstance(piece.origin, Outcome) else piece.start.astype(int)
    held = (fault for one in timeline.answers if one.expects(time) for fault in one.holds())
    return piece._replace(faults=(*piece.faults, *held))


def _up_to(start: np.datetime64, renewals: Sequence[np.datetime64]) -> list[np.datetime64]:
    return [renewal for renewal in renewals if renewal <= start]


def _usable(baseline: Baseline, outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
    """Those that have rows, and were checked since the last `set_reference`."""
    versions = {version.number for version in baseline.ancestry}
    return (one for one in outcomes if one.version in versions and not one.blind)


def _latest(baseline: Baseline, candidates: Iterable[Piece], opened: Opener) -> list[Piece]:
    """The last few pieces, and older ones where those have faults.

    So a column at fault keeps what it looked like before, while the others roll on.
    """
    subjects = _subjects(baseline)
    n_faulty: Counter[Subject] = Counter()
    wanting, size = subjects, baseline.size
    taken: set[np.datetime64] = set()
    chosen: list[Piece] = []
    for candidate in candidates:
        held = held_by(candidate.faults)
        held = subjects if held is None else held
        if len(chosen) >= size and wanting <= held:
            continue
        for piece in opened(candidate, taken):
            chosen.append(piece)
            taken.add(piece.start)
            n_faulty.update(held)
            if len(chosen) >= size:
                wanting = {one for one in wanting if len(chosen) - n_faulty[one] < size}
                if not wanting:
                    return chosen
    return chosen


def _candidates(
    baseline: Baseline, earlier: Iterable[Outcome], start: np.datetime64 | None
) -> Iterator[Piece]:
    """Checked batches, not yet opened, and the reference's pieces; newest first."""
    calendar, stored = baseline.calendar, _stored(baseline, start)
    batches: Iterable[Piece] = (
        Piece(
            one,
            np.datetime64(one.time, "us"),
            one.n_rows,
            standing_faults(one, baseline.acceptances),
        )
        for one in earlier
    )
    if baseline.settings.period is not None:
        stored = [piece for piece in stored if start is None or piece.start <= start]
    else:
        accepted = {piece.start for piece in stored}
        batches = (piece for piece in batches if piece.start not in accepted)
        if calendar.season is not None and start is not None:
            season = calendar.seasons(np.array([start]))
            batches = (p for p in batches if calendar.seasons(np.array([p.start])) == season)
    return merge(batches, stored, key=_START, reverse=True)


def _opened(
    archive: Archive, start: np.datetime64, piece: Piece, taken: set[np.datetime64]
) -> list[Piece]:
    """A batch as its periods, newest first, less those that a later batch has already given."""
    if archive.baseline.settings.period is None:
        return [piece]
    if not isinstance(piece.origin, Outcome):
        return [] if piece.start in taken else [piece]
    # What was accepted stays the normal, whatever has been checked in its place since.
    checked_by = piece.origin.version
    versions = (v for v in archive.baseline.in_use if v.number <= checked_by)
    taken = taken | {version.start for version in versions}
    return [
        piece._replace(start=period.start, n_rows=period.n_rows, period=period)
        for period in reversed(archive.periods_of(piece.origin))
        if period.start < start and period.start not in taken
    ]


def _stored(baseline: Baseline, start: np.datetime64 | None) -> list[Piece]:
    """The reference's own pieces, newest first. A period must not vouch for itself."""
    pieces: dict[object, Piece] = {}
    for version in baseline.in_use:
        faults = _unaccepted(baseline, version)
        if baseline.settings.period is None:
            pieces[version] = Piece(version, version.start, version.reference.n_rows, faults)
        for period in version.periods if baseline.settings.period else ():
            # An accepted batch that is checked again is compared with itself, as was asked.
            if period.start != start or version.accepted is not None:
                own = faults + version.set_aside.get(period.start, ())
                piece = Piece(version, period.start, period.n_rows, own, period)
                pieces.setdefault(period.start, piece)
    return sorted(pieces.values(), key=_START, reverse=True)


def _unaccepted(baseline: Baseline, version: Version) -> tuple[Fault, ...]:
    """A batch that was accepted in part vouches for those columns alone."""
    if version.accepted is None or not version.accepted.partial:
        return ()
    others = (
        n for n in (*baseline.layout.names, None) if Subject(n) not in version.accepted.subjects
    )
    return tuple(Fault(column=name, topic="schema", change="") for name in others)


def _showing(
    archive: Archive, earlier: Iterable[Outcome], standing: Sequence[Fault]
) -> list[PastPeriod]:
    """What a fixed reference lacks: the last period, and those of the open incidents."""
    keys = {fault.key for fault in standing}
    earlier, ahead = tee(earlier)
    n_faulty = sum(1 for _ in takewhile(lambda one: keys & {f.key for f in one.faults}, ahead))
    run = islice(earlier, n_faulty + (_LATELY if archive.baseline.settings.key else 1))
    periods = (
        PastPeriod(p, one.faults, False) for one in run for p in archive.periods_of(one)[::-1]
    )
    return list(islice(periods, _MOST_OF_AN_INCIDENT))[::-1]
