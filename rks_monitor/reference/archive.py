"""The batches and periods before a batch, read no more often than needed."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from datetime import datetime
from functools import partial
from heapq import merge
from itertools import islice
from typing import NamedTuple

import numpy as np

from rks_monitor.batches.batch import MOST_PERIODS
from rks_monitor.batches.calendar import as_times
from rks_monitor.batches.rows import Rows, past_rows
from rks_monitor.counts.tails import TailCounts
from rks_monitor.faults import Fault, FaultKey, Subject, held_by
from rks_monitor.profiles.history import History, PastPeriod
from rks_monitor.profiles.period import Period
from rks_monitor.records import Outcome, standing_faults
from rks_monitor.reference.baseline import Baseline
from rks_monitor.reference.versions import unpack
from rks_monitor.store import Entry, Store

_CYCLE = {"weekday": 7, "hour": 24}
_FEWEST_CYCLES = 4
_LOOK_BACK = 5  # times `rolling`: how far back the quiet batches of a season are kept
_MOST_OF_AN_INCIDENT = 30  # periods that show what it looks like
_MOST_CACHED_BATCHES = 64


class Piece(NamedTuple):
    """Some of the past's rows: a checked batch, or a period or the whole of a reference version."""

    origin: Outcome | Baseline
    start: np.datetime64
    n_rows: int
    faults: tuple[Fault, ...] = ()
    period: Period | None = None


