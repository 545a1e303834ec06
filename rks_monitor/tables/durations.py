"""Lengths of time that are written as text, and telling them from times of day."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rks_monitor.tables import names
from rks_monitor.tables.cells import matches

_DAY = 86_400.0
# A month and a year are as long as Postgres's drivers take them to be.
_SECONDS_IN = {"years": 365 * _DAY, "months": 30 * _DAY, "weeks": 7 * _DAY, "days": _DAY}
_SECONDS_IN |= {"hours": 3_600.0, "minutes": 60.0, "seconds": 1.0}
_SECONDS_IN |= {"millis": 1e-3, "micros": 1e-6, "nanos": 1e-9}

_NUMBER = r"[0-9]+(?:[.,][0-9]+)?"
_WORDS = {
    "years": "y|yrs?|years?",
    "months": "mo|mons?|months?",
    "weeks": "w|wks?|weeks?",
    "days": "d|days?",
    "hours": "h|hrs?|hours?",
    "minutes": "m|mins?|minutes?",
    "seconds": "s|secs?|seconds?",
    "millis": "ms|msecs?|milliseconds?",
    "micros": "[u\u00b5\u03bc]s|microseconds?",
    "nanos": "ns|nanoseconds?",
}


def _counted(unit: str, mark: str) -> str:
    return rf"(?:(?P<{unit}>[-+]?{_NUMBER}){mark})?"


def _in_words(*units: str) -> str:
    return "".join(_counted(unit, f" ?(?i:{_WORDS[unit]})[,:]? ?(?:and )?") for unit in units)


_CLOCK = r"(?P<hours>[0-9]+):(?P<minutes>[0-5][0-9]):(?P<seconds>[0-5][0-9](?:[.,][0-9]+)?)"
# In each, `minus` turns the whole duration round, and `back` only its hours, minutes and seconds.
_SPELLINGS = (
    # 00:04:31; and "-1 days +23:55:29", as pandas, Python and Postgres write more than a day.
    rf"{_in_words('years', 'months', 'days')}(?P<back>[-+]?){_CLOCK}",
    # .NET, Oracle, Django, Slurm and Spark
    rf"(?:INTERVAL ')?(?P<minus>[-+]?)(?P<days>[0-9]+)[-.: ]{_CLOCK}(?:' DAY TO SECOND)?",
    # BigQuery, whose minutes and seconds have no leading zeros
    r"(?P<years>[0-9]+)-(?P<months>[0-9]+) (?P<days>-?[0-9]+) (?P<back>-?)"
    + _CLOCK.replace("[0-5]", "[0-5]?"),
    "(?P<minus>-?)P"  # ISO 8601
    + "".join(_counted(unit, unit[0].upper()) for unit in ("years", "months", "weeks", "days"))
    + "(?:T"
    + "".join(_counted(unit, unit[0].upper()) for unit in ("hours", "minutes", "seconds"))
    + ")?",
)
_IN_WORDS = f"(?:@ )?(?P<minus>-?){_in_words(*_WORDS)}"  # 1h 30m
_TWO_PARTS = r"(?P<minus>-?)(?P<{}>[0-9]+):(?P<{}>[0-5][0-9](?:\.[0-9]+)?)"
_BARE_CLOCK = r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?"
_ONE_WORD = f"[-+]?{_NUMBER} ?[a-zA-Z\u00b5\u03bc]+"  # 5m may as well be metres

_LASTING = {"duration", "dur", "elapsed", "length", "wait", "waiting", "delay", "latency", "lap"}
_LASTING |= {"runtime", "uptime", "downtime", "spent", "taken", "interval", "pace", "dauer"}
_OF_DAY = {"at", "start", "started", "end", "ended", "clock", "hour", "of", "tod", "local", "utc"}
_OF_DAY |= {"arrival", "arr", "departure", "dep", "created", "updated", "opens", "closes", "sched"}
_NIGHT = 6 * 3_600  # few tables have all their times of day before this
_MOST = 0.95
_FEW_VALUES = 10  # such as 1 day, 1 week and 1 month, which are better named as categories


def seconds(text: pa.Array, *, minutes_first: bool = False) -> NDArray[np.float64]:
    """Each cell's length, or NaN. 4:31 is hours and minutes, unless `minutes_first`."""
    encoded = text.dictionary_encode()
    distinct = encoded.dictionary
    parts = ("minutes", "seconds") if minutes_first else ("hours", "minutes")
    values = np.full(len(distinct), np.nan)
    for pattern in (*_SPELLINGS, _TWO_PARTS.format(*parts), _IN_WORDS):
        left = np.flatnonzero(np.isnan(values))
        if len(left):
            values[left] = _summed(distinct.take(left), pattern)
    return np.append(values, np.nan)[encoded.indices.fill_null(-1).to_numpy()]


