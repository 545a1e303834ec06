"""Finding the columns that only repeat a table's time, by their values.

Each batch has a month or a row number of its own, so such a column keeps looking new. The weekday
and the hour are left alone: they come round often enough for a monitor to learn.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from rks_monitor.batches.calendar import Calendar, Times
from rks_monitor.stats import Floats
from rks_monitor.tables.names import words

_ROWS = 20_000
_STRAYS = 0.05  # the share of a column's telling rows that may disagree with the calendar
_MOST_CODES = 12  # of a column that numbers months or seasons in a way of its own
_FEWEST_POINTS = 6  # that can show a straight line or a wave
_OFF_THE_LINE = 0.6  # of a period's rise; a count that rises in steps stays within a half
_CYCLES = {"month": 12, "week": 52, "day of the year": 365.25, "day of the month": 31}
_NAMED = ("year", "half-year", "quarter", "season", "solar season", "month", "running month")
_WORDS = {"year", "yr", "quarter", "qtr", "season", "month", "mnth"}


def calendar_columns(
    frame: pd.DataFrame, names: Iterable[str], times: Times, calendar: Calendar
) -> list[str]:
    """Those of `names` that are a part of the date, under any coding, or that count time or rows.

    >>> days = pd.date_range("2024-01-01", periods=100)
    >>> frame = pd.DataFrame({"a": days.month_name(), "b": days.day, "c": days.day_of_week})
    >>> calendar_columns(frame, frame, days.to_numpy(), Calendar("1D"))
    ['a', 'b']
    """
    rows = np.flatnonzero(~np.isnat(times))
    rows = rows[:: len(rows) // _ROWS + 1]
    if not len(rows):
        return []
    clock = pd.DatetimeIndex(calendar.clock(times[rows]))
    # A column in local time may be a day ahead of the table's times, or behind them.
    parts = [_parts(clock + pd.Timedelta(days=days)) for days in (0, -1, 1)]
    elapsed = (times[rows] - times[rows].min()) / calendar.length
    found = []
    for name in names:
        column = frame[name].iloc[rows].reset_index(drop=True)
        known = column.notna().to_numpy()
        if known.mean() > 0.5 and _repeats_time(
            name, column[known], [part[known] for part in parts], elapsed[known]
        ):
            found.append(name)
    return found


def _parts(clock: pd.DatetimeIndex) -> pd.DataFrame:
    year, month, day = clock.year, clock.month, clock.day
    last_sunday = clock.day_of_year - (clock.day_of_week + 1) % 7
    parts = {
        "year": year,
        "half-year": (month + 5) // 6,
        "quarter": clock.quarter,
        "season": month % 12 // 3,
        "solar season": (clock - pd.Timedelta(days=20)).month % 12 // 3,
        "month": month,
        "running month": 12 * year + month,
        "year and month": 100 * year + month,
        "date": 10_000 * year + 100 * month + day,
        "week": clock.isocalendar()["week"],
        "week from Sunday": (last_sunday + 5) // 7,
        "week of the month": (day + 6) // 7,
        "day of the year": clock.day_of_year,
        "day of the month": day,
    }
    return pd.DataFrame({name: np.asarray(part, dtype=float) for name, part in parts.items()})


def _repeats_time(name: str, column: pd.Series, parts: list[pd.DataFrame], elapsed: Floats) -> bool:
    texts = column.astype(str)
    codes, distinct = pd.factorize(texts)
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float)
    if len(distinct) == 1:
        # One value shows little: it may be a count that is 1 throughout a January.
        return bool(_WORDS & set(words(name)) or (numbers == parts[0]["year"]).mean() > 0.5)
    allowed = _STRAYS * (len(codes) - np.bincount(codes).max())
    is_numeric = bool(np.isfinite(numbers).all())
    is_coded = not is_numeric or np.isin(numbers, np.arange(_MOST_CODES + 1)).all()
    for part in parts[0]:
        days = [one[part].to_numpy() for one in parts]
        if is_numeric and _misses_of_shift(numbers, days) <= allowed:
            return True
        if is_coded and part in _NAMED and _misses_of_renaming(codes, days) <= allowed:
            return True
        if is_numeric and part in _CYCLES and _is_wave(numbers, days, _CYCLES[part]):
            return True
    return is_numeric and _counts_time(numbers, elapsed)


def _misses_of_shift(numbers: Floats, days: list[Floats]) -> int:
    """How many rows are not the part plus one constant, as a year that counts from 0 is."""
    shift = np.median(numbers - days[0])
    return int(np.all([numbers != part + shift for part in days], axis=0).sum())


def _misses_of_renaming(codes: Floats, days: list[Floats]) -> int:
    """How many rows are not the part under another name, as "July" is."""
    commonest = pd.DataFrame({"part": days[0], "code": codes}).value_counts().index.to_frame()
    pairs = commonest.drop_duplicates("part").drop_duplicates("code")
    renamed = dict(zip(pairs["part"], pairs["code"], strict=True))
    return int(np.all([pd.Series(part).map(renamed) != codes for part in days], axis=0).sum())


def _is_wave(numbers: Floats, days: list[Floats], cycle: float) -> bool:
    """Whether this is the sine or cosine of a part, as a model's features often are."""
    certain = days[1] == days[2]  # the part is the same in every time zone
    rows = certain if certain.mean() > 0.5 else np.ones_like(certain)
    numbers, angles = numbers[rows], 2 * np.pi * days[0][rows] / cycle
    if len(np.unique(angles)) < _FEWEST_POINTS or np.abs(numbers).max() > 1:
        return False
    basis = np.column_stack([np.sin(angles), np.cos(angles)])
    residuals = numbers - basis @ np.linalg.lstsq(basis, numbers, rcond=None)[0]
    return bool(residuals.std() < _STRAYS * numbers.std())


def _counts_time(numbers: Floats, elapsed: Floats) -> bool:
    """Whether this rises in step with the time or with the rows. A running total wavers more."""
    if elapsed.max() < _FEWEST_POINTS or np.abs(numbers).max() > 1e100:
        return False
    periods = np.floor(elapsed)
    sizes = np.unique(periods, return_counts=True)[1]
    rows_before = pd.Series(periods).rank(method="min").to_numpy()
    for count, step in ((elapsed, 1), (rows_before, sizes.max())):
        if np.ptp(count) > _FEWEST_POINTS * step:
            slope, start = np.polyfit(count, numbers, 1)
            residuals = np.abs(numbers - start - slope * count)
            if (residuals > _OFF_THE_LINE * step * abs(slope)).mean() < _STRAYS:
                return True
    return False
