"""What a check needs of a batch: a bounded sample, its time, and its periods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rks_monitor.batches.calendar import Calendar, Times, as_datetime
from rks_monitor.batches.rows import Rows, type_rows
from rks_monitor.batches.split import Split, split
from rks_monitor.counts.tails import TailCounts
from rks_monitor.settings import MonitorSettings, split_period
from rks_monitor.tables.sampling import sample
from rks_monitor.tables.schema import Schema, SchemaChange
from rks_monitor.tables.source import FrameSource, Source

OVERSAMPLING = 10  # times `max_rows`, for a sample of which each test uses only a part
MOST_PERIODS = 1_000  # of a fixed reference
MOST_IN_A_BATCH = 400
_ONE_PERIOD = 0.7  # the share of rows within one period's length that makes a batch one period
_STRADDLING = 0.02  # the share of rows beyond a boundary that shows it is not the batch's own
_LONG_DAY = 25 / 24
_OFFSET_STEPS = 48  # in a period: half hours in a day, as time zones have them
# A first or last period counts as cut short below this share of a small inner period's rows.
_STUB = 0.9
_UNCOVERED = 0.1  # of a period, beyond what the others leave without rows at that end


class TimeSpan(NamedTuple):
    first: np.datetime64
    last: np.datetime64


@dataclass(frozen=True, kw_only=True)
class Batch:
    """`frame` and `rows` are one sample, whose rows stand at `positions` among `n_rows`.

    `implausible` are the times that were taken out of `rows`. `counted` is set where every row
    was counted before `source` was cut down to a sample.
    """

    source: Source
    schema: Schema
    settings: MonitorSettings
    n_rows: int
    frame: pd.DataFrame
    positions: NDArray[np.int64]
    rows: Rows
    changes: list[SchemaChange]
    notes: list[str]
    implausible: Times
    counted: TailCounts | None = None

    @classmethod
    def read(
        cls,
        source: Source,
        schema: Schema,
        settings: MonitorSettings,
        *,
        timed: bool = False,
        plausible: TimeSpan | None = None,
    ) -> Batch:
        """A batch that the caller has `timed` needs no times of its own."""
        drawn = sample(source, batch_sample_size(settings), settings, side="batch")
        rows, changes, notes = type_rows(drawn.frame, schema, settings, drawn.n_rows)
        name = settings.time_column
        if name is not None and all(spec.name != name for spec in schema.columns):
            if timed:
                changes = [change for change in changes if change.column != name]
            elif np.isnat(rows.times).all() and all(change.column != name for change in changes):
                message = f"Column {name!r} holds no times in the batch. Fill it, or give `at`."
                changes.append(SchemaChange(column=name, change="type", message=message))
        far = np.zeros(len(rows), dtype=bool)
        if plausible is not None:
            far = (rows.times < plausible.first) | (rows.times > plausible.last)
        return cls(
            source=source,
            schema=schema,
            settings=settings,
            n_rows=drawn.n_rows,
            frame=drawn.frame,
            positions=drawn.positions,
            rows=replace(rows, times=np.where(far, np.datetime64("NaT", "us"), rows.times)),
            changes=changes,
            notes=[*source.notes, *schema.notes, *notes],
            implausible=rows.times[far],
        )

    @cached_property
    def times(self) -> Times:
        """Those that are known, in order."""
        return np.sort(self.rows.times[~np.isnat(self.rows.times)])

    @cached_property
    def calendar(self) -> Calendar:
        """With the boundaries at which this batch was cut, as a local day in UTC times is."""
        plain, times = Calendar.of(self.settings), self.times
        if plain.period is None or not len(times) or self.spans_several:
            return plain
        times = times[np.abs(times - times[len(times) // 2]) < plain.length]
        starts, span = plain.starts(times), (times[-1] - times[0]) / plain.length
        smaller_part = min((starts == starts[0]).mean(), (starts != starts[0]).mean())
        if smaller_part < _STRADDLING or span > _LONG_DAY or split_period(plain.period)[1] == "M":
            return plain
        if (starts == times).all():  # dates, on a day that the clocks made short
            return plain
        # Midway through the time in which the batch has no rows, counted in periods.
        boundary = (times[0] - starts[0]) / plain.length - (1 - span) / 2
        n_steps = round((boundary - round(boundary)) * _OFFSET_STEPS)
        return replace(plain, offset=round(n_steps * plain.seconds / _OFFSET_STEPS))

    @cached_property
    def spans_several(self) -> bool:
        """Late or stray rows do not make a batch several periods, nor does a boundary inside it."""
        calendar, times = Calendar.of(self.settings), self.times
        if calendar.period is None or not len(times):
            return False
        starts = calendar.starts(times)
        most = np.unique(starts, return_counts=True)[1].max()
        if (starts != times).any():  # times of day, and not only dates
            within = times.searchsorted(times + calendar.length) - np.arange(len(times))
            most = max(most, within.max())
        return bool(most < _ONE_PERIOD * len(times))

    @property
    def span(self) -> TimeSpan | None:
        """From the start of its first period to the end of its last, without stray rows."""
        if not len(self.times):
            return None
        stray = len(self.times) // 20 if self.spans_several else (len(self.times) - 1) // 2
        first, last = self.calendar.starts(self.times[[stray, -1 - stray]])
        return TimeSpan(first, self.calendar.following(last if self.spans_several else first))

    def time(self) -> datetime | None:
        """The median of its times, which a stray date cannot move, or that period's start."""
        if not len(self.times):
            return None
        middle = self.times[[(len(self.times) - 1) // 2]]
        return as_datetime((self.calendar.starts(middle) if self.settings.period else middle)[0])

    def parts(self, plausible: TimeSpan | None) -> list[Batch]:
        """Each of its periods, as if that had come alone."""
        if not self.spans_several:
            return [self]
        pieces, stubs, parts = self.by_period, self.stubs(), []
        for start, rows in pieces.rows.items():
            if start not in stubs and (plausible is None or plausible[0] <= start <= plausible[1]):
                source = FrameSource(pieces.frame.take(rows).reset_index(drop=True), "the batch")
                part = Batch.read(source, self.schema, self.settings)
                parts.append(replace(part, n_rows=pieces.sizes[start]))
        return parts or [self]

    def stubs(self) -> dict[np.datetime64, int]:
        """The row count of a first or last period that the batch's own ends have cut short."""
        if not self.spans_several:
            return {}
        sizes, whole = self.by_period.sizes, without_stubs(self.by_period)
        return {s: n for s, n in sizes.items() if s not in whole and self._is_cut_short(s)}

    def _is_cut_short(self, start: np.datetime64) -> bool:
        """Days differ in size, so a small one is whole if its times reach as far as the others'."""
        sizes, starts = self.by_period.sizes, self.calendar.starts(self.times)
        phases, own = (self.times - starts) / self.calendar.length, starts == start
        if not phases.any() or not own.any():  # dates
            return 2 * sizes[start] < min(list(sizes.values())[1:-1])
        reach = -phases if start == min(sizes) else phases
        usual = pd.Series(reach[~own]).groupby(starts[~own]).max().min()
        return bool(reach[own].max() < usual - _UNCOVERED)

    def n_too_early(self) -> int:
        """About how many rows lie before the latest periods, which are all that are judged."""
        if not self.spans_several or len(self.by_period.sizes) < MOST_IN_A_BATCH:
            return 0
        n_sampled = np.count_nonzero(self.times < min(self.by_period.sizes))
        return round(n_sampled * self.n_rows / len(self.rows))

    @cached_property
    def by_period(self) -> Split:
        """A sample of each of its latest periods."""
        return split(self.source, self.calendar, self.settings, most=MOST_IN_A_BATCH)


def batch_sample_size(settings: MonitorSettings) -> int:
    """More than one test uses, where it is to be cut into segments."""
    return settings.max_rows * (OVERSAMPLING if settings.segments else 1)


def without_stubs(pieces: Split) -> list[np.datetime64]:
    starts = list(pieces.sizes)
    if len(starts) < 3:
        return starts
    inner = [pieces.sizes[start] for start in starts[1:-1]]
    least = _STUB * np.quantile(inner, 0.1)
    return [s for s in starts if s not in (starts[0], starts[-1]) or pieces.sizes[s] >= least]
