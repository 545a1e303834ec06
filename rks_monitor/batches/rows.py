"""A bounded sample of rows, typed, beside the columns that organise them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rks_monitor.batches.calendar import Calendar, Times
from rks_monitor.errors import InputError
from rks_monitor.settings import MonitorSettings
from rks_monitor.stats import Stream
from rks_monitor.tables import names
from rks_monitor.tables.conform import conform, labels
from rks_monitor.tables.identifiers import TIMESTAMP
from rks_monitor.tables.schema import ColumnSpec, Schema, SchemaChange
from rks_monitor.tables.times import parse_times
from rks_monitor.tables.typed import Column, TypedTable

Segment = tuple[str, str]  # a column and one of its categories

MOST_SEGMENTS = 50  # of one column
MISSING_CATEGORY = "(missing)"


@dataclass(frozen=True)
class Rows:
    """Beside the tested columns are the labels of `segments`, `groups` and `key`.

    `dates` has the other columns of times, in seconds.
    """

    times: Times
    table: TypedTable
    by_segment: TypedTable
    by_group: TypedTable
    by_key: TypedTable
    dates: TypedTable

    def __len__(self) -> int:
        return self.table.n_rows

    @property
    def tables(self) -> tuple[TypedTable, ...]:
        return self.table, self.by_segment, self.by_group, self.by_key, self.dates

    def take(self, rows: NDArray[np.intp]) -> Rows:
        return Rows(self.times[rows], *(table.take(rows) for table in self.tables))

    def chosen(self, size: int, seed: int) -> NDArray[np.intp]:
        """The positions of a seeded sample of at most `size` rows, in their order."""
        if len(self) <= size:
            return np.arange(len(self))
        return np.sort(Stream.THINNING.generator(seed).choice(len(self), size, replace=False))

    def thinned(self, size: int, seed: int) -> Rows:
        return self if len(self) <= size else self.take(self.chosen(size, seed))

    def segments(self, most: int | None = MOST_SEGMENTS) -> dict[Segment, NDArray[np.intp]]:
        """The rows of each segment column's commonest categories. Missing values are one too."""
        found: dict[Segment, NDArray[np.intp]] = {}
        for name, column in self.by_segment.columns.items():
            categories = (MISSING_CATEGORY, *column.categories)
            counts = np.bincount(column.values + 1, minlength=len(categories))
            rows = np.split(np.argsort(column.values, kind="stable"), np.cumsum(counts)[:-1])
            commonest = np.argsort(-counts, kind="stable")[:most]
            found |= {(name, categories[i]): rows[i] for i in commonest if counts[i]}
        return found

    @staticmethod
    def concat(parts: Sequence[Rows]) -> Rows:
        """Stack samples. A column that one of them lacks is left out."""
        tables = map(TypedTable.concat, zip(*(part.tables for part in parts), strict=True))
        return Rows(np.concatenate([part.times for part in parts]), *tables)


class Typed(NamedTuple):
    rows: Rows
    changes: list[SchemaChange]
    notes: list[str]


def past_rows(frame: pd.DataFrame, schema: Schema, settings: MonitorSettings) -> Rows:
    """Type rows whose faults, if any, have been reported before."""
    return type_rows(frame, replace(schema, watched=()), settings).rows


def type_rows(
    frame: pd.DataFrame, schema: Schema, settings: MonitorSettings, n_rows: int | None = None
) -> Typed:
    """Type a sample of `n_rows`. A missing or unreadable column is listed, never raised."""
    table, changes, notes = conform(frame, schema, settings, n_rows=n_rows)
    problems: dict[str, str] = {}

    def labelled(wanted: Sequence[str]) -> TypedTable:
        columns: dict[str, Column] = {}
        for name in wanted:
            try:
                columns[name] = labels(frame, name, settings)
            except InputError as error:
                problems[name] = str(error)
        return TypedTable(columns, len(frame))

    by_segment = labelled(settings.segments)
    by_group = labelled(() if settings.groups is None else (settings.groups,))
    by_key = labelled(settings.key if settings.period else ())
    usable = [name for name, column in by_key.columns.items() if schema.can_join(name, column)]
    by_key = by_key if len(usable) == len(settings.key) else labelled(())
    dated = (name for name, why in schema.left_out.items() if why == TIMESTAMP and settings.period)
    specs = tuple(ColumnSpec(name, "numeric", form="time") for name in dated)
    dates = (
        conform(frame, Schema(specs, order=schema.order), settings).table if specs else labelled(())
    )
    times: Times = np.full(len(frame), np.datetime64("NaT", "us"))
    if settings.time_column is not None:
        try:
            times = read_times(frame, settings)
        except InputError as error:
            problems[settings.time_column] = str(error)
    listed = {change.column for change in changes}
    changes = changes + [
        SchemaChange(column=name, change="type" if name in frame else "missing", message=message)
        for name, message in problems.items()
        if name not in listed
    ]
    return Typed(Rows(times, table, by_segment, by_group, by_key, dates), changes, notes)


def day_comes_first(frame: pd.DataFrame, settings: MonitorSettings) -> bool | None:
    """How the frame's times settle a date such as 01/02/2024, which one day's batch cannot."""
    if settings.time_column is None:
        return None
    spelt = frame[names.require(settings.time_column, frame.columns)].dropna().drop_duplicates()
    if spelt.dtype.kind != "O":
        return None
    probed = pd.DataFrame({settings.time_column: [*spelt.astype(str), "01/02/2000"]})
    try:
        return bool(parse_times(probed, settings.time_column, settings).iloc[-1].month == 2)
    except InputError:
        return None


def read_times(frame: pd.DataFrame, settings: MonitorSettings) -> Times:
    assert settings.time_column is not None
    times = parse_times(frame, settings.time_column, settings)
    return Calendar.of(settings).dated(times.dt.tz_localize(None).to_numpy(dtype="datetime64[us]"))
