"""A table's periods, profiled and counted."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from functools import partial

import numpy as np
import pandas as pd

from rks_monitor.batches.batch import Batch, without_stubs
from rks_monitor.batches.calendar import Calendar, Times
from rks_monitor.batches.rows import past_rows, read_times
from rks_monitor.batches.split import Split
from rks_monitor.counts.tails import Probe, TailCounts, count_tails
from rks_monitor.profiles.layout import Layout
from rks_monitor.profiles.period import Period
from rks_monitor.settings import MonitorSettings
from rks_monitor.stats import Indices
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import Source


def period_of(batch: Batch, at: datetime) -> Period | None:
    """Of a batch of one period, unless it is empty or unreadable. `at` places one without times."""
    settings, calendar = batch.settings, batch.calendar
    if not len(batch.rows) or not batch.rows.table.columns:
        return None
    start = calendar.start_at(at) if batch.span is None else batch.span.first
    return Period.of(start, batch.n_rows, batch.rows, Layout(batch.schema), calendar, settings)


def whole_periods(
    pieces: Split, schema: Schema, settings: MonitorSettings, calendar: Calendar
) -> list[Period]:
    """Profile a table's periods, without the stubs that its two ends may have cut."""
    rows, layout = past_rows(pieces.frame, schema, settings), Layout(schema)
    return [
        Period.of(
            start, pieces.sizes[start], rows.take(pieces.rows[start]), layout, calendar, settings
        )
        for start in without_stubs(pieces)
    ]


def count_periods(
    source: Source,
    starts: Sequence[np.datetime64],
    gauge: list[Probe],
    schema: Schema,
    settings: MonitorSettings,
    calendar: Calendar,
) -> list[TailCounts]:
    """Every row of each period, in one more pass."""
    parts = partial(_periods_of_rows, np.array(starts), settings, calendar)
    return count_tails(source, gauge, schema, settings, len(starts), parts)


def _periods_of_rows(
    starts: Times, settings: MonitorSettings, calendar: Calendar, frame: pd.DataFrame
) -> Indices:
    return pd.Index(starts).get_indexer(calendar.starts(read_times(frame, settings)))
