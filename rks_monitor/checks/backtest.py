"""Replaying a table period by period, in memory."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rks_monitor.batches.batch import without_stubs
from rks_monitor.batches.calendar import Calendar, as_datetime
from rks_monitor.batches.split import Split, split
from rks_monitor.checks import listing
from rks_monitor.checks.run import Checker, Request
from rks_monitor.counts.tails import TailCounts, fit_gauge
from rks_monitor.errors import InputError, quoted
from rks_monitor.profiles.tables import count_periods
from rks_monitor.reference.baseline import Baseline
from rks_monitor.reference.stored import (
    describe_version,
    digest,
    infer,
    pack,
    profiled,
    sample_size,
    settled_by,
    with_key,
)
from rks_monitor.settings import MAX_LOOK_BACK, MonitorSettings
from rks_monitor.store import open_store
from rks_monitor.tables.sampling import sample
from rks_monitor.tables.source import FrameSource, Source

_log = logging.getLogger("rks_monitor")
_WARM_UP = 120  # periods that make a fixed reference, where none is stored


def backtest(
    name: str,
    source: Source,
    baseline: Baseline | None,
    settings: MonitorSettings,
    progress: Callable[[int, int], object] | None,
) -> pd.DataFrame:
    if settings.time_column is None:
        raise InputError(
            "A backtest cuts the table by time. Set `time_column`, and `period` unless it is a day."
        )
    settings = settings if baseline is None else baseline.settings
    if baseline is None:
        drawn = sample(source, sample_size(settings), settings, side="reference")
        settings = with_key(source, drawn, settled_by(drawn.frame, settings))
    calendar = Calendar.of(settings)
    pieces = split(source, calendar, settings, most=MAX_LOOK_BACK)
    starts = without_stubs(pieces)
    if not starts:
        raise InputError(f"No row of {source.label} has a time in {settings.time_column!r}.")
    if len(pieces.sizes) == MAX_LOOK_BACK:
        _log.warning("Only the latest %d periods are replayed.", MAX_LOOK_BACK)
    if baseline is None or not _precedes(baseline, starts[0]):
        n_first = min(settings.rolling or _WARM_UP, len(starts) * 2 // 3)
        predictions = [] if baseline is None else baseline.predictions
        baseline = _warmed_up(name, source, pieces, starts[:n_first], settings, predictions)
        starts = starts[n_first:]
    tested = [spec.name for spec in baseline.schema.columns if spec.name not in baseline.muted]
    if absent := [n for n in baseline.predictions if n in tested and n not in pieces.frame]:
        raise InputError(
            f"The reference has predictions and {source.label} has none, so every period would "
            f"alarm. Add them as {quoted(absent)}, or name that in `exclude`."
        )

    checker = Checker(name, baseline, open_store(None, name))
    counts = _counts(source, pieces, starts, baseline)
    for done, (start, counted) in enumerate(zip(starts, counts, strict=True), 1):
        batch = baseline.read(FrameSource(pieces.frame.take(pieces.rows[start]), "the batch"))
        batch = replace(batch, n_rows=pieces.sizes[start], counted=counted)
        batch_id = calendar.label(start)
        at, report_id = as_datetime(start), digest(batch_id)
        checker.check(batch, Request(batch_id=batch_id, at=at, report_id=report_id, brief=True))
        if progress is not None:
            progress(done, len(starts))
    return listing.as_frame(checker.store.entries())


def _counts(
    source: Source, pieces: Split, starts: list[np.datetime64], baseline: Baseline
) -> Sequence[TailCounts | None]:
    """Every row of each period, by the gauge that `check` would take, if any was sampled."""
    settings = baseline.settings
    if all(pieces.sizes[start] == len(pieces.rows[start]) for start in starts):
        return [None] * len(starts)
    root = baseline.oldest
    if settings.period is None:
        gauge = root.tails.gauge
    else:
        gauges = [period.tails.gauge for period in root.periods if period.tails]
        gauge = gauges[0] if gauges else fit_gauge(root.rows.table)
    return count_periods(source, starts, gauge, baseline.schema, settings, baseline.calendar)


def _precedes(baseline: Baseline, start: np.datetime64) -> bool:
    """Whether a replay from `start` can use the reference without a rolling one seeing ahead."""
    if baseline.settings.rolling is None:
        return True
    if baseline.latest.accepted is not None:  # its rows may have no times of their own
        return baseline.latest.accepted.at < as_datetime(start)
    return bool((baseline.latest.rows.times < start).mean() >= 0.5)


def _warmed_up(
    name: str,
    source: Source,
    pieces: Split,
    starts: list[np.datetime64],
    settings: MonitorSettings,
    predictions: list[str],
) -> Baseline:
    """A reference of the table's first periods."""
    if not starts:
        raise InputError(
            "The table has one period, and there is no earlier reference to compare it with. "
            "Set a reference, or give a longer table."
        )
    end = pieces.rows[starts[-1]][-1] + 1
    frame = pieces.frame.iloc[pieces.rows[starts[0]][0] : end].reset_index(drop=True)
    n_rows = sum(pieces.sizes[start] for start in starts)
    schema = infer(frame, n_rows, settings, predictions)
    extra = None
    if settings.period is not None:
        first = Split(pieces.frame.iloc[:end], pieces.rows, {s: pieces.sizes[s] for s in starts})
        periods = profiled(source, first, schema, settings, Calendar.of(settings))
        extra = pack(periods, schema, settings)
    store, meta = open_store(None, name), describe_version(schema, settings, predictions)
    store.add_reference("default", FrameSource(frame, "the reference"), meta, extra=extra)
    reference = store.reference("default")
    assert reference is not None
    return Baseline(store, reference, settings)
