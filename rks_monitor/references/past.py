"""What a batch is compared with: the reference, or the batches and periods before it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TypeVar

import numpy as np

from rks_monitor.periods.batch import as_times
from rks_monitor.periods.calendar import Period, period_starts, seasons
from rks_monitor.periods.judgement import alarmed_room, window
from rks_monitor.periods.rows import Rows, type_rows
from rks_monitor.references.baseline import Baseline, digest, unpack
from rks_monitor.store import Entry, Store

T = TypeVar("T")

_LOOK_BACK = 5  # times `rolling`: how far a search for quiet batches goes
_FEWEST_READ = 12  # stored batches whose rows stand for a window of more
_CYCLE = {"weekday": 7, "hour": 24}
_FEWEST_CYCLES = 4


@dataclass(frozen=True)
class Past:
    """`rows` is a sample of `n_rows`, or None when the whole stored reference is to be used."""

    n_rows: int
    rows: Rows | None = None
    periods: list[Period] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Archive:
    """The batches checked against one reference version, read no more often than needed."""

    def __init__(self, baseline: Baseline, store: Store) -> None:
        self.baseline = baseline
        self.settings = baseline.settings
        self._store = store
        self._periods: dict[str, list[Period]] = {}
        self._rows: dict[str, Rows] = {}

    def past(self, batch_id: str, at: datetime, start: np.datetime64, batch: Rows) -> Past:
        """For a batch of time `at`, whose first period (or itself, with none) begins at `start`."""
        settings, baseline = self.settings, self.baseline
        if settings.rolling is None:
            return self._fixed(start)
        entries = self.earlier(batch_id, at)
        if settings.period is None:
            return self._rolling_batches(entries, start, batch)
        periods, origins = self.rolling_periods(entries, start)
        quiet = [period for period in periods if not period.alarmed]
        if not quiet:
            note = "Nothing stored is earlier than this batch, so the whole reference was used."
            return replace(self._fixed(start), notes=[note])
        # After an accept, the periods before it still give the usual swing, but no rows.
        quiet = [period for period in quiet if period.era == baseline.era] or quiet
        in_season = self._in_season(np.array([period.start for period in quiet]), start)
        chosen = [period for period, wanted in zip(quiet, in_season, strict=True) if wanted]
        batches = list(dict.fromkeys(origins[p.start] for p in chosen if p.start in origins))
        stored = [period for period in chosen if period.start not in origins]
        n_stored = sum(period.n_rows for period in stored)
        rows = self._mixed(batches, self._reference_rows(stored), n_stored, batch)
        notes = self._season_notes([period.start for period in quiet], start)
        return Past(sum(period.n_rows for period in chosen), rows, periods, notes)

    def earlier(self, batch_id: str | None, at: datetime | None) -> list[Entry]:
        """The batches before `at` that a rolling reference may draw on, newest first."""
        reference = self.baseline.reference
        cycle = 1 if self.settings.period else _CYCLE.get(self.settings.season or "", 1)
        last = _LOOK_BACK * self.size * cycle + 100
        entries = self._store.entries(window=reference.window, before=at, last=last)
        return [
            entry
            for entry in reversed(entries)
            if entry.batch_id != batch_id and entry.reference_version == reference.version
        ]

    def needed(self) -> list[Entry]:
        """The batches that the next rolling reference may be made of."""
        entries = self.earlier(None, None)
        if self.settings.season is not None and self.settings.period is None:
            return entries
        quiet = [index for index, entry in enumerate(entries) if not entry.summary["suspect"]]
        return entries[: quiet[self.size] + 1] if len(quiet) > self.size else entries

    @property
    def size(self) -> int:
        """`rolling`, or enough periods to hold a few of each season."""
        cycle = _CYCLE.get(self.settings.season or "", 0) if self.settings.period else 0
        return max(self.settings.rolling or 0, _FEWEST_CYCLES * cycle)

    def rolling_periods(
        self, entries: list[Entry], start: np.datetime64
    ) -> tuple[list[Period], dict[np.datetime64, Entry]]:
        """The window of periods before `start`, and the batch that each came from, if any did."""
        baseline = self.baseline
        # An accepted batch that is checked again is compared with itself, as the user asked.
        found = {
            period.start: period
            for period in baseline.periods
            if period.start < start or (period.start == start and period.era == baseline.era > 0)
        }
        origins: dict[np.datetime64, Entry] = {}
        for entry, periods in self._recent_periods(entries):
            for period in periods:
                if period.start < start and period.start not in origins:
                    found[period.start], origins[period.start] = period, entry
        newest_first = (found[key] for key in sorted(found, reverse=True))
        return window(newest_first, self.size), origins

    def _recent_periods(self, entries: list[Entry]) -> Iterator[tuple[Entry, list[Period]]]:
        """Open stored profiles until there are enough, and forget those that were not needed."""
        used: dict[str, list[Period]] = {}
        starts: set[np.datetime64] = set()
        room = alarmed_room(self.size)
        for entry in entries:
            suspect = entry.summary["suspect"]
            room -= suspect
            if len(starts) >= self.size:
                break
            if not suspect or room >= 0:
                periods = used[entry.report_id] = _cached(self._periods, entry, self.read_periods)
                starts.update(period.start for period in periods if not suspect)
                yield entry, periods
        self._periods = used

    def read_periods(self, entry: Entry) -> list[Period]:
        baseline, summary = self.baseline, entry.summary
        periods = unpack(self._store.extra(entry), baseline.schema, self.settings)
        if periods is None:
            frame = self._store.sample(entry)
            assert frame is not None
            periods = baseline.sampled_periods(frame, summary["n_batch"], entry.at)
        return [replace(p, alarmed=summary["suspect"], era=baseline.era) for p in periods]

    def _fixed(self, start: np.datetime64) -> Past:
        settings, baseline = self.settings, self.baseline
        n_rows = baseline.reference.n_rows
        if settings.period is None and settings.season is None:
            return Past(n_rows)
        periods = [] if settings.period is None else baseline.periods
        # A period of the reference that is checked again must not vouch for itself.
        periods = [period for period in periods if period.start != start or period.era > 0]
        rows = baseline.rows
        chosen = rows.take(np.flatnonzero(self._in_season(rows.times, start)))
        notes = self._season_notes([p.start for p in periods] or list(rows.times), start)
        return Past(round(n_rows * len(chosen) / len(rows)), chosen, periods, notes)

    def _rolling_batches(self, entries: list[Entry], start: np.datetime64, batch: Rows) -> Past:
        """The last quiet batches, with the reference as the oldest of them."""
        label = self._seasons(np.array([start]))[0]
        labels = self._seasons(as_times(*(entry.at for entry in entries)))
        alike = (entry for entry, its in zip(entries, labels, strict=True) if its == label)
        batches = [entry for entry in alike if not entry.summary["suspect"]][: self.size]
        n_rows = sum(entry.summary["n_batch"] for entry in batches)
        if len(batches) == self.size:
            return Past(n_rows, self._mixed(batches, None, 0, batch))
        fixed = self._fixed(start)
        if not batches:
            return fixed
        rows = self._mixed(batches, fixed.rows or self.baseline.rows, fixed.n_rows, batch)
        return Past(n_rows + fixed.n_rows, rows)

    def _reference_rows(self, periods: list[Period]) -> Rows | None:
        if not periods:
            return None
        assert self.settings.period is not None
        rows = self.baseline.rows
        starts = period_starts(rows.times, self.settings.period)
        inside = np.flatnonzero(np.isin(starts, [period.start for period in periods]))
        return rows.take(inside) if len(inside) and not self.baseline.accepted else rows

    def _mixed(self, batches: list[Entry], stored: Rows | None, n_stored: int, batch: Rows) -> Rows:
        """Rows of batches and of the reference, in about the shares that they have in all."""
        settings = self.settings
        wanted = settings.max_rows * (10 if settings.segments else 1)
        n_checked = sum(entry.summary["n_batch"] for entry in batches)
        share = n_checked / (n_checked + n_stored)
        read: dict[str, Rows] = {}
        # In the order of a hash: a random choice that barely changes from one check to the next.
        for entry in sorted(batches, key=lambda entry: digest(entry.at_microseconds)):
            enough = sum(map(len, read.values())) >= settings.max_rows * share
            if enough and len(read) >= _FEWEST_READ:
                break
            read[entry.report_id] = _cached(self._rows, entry, self._read_rows)
        self._rows = read
        # A quiet batch can lack a muted column, and would take it out of the whole window.
        whole = {key: rows for key, rows in read.items() if _names(rows) >= _names(batch)}
        if whole or stored is not None:
            read = whole
        parts = []
        if stored is not None:
            parts.append(stored.thinned(max(round(wanted * (1 - share)), 1), settings.seed))
        if read:
            checked = Rows.concat([read[e.report_id] for e in batches[::-1] if e.report_id in read])
            parts.append(checked.thinned(max(round(wanted * share), 1), settings.seed))
        return Rows.concat(parts)

    def _read_rows(self, entry: Entry) -> Rows:
        frame = self._store.sample(entry)
        assert frame is not None
        return type_rows(frame, self.baseline.schema, self.settings).rows

    def _seasons(self, times: np.ndarray) -> np.ndarray:
        if self.settings.period is not None:
            times = period_starts(times, self.settings.period)
        return seasons(times, self.settings.season)

    def _in_season(self, times: np.ndarray, start: np.datetime64) -> np.ndarray:
        """Which times share the batch's season; all of them, if none does."""
        same = self._seasons(times) == self._seasons(np.array([start]))[0]
        return same if same.any() else ~same

    def _season_notes(self, times: list[np.datetime64], start: np.datetime64) -> list[str]:
        if self._seasons(np.array([start]))[0] in self._seasons(np.array(times)):
            return []
        return [f"The reference has no rows of this {self.settings.season}, so all were used."]


def _cached(cache: dict[str, T], entry: Entry, read: Callable[[Entry], T]) -> T:
    found = cache.get(entry.report_id)
    return read(entry) if found is None else found


def _names(rows: Rows) -> set[str]:
    return {*rows.table.columns, *rows.by_segment.columns}
