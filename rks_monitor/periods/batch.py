"""What a check needs of a batch: a bounded sample, its time, and its periods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rks_monitor.errors import InputError
from rks_monitor.periods.calendar import Period, Split, period_starts, split
from rks_monitor.periods.profile import Layout
from rks_monitor.periods.rows import Rows, Times, type_rows
from rks_monitor.settings import MonitorSettings, split_period
from rks_monitor.tables.sampling import sample
from rks_monitor.tables.schema import Schema, SchemaChange
from rks_monitor.tables.source import Source

MOST_PERIODS = 1_000  # of a fixed reference
_MOST_IN_A_BATCH = 400
_ONE_PERIOD = 1.5  # the span, in periods, up to which a batch counts as one
_STRADDLING = 0.02  # the share of rows beyond a boundary that shows it is not the batch's own
_LONG_DAY = 25 / 24
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True, kw_only=True)
class Batch:
    """`frame` and `rows` are one sample, whose rows stand at `positions` among `n_rows`."""

    source: Source
    n_rows: int
    frame: pd.DataFrame
    positions: NDArray[np.int64]
    rows: Rows
    changes: list[SchemaChange]
    notes: list[str]

    @classmethod
    def read(
        cls, source: Source, schema: Schema, settings: MonitorSettings, *, timed: bool = False
    ) -> Batch:
        """A batch that the caller has `timed` needs no times of its own."""
        drawn = sample(source, batch_sample_size(settings), settings, side="batch")
        rows, changes, notes = type_rows(drawn.frame, schema, settings)
        name = settings.time_column
        if name is not None and all(spec.name != name for spec in schema.columns):
            if timed:
                changes = [change for change in changes if change.column != name]
            elif np.isnat(rows.times).all() and all(change.column != name for change in changes):
                message = f"Column {name!r} holds no times in the batch. Fill it, or give `at`."
                changes.append(SchemaChange(column=name, change="type", message=message))
        return cls(
            source=source,
            n_rows=drawn.n_rows,
            frame=drawn.frame,
            positions=drawn.positions,
            rows=rows,
            changes=changes,
            notes=[*source.notes, *schema.notes, *notes],
        )

    def time(self, settings: MonitorSettings) -> datetime | None:
        """The median of its times, which a stray date cannot move, or that period's start."""
        times = _known(self.rows.times)
        if not len(times):
            return None
        middle = times[[(len(times) - 1) // 2]]
        if settings.period is not None:
            middle = period_starts(middle - self.offset(settings) * _SECOND, settings.period)
        return as_datetime(middle[0])

    def offset(self, settings: MonitorSettings) -> int:
        """How many seconds after UTC's boundary the batch's period begins, as a local day does."""
        times = _known(self.rows.times)
        if settings.period is None or not len(times):
            return 0
        _, unit, length = split_period(settings.period)
        times = times[np.abs(times - times[len(times) // 2]) < length * _SECOND]
        starts, span = period_starts(times, settings.period), (times[-1] - times[0]) / _SECOND
        smaller_part = min((starts == starts[0]).mean(), (starts != starts[0]).mean())
        if unit == "M" or smaller_part < _STRADDLING or span > _LONG_DAY * length:
            return 0
        # Midway through the time in which the batch has no rows, to the half hour of a day.
        cut = ((times[0] - starts[0]) / _SECOND - (length - span) / 2) / length
        return round(round((cut - round(cut)) * 48) * length / 48)

    def periods(self, at: datetime, schema: Schema, settings: MonitorSettings) -> list[Period]:
        """One period, even if it straddles a boundary as a local day does; or each of several."""
        assert settings.period is not None
        if not len(self.rows) or not self.rows.table.columns:
            return []
        if _spans_several(self.rows.times, settings.period):
            pieces = split(self.source, settings.period, settings, most=_MOST_IN_A_BATCH)
            return whole_periods(pieces, schema, settings)
        start = period_starts(as_times(self.time(settings) or at), settings.period)[0]
        rows = self.rows.thinned(settings.max_rows, settings.seed)
        return [Period.of(start, self.n_rows, rows, Layout(schema))]


def batch_sample_size(settings: MonitorSettings) -> int:
    """More than one test uses, where it is to be cut into segments."""
    return settings.max_rows * (10 if settings.segments else 1)


def whole_periods(pieces: Split, schema: Schema, settings: MonitorSettings) -> list[Period]:
    """Profile a table's periods, without the stubs that its two ends may have cut."""
    rows, layout = type_rows(pieces.frame, schema, settings).rows, Layout(schema)
    return [
        Period.of(start, pieces.sizes[start], rows.take(pieces.rows[start]), layout)
        for start in without_stubs(pieces)
    ]


def without_stubs(pieces: Split) -> list[np.datetime64]:
    starts = list(pieces.sizes)
    if len(starts) < 3:
        return starts
    inner = [pieces.sizes[start] for start in starts[1:-1]]
    least = 0.9 * np.quantile(inner, 0.1)
    return [s for s in starts if s not in (starts[0], starts[-1]) or pieces.sizes[s] >= least]


def scaled(periods: list[Period], factor: float) -> list[Period]:
    """Periods that were cut from a sample, at the sizes that they had in the whole table."""
    return [replace(period, n_rows=round(period.n_rows * factor)) for period in periods]


def parse_time(value: Any, name: str) -> datetime:
    """A caller's time in UTC. One with no zone is taken as UTC."""
    try:
        moment = pd.NaT if isinstance(value, int | float | np.number) else pd.Timestamp(value)
        if moment is not pd.NaT:
            moment = moment.tz_localize(UTC) if moment.tz is None else moment.tz_convert(UTC)
            return moment.to_pydatetime(warn=False)
    except (ValueError, TypeError, OverflowError):
        pass
    raise InputError(f"`{name}` cannot be {value!r:.80}. Give a time, such as 2024-01-31T18:00.")


def as_datetime(time: np.datetime64) -> datetime:
    return pd.Timestamp(time).tz_localize(UTC).to_pydatetime()


def as_times(*moments: datetime) -> Times:
    return np.array([moment.replace(tzinfo=None) for moment in moments], dtype="datetime64[us]")


def _known(times: Times) -> Times:
    return np.sort(times[~np.isnat(times)])


def _spans_several(times: Times, period: str) -> bool:
    """Leaving out a few late or stray rows at each end."""
    times = _known(times)
    times = times[len(times) // 20 : len(times) - len(times) // 20]
    if not len(times):
        return False
    if (period_starts(times, period) == times).all():  # dates with no time of day
        return bool(times[-1] > times[0])
    return bool((times[-1] - times[0]) / _SECOND > _ONE_PERIOD * split_period(period)[2])
