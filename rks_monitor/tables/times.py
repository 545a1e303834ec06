"""Dates and times, however they are spelt."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from rks_monitor.errors import InputError
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import cells, names, numbers
from rks_monitor.tables.arrow import FIRST_DAY, LAST_DAY, TEXT, is_number, plain
from rks_monitor.tables.typed import Column

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_ZONE = r"(?: ?(?:z|[a-z]{3,4})? ?(?:[+-]\d\d(?::?\d\d)?)?)"
_HOUR = r"(?:[01]?\d|2[0-4])"
_CLOCK = rf"{_HOUR}(?::[0-5]\d(?::\d\d(?:[.,]\d+)?)?|\.[0-5]\d\.[0-5]\d)(?: ?[ap]m)?{_ZONE}"
_DAY = r"(?:0?[1-9]|[12]\d|3[01])"
_YEAR = r"[12]\d{3}"
_DATES = (
    rf"\d{{4}}[-/.年] ?{_DAY}[-/.月] ?{_DAY}[.日]?",
    rf"{_DAY}[-/]{_DAY}[-/](?:{_YEAR}|\d\d)",
    rf"{_DAY}\. ?{_DAY}\. ?{_YEAR}|(?:0[1-9]|[1-3]\d)\.(?:0[1-9]|1[0-2])\.\d\d",
    rf"{_DAY}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH},?[-/ ]?(?:{_YEAR}|\d\d)",
    rf"{_DAY}\.? (?:de )?[\pL]{{3,10}}\.? (?:de )?(?:19|20)\d\d",
    rf"{_MONTH}[-/ ]+{_DAY}(?:st|nd|rd|th)?,?(?: {_CLOCK})?[-/ ]{_YEAR}",
    rf"{_YEAR}[-/ ]{_MONTH}[-/ ]{_DAY}",
    rf"{_MONTH}[- ]{_YEAR}|(?:19|20)\d\d(?:[-/](?:0[1-9]|1[0-2])|-?q[1-4]|-?w\d\d)",
    rf"{_YEAR}[01]\d[0-3]\dt\d{{4,6}}{_ZONE}",
)
TIMESTAMP = rf"(?i:(?:[a-z]{{3,9}},? )?(?:{'|'.join(_DATES)})(?:(?:t|,? +){_CLOCK}|t\d\d)?)"
ENDLESS = frozenset({"infinity", "-infinity"})  # as databases write an open end
TIME_OF_DAY = rf"(?i:{_CLOCK})"

_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d)(?!\d),?(.*)", re.DOTALL)
_YEAR_FIRST = re.compile(r"^(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?")
_DOTTED_CLOCK = re.compile(r" (\d\d?)\.(\d\d)\.(\d\d)$")
_ZONE_NAME = re.compile(r"[:.,Tt]\d+ ?(?:[AaPp][Mm] )?(?!UTC|GMT)[A-Z]{3,5}( \d{4})?$")
_OFFSET = r"(?:z|utc|gmt|(?:utc|gmt)? ?[+-]\d[\d:]+)"
_ENDS_IN_A_ZONE = rf"(?i:.*(?:(?:\dt|:)\d\d+(?:[.,]\d+)?|[ap]m) ?{_OFFSET}(?: {_YEAR})?)"

SERIAL_DAYS = (25_569, 73_051)  # 1970 to 2100, as spreadsheets count
EPOCH_SECONDS = (1e8, 4.2e9)
EPOCH_SCALES = (1, 1e3, 1e6, 1e9)


class TimeColumn(Column):
    """Timestamps that are tested as seconds since 1970, and shown as dates."""


def parse_times(frame: pd.DataFrame, name: str, settings: ComparisonSettings) -> pd.Series:
    """A column as ``datetime64[us, UTC]``, with NaT where missing. A time with no zone is UTC."""
    column = frame[names.require(name, frame.columns)]
    times = as_times(plain(column), name, settings)
    return pd.Series(times, index=frame.index, name=name).dt.tz_localize("UTC")


def zone_of(frame: pd.DataFrame, name: str) -> str | None:
    """The IANA name, or the fixed offset such as "+02:00", that a column's dtype carries."""
    column = frame[names.require(name, frame.columns)]
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.dtype.categories)
    if column.dtype != object:
        column = column.iloc[:0]
    elif len({str(getattr(cell, "tzinfo", None)) for cell in column.dropna()}) > 1:
        return None  # Arrow would take the first cell's zone for all
    return getattr(plain(column).type, "tz", None)