class Archive:
    """The past of one reference version, and of those that it came from."""

    def __init__(self, baseline: Baseline, store: Store) -> None:
        self.baseline, self.settings, self._store = baseline, baseline.settings, store
        self._periods: dict[str, list[Period]] = {}
        self._rows: dict[str, Rows] = {}

    @property
    def size(self) -> int:
        """`rolling`, or enough periods to hold a few of each season."""
        if self.settings.rolling is None:
            return MOST_PERIODS
        cycle = _CYCLE.get(self.settings.season or "", 0) if self.settings.period else 0
        return max(self.settings.rolling, _FEWEST_CYCLES * cycle)

    def earlier(self, batch_id: str | None, at: datetime | None) -> Iterator[Outcome]:
        """The batches before `at` that a reference may draw on, newest first."""
        versions = {version.reference.version for version in self.baseline.ancestry}
        for entry in reversed(
            self._store.entries(window=self.baseline.reference.window, before=at)
        ):
            outcome = Outcome.of(entry)
            if entry.batch_id != batch_id and outcome.version in versions and not outcome.blind:
                yield outcome

    def renewals(self) -> dict[Subject, list[np.datetime64]]:
        """For each subject, from when each accepted change is normal."""
        found = defaultdict(list)
        for version in self.baseline.ancestry:
            if version.accepted is not None and version.start is not None:
                whole = not version.accepted.partial and self.settings.period is None
                every = map(Subject, self.baseline.layout.names)
                for subject in every if whole else version.accepted.subjects:
                    found[subject].append(version.start)
        return found

    def rolling(self, earlier: Iterable[Outcome], start: np.datetime64 | None) -> list[Piece]:
        """Newest first: the last few pieces before `start`, and older ones where those have faults.

        So a column at fault keeps what it looked like before, while the others roll on.
        """
        chosen = self._latest(self._candidates(earlier, start), partial(self._opened, start))
        used = {p.origin.entry.report_id for p in chosen if isinstance(p.origin, Outcome)}
        self._periods = {key: periods for key, periods in self._periods.items() if key in used}
        return sorted(chosen, key=lambda piece: piece.start, reverse=True)

    def _latest(
        self,
        candidates: Iterable[Piece],
        opened: Callable[[Piece, set[np.datetime64]], list[Piece]],
    ) -> list[Piece]:
        subjects = {*map(Subject, (*self.baseline.layout.names, None)), Subject(None, joint=True)}
        n_faulty: Counter[Subject] = Counter()
        wanting = subjects
        taken: set[np.datetime64] = set()
        chosen: list[Piece] = []
        for candidate in candidates:
            held = held_by(candidate.faults)
            held = subjects if held is None else held
            if len(chosen) >= self.size and wanting <= held:
                continue
            for piece in opened(candidate, taken):
                chosen.append(piece)
                taken.add(piece.start)
                n_faulty.update(held)
                if len(chosen) >= self.size:
                    wanting = {s for s in wanting if len(chosen) - n_faulty[s] < self.size}
                    if not wanting:
                        return chosen
        return chosen

    def needed(self) -> list[Entry]:
        """The batches that the next rolling reference may be made of."""
        earlier = self.earlier(None, None)
        if self.settings.season is not None and self.settings.period is None:
            cycle = _CYCLE.get(self.settings.season, 366)
            return [one.entry for one in islice(earlier, _LOOK_BACK * self.size * cycle)]
        # From the index alone, since a damaged batch must not stop a prune.
        uncounted: list[Piece] = []

        def counted(piece: Piece, taken: set[np.datetime64]) -> list[Piece]:
            if self.settings.period is None:
                return [piece]
            start = self._period_of(piece)
            if start in taken or _is_stale(piece.faults):  # it may add no period to the window
                uncounted.append(piece)
                return []
            return [piece._replace(start=start)]

        pieces = self._latest(self._candidates(earlier, None), counted) + uncounted
        return [piece.origin.entry for piece in pieces if isinstance(piece.origin, Outcome)]

    def _period_of(self, piece: Piece) -> np.datetime64:
        """Where a piece's rows begin, as far as the index tells."""
        if not isinstance(piece.origin, Outcome):
            return piece.start
        if piece.origin.data_start is not None:
            return np.datetime64(piece.origin.data_start, "us")
        return self.baseline.calendar.start_at(piece.origin.entry.at)

    def stored(self, start: np.datetime64 | None) -> list[Piece]:
        """The reference's own pieces, newest first. A period must not vouch for itself."""
        pieces: dict[object, Piece] = {}
        for version in self.baseline.ancestry:
            faults = self._unaccepted(version)
            if self.settings.period is None:
                begins = np.datetime64("0001", "us") if version.start is None else version.start
                pieces[version] = Piece(version, begins, version.reference.n_rows, faults)
            for period in version.periods if self.settings.period else ():
                # An accepted batch that is checked again is compared with itself, as was asked.
                if period.start != start or version.accepted is not None:
                    pieces.setdefault(
                        period.start, Piece(version, period.start, period.n_rows, faults, period)
                    )
        return sorted(pieces.values(), key=lambda piece: piece.start, reverse=True)

    def history(
        self, pieces: list[Piece], earlier: Iterable[Outcome], open_keys: Collection[FaultKey]
    ) -> History:
        """Under a fixed reference, with the `earlier` periods that show the open incidents."""
        past = [
            PastPeriod(piece.period, piece.faults) for piece in reversed(pieces) if piece.period
        ]
        shown: list[PastPeriod] = []
        for outcome in earlier:
            if len(shown) >= _MOST_OF_AN_INCIDENT or not any(
                f.key in open_keys for f in outcome.faults
            ):
                break
            shown += [PastPeriod(p, outcome.faults, False) for p in self.periods_of(outcome)[::-1]]
        return History([*past, *reversed(shown)], self.size, self.renewals())

    def periods_of(self, outcome: Outcome) -> list[Period]:
        entry, baseline = outcome.entry, self.baseline
        if _is_stale(outcome.faults):
            return []  # its rows are another period's
        if entry.report_id not in self._periods:
            periods = unpack(self._store.extra(entry), baseline.schema, self.settings)
            if periods is None:
                frame = self._store.sample(entry)
                assert frame is not None
                periods = baseline.sampled_periods(frame, outcome.n_rows, entry.at)
            self._periods[entry.report_id] = periods
        return self._periods[entry.report_id]

    def tails_of(self, piece: Piece) -> TailCounts | None:
        if isinstance(piece.origin, Baseline):
            return piece.origin.tails
        stored = (self._store.extra(piece.origin.entry) or {}).get("tails")
        return stored and TailCounts.from_dict(stored)

    def rows_of(self, outcome: Outcome) -> Rows:
        rows = self._rows.pop(outcome.entry.report_id, None)
        if rows is None:
            frame = self._store.sample(outcome.entry)
            assert frame is not None
            rows = past_rows(frame, self.baseline.schema, self.settings)
        self._rows = dict(
            [*self._rows.items(), (outcome.entry.report_id, rows)][-_MOST_CACHED_BATCHES:]
        )
        return rows

    def _candidates(
        self, earlier: Iterable[Outcome], start: np.datetime64 | None
    ) -> Iterator[Piece]:
        """Checked batches, not yet opened, and the reference's pieces; newest first."""
        acceptances, calendar = self.baseline.acceptances, self.baseline.calendar
        batches: Iterable[Piece] = (
            Piece(one, as_times(one.entry.at)[0], one.n_rows, standing_faults(one, acceptances))
            for one in earlier
        )
        stored = self.stored(start)
        if self.settings.period is not None:
            stored = [piece for piece in stored if start is None or piece.start <= start]
        else:
            accepted = {piece.start for piece in stored}
            batches = (piece for piece in batches if piece.start not in accepted)
            if self.settings.season is not None and start is not None:
                season = calendar.seasons(np.array([start]))
                batches = (p for p in batches if calendar.seasons(np.array([p.start])) == season)
        return merge(batches, stored, key=lambda piece: piece.start, reverse=True)

    def _opened(
        self, start: np.datetime64 | None, piece: Piece, taken: set[np.datetime64]
    ) -> list[Piece]:
        """A batch as its periods, newest first, less those that a later batch has already given."""
        if self.settings.period is None:
            return [piece]
        if not isinstance(piece.origin, Outcome):
            return [] if piece.start in taken else [piece]
        return [
            piece._replace(start=period.start, n_rows=period.n_rows, period=period)
            for period in reversed(self.periods_of(piece.origin))
            if (start is None or period.start < start) and period.start not in taken
        ]

    def _unaccepted(self, version: Baseline) -> tuple[Fault, ...]:
        """A batch that was accepted in part vouches for those columns alone."""
        if version.accepted is None or not version.accepted.partial:
            return ()
        others = (
            name
            for name in (*self.baseline.layout.names, None)
            if Subject(name) not in version.accepted.subjects
        )
        return tuple(Fault(column=name, topic="schema", change="", summary="") for name in others)


def _is_stale(faults: Iterable[Fault]) -> bool:
    return any(fault.change == "stale" for fault in faults)
