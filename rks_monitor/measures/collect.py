"""Every measure of a new period and of its history, scored. The new period is the last of N."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from rks_monitor.batches.calendar import Calendar
from rks_monitor.batches.rows import Segment
from rks_monitor.measures import MEASURES
from rks_monitor.measures.base import Measurements, join
from rks_monitor.measures.pool import PooledRows
from rks_monitor.measures.renewal import carried_over
from rks_monitor.measures.series import Series
from rks_monitor.measures.snapshots import Steps, is_snapshot
from rks_monitor.profiles.history import History
from rks_monitor.profiles.layout import Layout
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.profile import Profiles
from rks_monitor.stats import Indices, Mask
from rks_monitor.timeseries.calibration import ENOUGH_PERIODS
from rks_monitor.timeseries.forecast import Timing
from rks_monitor.timeseries.score import FEWEST_PERIODS, MeasureScores, score

MOST_POOLED = 150  # periods whose rows are looked at
_FEWEST_POOLED = 5
_POOLED_FAULTY = 3  # periods of an open incident that show what its relation has become
_FEWEST_OF_A_SEASON = 3
_ASSUMED_RECORD = 0.4  # of a logarithm, or of a share's angle


class ScoredMeasures:
    """`measures`, `scores` and `usable` are (N, K); `parts` (K,) says whose each measure is.

    Part 0 is the whole period, and part i the segment ``segments[i - 1]``. The columns `apart`
    have no say in the measures of rows, but the relations of those in `broken` are still measured.
    """

    def __init__(
        self,
        history: History,
        new: Period,
        layout: Layout,
        calendar: Calendar,
        degrees: Sequence[int],
        apart: Mask,
        broken: Mask,
        key: Mask,
    ) -> None:
        self.history, self.layout, self._degrees = history, layout, degrees
        self.periods = [*(one.period for one in history.past), new]
        self._eras = history.eras(layout)
        self._sound = history.sound(layout) & (self._eras <= 1)
        self._sound_values = history.sound(layout, but="missing") & (self._eras <= 1)
        self._current = self._sound & (self._eras == 0)
        self.window = history.latest(self._sound.any(axis=1, keepdims=True))[:, 0]  # (N,)
        self._stacked = Profiles.of([period.whole for period in self.periods])
        self.steps = Steps(history, new, layout) if is_snapshot(self.periods[:-1]) else None
        self.segments: list[Segment] = []
        self.pool = self.broken_pool = None
        if self.steps is None:
            series = Series(self.periods, self._stacked, layout, self._columns(self._sound))
            rotating = np.append(series.rotating, [False, False])
            self.segments = self._regular_segments()
            self.pool = self._pool(~apart & ~series.rotating)
            self.broken_pool = self._broken_pool(apart | series.rotating, broken)
            found = [join([self._of_profiles(None), *self._of_rows(broken)]), *self._of_segments()]
            found = [
                part.take(~rotating[part.owners].any(axis=0) | part.having("about", "missing"))
                for part in found
            ]
        else:
            of_steps = (k.compute(self.steps).labelled(k) for k in MEASURES if k.reads == "steps")
            # Steps show nothing of a row that has lost its key.
            plain = self._of_profiles(None)
            fresh, of_key = (np.append(one, [False, False]) for one in (self.steps.is_fresh, key))
            kept = plain.having("about", "table") | fresh[plain.owners].all(axis=0)
            kept |= plain.having("about", "missing") & of_key[plain.owners[0]]
            found = [join([plain.take(kept), *of_steps])]
        timing = self._timing(calendar)
        scored = [self._score(timing, part) for part in found]
        self.measures = join(found)
        self.usable = np.hstack([usable for usable, _ in scored])
        self.scores = MeasureScores(
            *map(np.hstack, zip(*(scores for _, scores in scored), strict=True))
        )
        self.parts = np.repeat(np.arange(len(found)), [len(part.kinds) for part in found])

    def pool_of(self, column: int) -> PooledRows | None:
        """The rows in which a column's relations were measured."""
        return self.pool if self.pool and self.pool.columns[column] else self.broken_pool

    def _score(self, timing: Timing, measures: Measurements) -> tuple[Mask, MeasureScores]:
        # While a column is held back for its missing values, the values that it has roll on.
        strict, lenient = (
            sound[:, measures.owners].all(axis=1) for sound in (self._sound, self._sound_values)
        )
        usable = self.history.latest(np.where(measures.having("about", "missing"), strict, lenient))
        n_current = self._current[:-1, measures.owners].all(axis=1).sum(axis=0)
        renewed = (usable & (self._eras[:, measures.owners] > 0).any(axis=1)).any(axis=0)
        renewed &= ~measures.having("after_accept", "kept")
        # A new normal that rests on few periods is itself uncertain.
        doubt = np.where(renewed, np.sqrt(1 + 1 / np.maximum(n_current, 1)), 1)
        weights = np.vstack([measures.weights[:-1], measures.weights[-1] / doubt])
        seamless = ~renewed | (n_current >= 3)
        rules = np.array([kind.rule for kind in measures.kinds])
        arrays = measures.values, weights, measures.noise, measures.owners[0], rules
        scores = score(*arrays, usable=usable, timing=timing, seamless=seamless)
        # A column that has just been added has no record, but a gross change needs none.
        is_young = (usable & ~np.isnan(measures.values)).sum(axis=0) <= ENOUGH_PERIODS
        plain = (measures.values[-1] - scores.expected[-1]) / _ASSUMED_RECORD
        is_larger = np.abs(plain) > np.nan_to_num(np.abs(scores.signed[-1]))
        chosen = renewed & is_young & is_larger & measures.having("unitless")
        scores.signed[-1, chosen] = plain[chosen]
        return usable, scores

    def _timing(self, calendar: Calendar) -> Timing:
        starts = np.array([period.start for period in self.periods])
        seasons = calendar.seasons(starts)
        if (seasons[self.window] == seasons[-1]).sum() <= _FEWEST_OF_A_SEASON:
            seasons = np.zeros_like(seasons)
        rhythms = [calendar.slots(starts, cycle) for cycle in calendar.cycles()]
        return Timing(calendar.steps(starts), seasons, rhythms)

    def _regular_segments(self) -> list[Segment]:
        """Those in most periods, whether or not the new one is among them."""
        periods = [period for period, used in zip(self.periods, self.window, strict=True) if used]
        seen = Counter(segment for period in periods for segment in period.segments)
        return [key for key, n in seen.items() if n > max(len(periods) / 2, FEWEST_PERIODS)]

    def _of_segments(self) -> list[Measurements]:
        found = [self._of_profiles(segment) for segment in self.segments]
        for column in dict.fromkeys(column for column, _ in self.segments):
            members = [at for at, segment in enumerate(self.segments) if segment[0] == column]
            for kind in (kind for kind in MEASURES if kind.reads == "segments"):
                more = kind.compute([found[at] for at in members]) or ()
                for at, part in zip(members, more, strict=False):
                    found[at] = join([found[at], part.labelled(kind)])
        return found

    def _of_profiles(self, segment: Segment | None) -> Measurements:
        profiles = [p.whole if segment is None else p.segments.get(segment) for p in self.periods]
        inside = np.flatnonzero([profile is not None for profile in profiles])
        stacked = self._stacked if segment is None else Profiles.of([*filter(None, profiles)])
        reads = ("profiles", "periods") if segment is None else ("profiles",)
        kinds = [kind for kind in MEASURES if kind.reads in reads]

        def chosen_on(sound: Mask) -> Measurements:
            series = Series(self.periods, stacked, self.layout, self._columns(sound)[inside])
            parts = ((kind, kind.compute(series)) for kind in kinds)
            return join(part.labelled(kind) for kind, part in parts if part is not None)

        found, earlier = chosen_on(self._current), self._sound & (self._eras == 1)
        if earlier.any():
            before = chosen_on(np.where(earlier.any(axis=0), earlier, self._current))
            found = carried_over(before, found, earlier[inside], self._current[inside])
        return found.among(inside, len(self.periods))

    def _columns(self, sound: Mask) -> Mask:
        return self.history.latest(sound[:, : self.layout.table])

    def _of_rows(self, broken: Mask) -> Iterator[Measurements]:
        kinds = [kind for kind in MEASURES if kind.reads == "rows"]
        relations = [kind for kind in kinds if kind.about == "relation"]
        for pool, wanted in ((self.pool, kinds), (self.broken_pool, relations)):
            for kind in wanted:
                if pool is None or (part := kind.compute(pool)) is None:
                    continue
                part = part.labelled(kind).among(pool.periods, len(self.periods))
                if kind.about == "joint":
                    part = carried_over(part, part, self._sound & (self._eras == 1), self._current)
                yield part if pool is self.pool else part.take(broken[part.owners].any(axis=0))

    def _pool(self, wanted: Mask) -> PooledRows | None:
        """Of the columns that were sound in most of the window, in the periods where all were."""
        sound = self._columns(self._current) & self._has_values() & self.window[:, None]
        columns = wanted & sound[-1] & (2 * sound.sum(axis=0) > self.window.sum())
        return self._pooled(np.flatnonzero(sound[:, columns].all(axis=1) & self.window), columns)

    def _broken_pool(self, apart: Mask, broken: Mask) -> PooledRows | None:
        if not broken.any():
            return None
        current = self._current[:, : self.layout.table]
        clean = self.history.latest(current[:, broken].all(axis=1, keepdims=True))[:, 0]
        columns = (broken | ~apart) & (current & self._has_values())[clean].all(axis=0)
        last = np.arange(len(clean))[-1 - _POOLED_FAULTY :]
        return self._pooled(np.union1d(np.flatnonzero(clean), last), columns)

    def _has_values(self) -> Mask:
        return np.array([period.whole.missing[:, 0] < 1 for period in self.periods])

    def _pooled(self, periods: Indices, columns: Mask) -> PooledRows | None:
        excerpts = [period.excerpt for period in self.periods]
        periods = np.array([at for at in periods if excerpts[at] is not None])[-MOST_POOLED - 1 :]
        if len(periods) <= _FEWEST_POOLED or not columns.any() or excerpts[-1] is None:
            return None
        return PooledRows(excerpts, periods, self.layout, columns, self._degrees)