def has_zone(frame: pd.DataFrame, name: str, settings: ComparisonSettings) -> bool:
    """Whether a column holds instants, and not dates or wall-clock times with no zone.

    Instants are timestamps with a zone, text with an offset, and numbers that count from 1970.
    """
    array = plain(frame[names.require(name, frame.columns)])
    if types.is_timestamp(array.type):
        return array.type.tz is not None
    if array.type == TEXT or types.is_dictionary(array.type):
        text = cells.cleaned(array.cast(TEXT), settings, cells.NUMBER_MISSING).drop_null()
        array = numbers.cast(text, pa.float64())
        if array is None:
            return bool(cells.matches(text, _ENDS_IN_A_ZONE).any())
    if not is_number(array.type):
        return False
    values = array.to_numpy(zero_copy_only=False).astype(np.float64)
    values = np.unique(values[_are_known(values, settings)])
    if len(values) == 0 or compact_dates(values) is not None:
        return False
    return epoch_scale(values[0], values[-1]) is not None


def as_times(array: pa.Array, name: str, settings: ComparisonSettings) -> NDArray[np.datetime64]:
    """The same, on an Arrow array and without the zone."""
    if types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if array.null_count == len(array):
        return np.full(len(array), "NaT", "M8[us]")
    if types.is_timestamp(kind) and kind.unit == "ns":  # NumPy would overflow on "-infinity"
        array = array.cast(pa.timestamp("us", kind.tz), safe=False)
    if types.is_timestamp(kind) or types.is_date(kind):
        return array.to_numpy(zero_copy_only=False).astype("M8[us]")
    if is_number(kind):
        values = array.to_numpy(zero_copy_only=False).astype(np.float64)
        return _from_numbers(values, name, settings)
    if kind != TEXT:
        raise _not_a_time(name, str(array.drop_null()[0]))
    encoded = cells.cleaned(array, settings, cells.NUMBER_MISSING).dictionary_encode()
    if (as_numbers := numbers.cast(encoded.dictionary, pa.float64())) is not None:
        times = _from_numbers(as_numbers.to_numpy(), name, settings)
    else:
        times = _from_text(encoded.dictionary, name, settings)
    return np.append(times, np.datetime64("NaT", "us"))[encoded.indices.fill_null(-1).to_numpy()]


def epoch_scale(low: float, high: float) -> float | None:
    """Ticks in a second, if the numbers fit a count since 1970 in some usual unit."""
    first, last = EPOCH_SECONDS
    return next((s for s in EPOCH_SCALES if first * s <= low and high <= last * s), None)


def compact_dates(values: NDArray[np.float64]) -> NDArray[np.datetime64] | None:
    """Numbers such as 20240131, 2024013123 or 20240131235959 as times, if all are."""
    low, high = values.min(), values.max()
    for digits, layout in ((4, ""), (6, "%m"), (8, "%m%d"), (10, "%m%d%H"), (14, "%m%d%H%M%S")):
        unit = 10 ** (digits - 4)
        if low >= 1900 * unit and high < 2101 * unit and (values == np.rint(values)).all():
            text = values.astype(np.int64).astype(str)
            times = pd.to_datetime(text, format=f"%Y{layout}", errors="coerce")
            return None if times.hasnans else times.to_numpy().astype("M8[us]")
    return None


def _are_known(values: NDArray[np.float64], settings: ComparisonSettings) -> NDArray[np.bool_]:
    return ~np.isnan(values) & ~np.isin(values, cells.sentinels(settings))


def _from_numbers(
    values: NDArray[np.float64], name: str, settings: ComparisonSettings
) -> NDArray[np.datetime64]:
    known = _are_known(values, settings)
    times = np.full(len(values), "NaT", "M8[us]")
    if not known.any():
        return times
    distinct, rows = np.unique(values[known], return_inverse=True)
    low, high = distinct[0], distinct[-1]
    found: Any = compact_dates(distinct)
    if found is None:
        if SERIAL_DAYS[0] <= low and high <= SERIAL_DAYS[1]:
            micros = np.rint((distinct - SERIAL_DAYS[0]) * 86_400) * 1e6
        elif scale := epoch_scale(low, high):
            micros = np.rint(distinct * (1e6 / scale))
        else:
            raise _not_a_time(name, f"{high if epoch_scale(low, low) else low:.15g}")
        found = micros.astype(np.int64).astype("M8[us]")
    times[known] = found[rows]
    return times


