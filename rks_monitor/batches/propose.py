"""Guessing a table's column of times, and a period that suits it."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd

from rks_monitor.batches.calendar import Calendar, Times
from rks_monitor.batches.keys import snapshot_key
from rks_monitor.errors import InputError
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.names import words
from rks_monitor.tables.times import parse_times

_TIME_WORDS = {"date", "datetime", "day", "ds", "dt", "epoch", "time", "timestamp", "ts", "at"}
_NOT_EVENTS = {"birth", "birthday", "birthdate", "born", "dob", "due", "expiry", "expires"}
_FEWEST_PERIODS = 7
_FEWEST_ROWS = (20, 5)  # in the median period; the second will do if no period has the first


def propose_period(frame: pd.DataFrame, settings: ComparisonSettings) -> tuple[str, str] | None:
    """A `time_column` and a `period`, or None if no column of times cuts the table usefully.

    A day comes first, since most pipelines run daily. `frame` may be a sample.

    >>> hours = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    >>> propose_period(pd.DataFrame({"seen": hours, "x": 1.0}), ComparisonSettings())
    ('seen', '1D')
    """
    chosen = getattr(settings, "time_column", None)
    candidates = [name for name in frame if chosen in (None, name)]
    found = {name: times for name in candidates if len(times := _times(frame, name, settings))}
    # A snapshot is one period however few its rows, and its own time beats its entities' times.
    fewest_first = sorted(found, key=lambda name: len(np.unique(found[name])))
    for name, period in product(fewest_first, ("1D", "1h")):
        if snapshot_key(frame.drop(columns=list(found)), Calendar(period).starts(found[name])):
            return name, period
    for fewest, period, name in product(_FEWEST_ROWS, ("1D", "1h", "1W", "1M"), found):
        starts = Calendar(period).starts(found[name][~np.isnat(found[name])])
        sizes = np.unique(starts, return_counts=True)[1]
        if len(sizes) >= _FEWEST_PERIODS and np.median(sizes) >= fewest:
            return name, period
    return None


def _times(frame: pd.DataFrame, name: str, settings: ComparisonSettings) -> Times:
    """The column's times; none if it has many missing values, or is not plainly of times."""
    none = np.array([], dtype="datetime64[us]")
    named = set(words(name))
    if named & _NOT_EVENTS or (frame[name].dtype.kind in "iufb" and not named & _TIME_WORDS):
        return none
    try:
        times = parse_times(frame, name, settings)
    except InputError:
        return none
    return times.dt.tz_localize(None).to_numpy() if times.count() >= 0.9 * len(frame) else none