def are_unmistakable(text: pa.Array) -> bool:
    """Whether some cell is a duration that no number with another unit could be."""
    return not np.isnan(seconds(text.filter(pa.array(~matches(text, _ONE_WORD))))).all()


def have_several_units(text: pa.Array) -> bool:
    """Whether these are such as 950ms and 1.2s. With capitals they may be sizes, as 9M and 9W."""
    if len(text.unique()) <= _FEW_VALUES or matches(text, _ONE_WORD).mean() < 0.5:
        return False
    shares = [matches(text, f".*[0-9] ?(?:{words})").mean() for words in _WORDS.values()]
    return bool(np.count_nonzero(shares) > 1 and sum(shares) >= _MOST)


def are_durations(name: str, text: pa.Array) -> bool:
    """For cells in the order of their rows. Only its name and its values show what 00:04:31 is."""
    values = seconds(text)
    known = ~np.isnan(values)
    if known.mean() < _MOST:
        return False
    text, values = text.filter(pa.array(known)), values[known]
    words = set(names.words(name))
    if matches(text, _ONE_WORD).all():
        return have_several_units(text)
    if not matches(text, _BARE_CLOCK).all():
        return bool(words & _LASTING) or not matches(text, r"P[0-9]+[A-Z]").all()
    if words & _LASTING:
        return True
    if words & _OF_DAY:  # timetables count on past 24:00
        return False
    is_in_order = bool((np.diff(values) >= 0).mean() > _MOST) if len(values) > 1 else True
    return bool(values.max() > _DAY or (np.quantile(values, 0.9) < _NIGHT and not is_in_order))


def has_minutes_first(name: str, text: pa.Array) -> bool:
    """Whether durations such as 4:31 are among these, and nothing says that they are hours."""
    has_two_parts = matches(text, r"-?[0-9]+:[0-9]{2}(?:\.[0-9]+)?").any()
    return bool(has_two_parts) and not re.search(r"(?i)hour|hrs|hh", name)


def _summed(text: pa.Array, pattern: str) -> NDArray[np.float64]:
    found = pc.extract_regex(text, f"^{pattern}$")
    parts = dict(zip((field.name for field in found.type), found.flatten(), strict=True))
    signs = {
        name: np.where(matches(parts[name], "-"), -1.0, 1.0) if name in parts else 1.0
        for name in ("minus", "back")
    }
    total, is_read = np.zeros(len(text)), np.zeros(len(text), bool)
    for unit in (unit for unit in _SECONDS_IN if unit in parts):
        digits = pc.replace_substring(parts[unit], ",", ".")
        counts = pc.if_else(pc.equal(digits, ""), None, digits).cast(pa.float64())
        is_read |= counts.is_valid().to_numpy(zero_copy_only=False)
        size = _SECONDS_IN[unit] * (signs["back"] if _SECONDS_IN[unit] < _DAY else 1.0)
        total += size * counts.fill_null(0).to_numpy()
    # Rounded, or 4 minutes and 31.1 seconds would not be the float that 271.1 is.
    return np.where(is_read, np.round(signs["minus"] * total, 9), np.nan)
