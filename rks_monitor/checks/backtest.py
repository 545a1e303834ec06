"""Replaying a table period by period, in memory."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from rks_monitor.checks import history
from rks_monitor.checks.checking import Checker
from rks_monitor.errors import InputError, quoted
from rks_monitor.periods.batch import Batch, as_datetime, whole_periods, without_stubs
from rks_monitor.periods.calendar import Split, split
from rks_monitor.periods.rows import day_comes_first
from rks_monitor.references.baseline import Baseline, describe_version, digest, infer, pack, settled
from rks_monitor.settings import MAX_LOOK_BACK, MonitorSettings, split_period
from rks_monitor.store import open_store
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
    period = settings.period or "1D"
    pieces = split(source, period, settings, most=MAX_LOOK_BACK)
    starts = without_stubs(pieces)
    if not starts:
        raise InputError(f"No row of {source.label} has a time in {settings.time_column!r}.")
    if len(pieces.sizes) == MAX_LOOK_BACK:
        _log.warning("Only the latest %d periods are replayed.", MAX_LOOK_BACK)
    if baseline is None or not _precedes(baseline, starts[0]):
        n_first = min(settings.rolling or _WARM_UP, len(starts) * 2 // 3)
        predictions = [] if baseline is None else baseline.predictions
        baseline = _warmed_up(name, pieces, starts[:n_first], settings, predictions)
        starts = starts[n_first:]
    tested = [spec.name for spec in baseline.schema.columns if spec.name not in baseline.muted]
    if absent := [n for n in baseline.predictions if n in tested and n not in pieces.frame]:
        raise InputError(
            f"The reference has predictions and {source.label} has none, so every period would "
            f"alarm. Add them as {quoted(absent)}, or name that in `exclude`."
        )

    checker = Checker(name, baseline, open_store(None, name))
    unit = {"M": "M", "W": "D", "D": "D", "s": "s"}.get(split_period(period)[1], "m")
    for done, start in enumerate(starts, 1):
        piece = FrameSource(pieces.frame.take(pieces.rows[start]), "the batch")
        batch = Batch.read(piece, baseline.schema, baseline.settings)
        batch = replace(batch, n_rows=pieces.sizes[start])
        batch_id = str(start.astype(f"datetime64[{unit}]"))
        checker.check(batch, batch_id=batch_id, at=as_datetime(start), report_id=digest(batch_id))
        if progress is not None:
            progress(done, len(starts))
    return history.as_frame(checker.store.entries())


def _precedes(baseline: Baseline, start: np.datetime64) -> bool:
    """Whether a replay from `start` can use the reference without a rolling one seeing ahead."""
    if baseline.settings.rolling is None:
        return True
    if baseline.accepted is not None:  # its rows may have no times of their own
        return baseline.accepted.at < as_datetime(start)
    return bool((baseline.rows.times < start).mean() >= 0.5)


def _warmed_up(
    name: str,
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
    settings = settled(settings, day_comes_first(pieces.frame, settings))
    schema = infer(frame, settings, predictions)
    extra = None
    if settings.period is not None:
        first = Split(pieces.frame.iloc[:end], pieces.rows, {s: pieces.sizes[s] for s in starts})
        extra = pack(whole_periods(first, schema, settings), schema, settings)
    store, meta = open_store(None, name), describe_version(schema, settings, predictions)
    store.add_reference("default", FrameSource(frame, "the reference"), meta, extra=extra)
    reference = store.reference("default")
    assert reference is not None
    return Baseline(store, reference, settings)