def _from_text(text: pa.Array, name: str, settings: ComparisonSettings) -> NDArray[np.datetime64]:
    text = pc.replace_substring_regex(text, "^-infinity$", str(FIRST_DAY))
    text = pc.replace_substring_regex(text, "^infinity$", str(LAST_DAY))
    if not (known := cells.matches(text, TIMESTAMP)).all():
        raise _not_a_time(name, text[int(known.argmin())].as_py())
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        if (times := numbers.cast(text, kind)) is not None:
            return times.to_numpy()
    spelt = pc.replace_substring_regex(text, " (UTC|GMT)$", "Z").to_pylist()
    if zoned := next(filter(_ZONE_NAME.search, spelt), None):
        raise InputError(
            f"Column {name!r} names a time zone in {zoned!r}, and such names are not unique. "
            "Write an offset such as -05:00 instead."
        )
    spelt = np.array(_year_first(spelt, name, settings.dayfirst), dtype=object)
    # Older pandas gives a time with no offset the offset of the time before it.
    times = np.full(len(spelt), "NaT", "M8[us]")
    has_offset = cells.matches(text, _ENDS_IN_A_ZONE)
    for alike in (has_offset, ~has_offset):
        times[alike] = _utc(spelt[alike], "ISO8601")
    if (left := np.isnat(times)).any():
        times[left] = _utc(spelt[left], "mixed")
    if (left := np.isnat(times)).any():
        raise _not_a_time(name, text[int(left.argmax())].as_py())
    return times


def _utc(texts: NDArray[Any], layout: str) -> NDArray[np.datetime64]:
    times = pd.to_datetime(texts, format=layout, utc=True, errors="coerce")
    return times.tz_localize(None).to_numpy().astype("M8[us]")


def _year_first(texts: list[str], name: str, dayfirst: bool | None) -> list[str]:
    """Rewrite dates in figures the ISO way, with one order of day and month for them all."""
    parts = [_YEAR_LAST.fullmatch(text) for text in texts]
    dayfirst = _day_comes_first([part for part in parts if part], name, dayfirst)
    rewritten = []
    for text, part in zip(texts, parts, strict=True):
        if part:
            day, month = (part[1], part[3]) if dayfirst else (part[3], part[1])
            century = "" if len(part[4]) == 4 else "19" if part[4] >= "69" else "20"
            text = f"{century}{part[4]}-{month}-{day}{part[5]}"
        text = _YEAR_FIRST.sub(lambda date: f"{date[1]}-{date[2]:0>2}-{date[3]:0>2}", text)
        rewritten.append(_DOTTED_CLOCK.sub(r" \1:\2:\3", text))
    return rewritten


def _day_comes_first(dates: list[re.Match[str]], name: str, dayfirst: bool | None) -> bool:
    """What the dates prove wins over the setting, so that two files may differ."""
    day_first = next((date[0] for date in dates if int(date[1]) > 12), None)
    month_first = next((date[0] for date in dates if int(date[3]) > 12), None)
    if day_first and month_first:
        raise InputError(
            f"Column {name!r} has the day first in {day_first!r} and the month first in "
            f"{month_first!r}. Write all its dates one way."
        )
    if day_first or month_first:
        return bool(day_first)
    if dayfirst is not None:
        return dayfirst
    for date in dates:
        if date[2] != "." and int(date[1]) != int(date[3]):  # with points, the day always leads
            raise InputError(
                f"In column {name!r}, {date[0]!r} can be read two ways. Set `dayfirst` to true "
                "if the day comes first, or to false if the month does."
            )
    return True


def _not_a_time(name: str, example: str) -> InputError:
    return InputError(
        f"Column {name!r} holds {example!r:.80}, which is not a date or a time. Write times as in "
        "2024-01-31 or 2024-01-31T18:00:00Z, or list the value in `missing_values`."
    )
