"""Every measure of a new period and of its history, scored. The new period is the last of N."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from rks_monitor.explain.wordings import MISSING
from rks_monitor.periods import summaries
from rks_monitor.periods.calendar import Calendar
from rks_monitor.periods.contrasts import with_contrasts
from rks_monitor.periods.forecasts import Timing
from rks_monitor.periods.history import History
from rks_monitor.periods.layout import Layout
from rks_monitor.periods.measures import Measures, join
from rks_monitor.periods.period import Period
from rks_monitor.periods.pooled import PooledRows
from rks_monitor.periods.profile import Profile, Profiles
from rks_monitor.periods.renewal import carried_over
from rks_monitor.periods.rows import Segment
from rks_monitor.periods.scores import FEWEST_PERIODS, MeasureScores, score
from rks_monitor.stats import Indices, Mask

MOST_POOLED = 150  # periods whose rows are looked at
_FEWEST_POOLED = 5
_POOLED_FAULTY = 3  # periods of an open incident that show what its relation has become
_FEWEST_OF_A_SEASON = 3


class Assessment:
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
        degrees: Collection[int],
        apart: Mask,
        broken: Mask,
    ) -> None:
        self.history, self.layout = history, layout
        self.periods = [*(one.period for one in history.past), new]
        self._eras = history.eras(layout, new.start)
        self._sound = history.sound(layout) & (self._eras <= 1)
        self._sound_values = history.sound(layout, but="missing") & (self._eras <= 1)
        self._current = self._sound & (self._eras == 0)
        self.window = history.latest(self._sound.any(axis=1, keepdims=True))[:, 0]  # (N,)
        self.segments = self._regular_segments()
        self.pool = self._pool(~apart)
        self.broken_pool = self._broken_pool(apart, broken)

        whole = self._of_profiles([period.whole for period in self.periods], whole=True)
        found = [
            join([whole, *self._of_rows(degrees, broken)]),
            *with_contrasts(self.segments, [self._of_segment(one) for one in self.segments]),
        ]
        scored = list(map(partial(self._score, self._timing(calendar)), found))
        self.measures = join(found)
        self.usable = np.hstack([usable for usable, _ in scored])
        self.scores = MeasureScores(
            *map(np.hstack, zip(*(scores for _, scores in scored), strict=True))
        )
        self.parts = np.repeat(np.arange(len(found)), [len(part.kinds) for part in found])

    def pool_of(self, column: int) -> PooledRows | None:
        """The rows in which a column's relations were measured."""
        return self.pool if self.pool and self.pool.columns[column] else self.broken_pool

    def _score(self, timing: Timing, measures: Measures) -> tuple[Mask, MeasureScores]:
        # While a column is held back for its missing values, the values that it has roll on.
        strict, lenient = (
            sound[:, measures.owners].all(axis=1) for sound in (self._sound, self._sound_values)
        )
        usable = self.history.latest(np.where(np.isin(measures.kinds, MISSING), strict, lenient))
        n_current = self._current[:-1, measures.owners].all(axis=1).sum(axis=0)
        renewed = (usable & (self._eras[:, measures.owners] > 0).any(axis=1)).any(axis=0)
        # A new normal that rests on few periods is itself uncertain.
        doubt = np.where(renewed, np.sqrt(1 + 1 / np.maximum(n_current, 1)), 1)
        weights = np.vstack([measures.weights[:-1], measures.weights[-1] / doubt])
        seamless = ~renewed | (n_current >= 3)
        return usable, score(measures._replace(weights=weights), usable, timing, seamless)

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

    def _of_segment(self, segment: Segment) -> Measures:
        inside = np.flatnonzero([segment in period.segments for period in self.periods])
        profiles = [self.periods[index].segments[segment] for index in inside]
        return self._of_profiles(profiles, inside).among(inside, len(self.periods))

    def _of_profiles(
        self, profiles: list[Profile], inside: Indices | slice = slice(None), whole: bool = False
    ) -> Measures:
        stacked, layout = Profiles.of(profiles), self.layout
        unchosen = list(self._of_every_row()) if whole else []

        def measured(sound: Mask) -> Measures:
            of_columns = summaries.column_measures(stacked, layout, self._columns(sound)[inside])
            return join(
                [*unchosen, *of_columns, *summaries.pair_measures(stacked, layout, sound[inside])]
            )

        earlier = self._sound & (self._eras == 1)
        if not earlier.any():
            return measured(self._current)
        before = measured(np.where(earlier.any(axis=0), earlier, self._current))
        return carried_over(before, measured(self._current), earlier[inside], self._current[inside])

    def _columns(self, sound: Mask) -> Mask:
        return self.history.latest(sound[:, : self.layout.table])

    def _of_every_row(self) -> Iterator[Measures]:
        n_rows, singles = np.array([(period.n_rows, period.singles) for period in self.periods]).T
        yield from summaries.table_measures(n_rows, singles, self.layout)
        yield from summaries.counted_measures(
            [period.tails for period in self.periods], self.layout
        )

    def _of_rows(self, degrees: Collection[int], broken: Mask) -> Iterator[Measures]:
        if self.pool is not None:
            yield from self.pool.relation_measures()
            earlier = self._sound & (self._eras == 1)
            for part in self.pool.degree_measures(list(degrees)):
                yield carried_over(part, part, earlier, self._current)
        if self.broken_pool is not None:
            for part in self.broken_pool.relation_measures():
                yield part.take(broken[part.owners[0]])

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
        return PooledRows(excerpts, periods, self.layout, columns)
