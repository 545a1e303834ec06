"""Finding, from how values recur between periods, a snapshot's key and the columns of ids."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from rks_monitor.batches.calendar import Calendar, Times
from rks_monitor.batches.split import split
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.identifiers import among_times, is_named_as_code
from rks_monitor.tables.source import Source

_RECURRING = 0.7  # of a period's entities, that the period before has too
_UNIQUE = 0.97  # of a period's rows
_BEYOND_CHANCE = 1.0, 0.97  # the same two, for a pair that may be no key at all
_FEWEST_PERIODS, _FEWEST_ENTITIES = 4, 3
_LATEST = 20  # periods that are looked at
_MOST_PAIRED = 8  # columns
_SLOTS = (
    24,
    48,
    96,
    144,
    288,
    1440,
)  # so many integers from 0 or 1 number the hours of a day, or their parts
_SELDOM = 0.1
_SURVEYED = 200  # values


def snapshot_key(frame: pd.DataFrame, starts: Times) -> tuple[str, ...]:
    """The column, or two, whose values come once in each period, and the same in the next.

    >>> days = np.repeat(np.arange(5), 3).astype("datetime64[D]")
    >>> snapshot_key(pd.DataFrame({"n": range(15), "shop": list("abc") * 5}), days)
    ('shop',)
    """
    periods = _periods(starts)[-_LATEST:]
    if len(periods) < _FEWEST_PERIODS or np.median(list(map(len, periods))) < _FEWEST_ENTITIES:
        return ()
    codes = {name: found for name in frame if (found := _codes(frame[name])) is not None}
    recurring = [name for name in codes if _shared(codes[name], periods) >= _RECURRING]
    recurring.sort(key=lambda name: (not is_named_as_code(name), frame[name].dtype.kind in "iuf"))
    for names in (*combinations(recurring, 1), *combinations(recurring[:_MOST_PAIRED], 2)):
        joint = codes[names[0]] * (codes[names[-1]].max() + 1) + codes[names[-1]]
        unique = np.median([len(np.unique(joint[rows])) / len(rows) for rows in periods])
        # A timetable's hours and distances tell most of its rows apart too, and identify nothing.
        by_chance = len(names) > 1 and any(_may_be_an_amount(frame[name]) for name in names)
        least_unique, least_shared = _BEYOND_CHANCE if by_chance else (_UNIQUE, _RECURRING)
        if unique >= least_unique and _shared(joint, periods) >= least_shared:
            return names
    return ()


def _may_be_an_amount(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and not is_named_as_code(column.name)


def latest_periods(
    source: Source,
    drawn: pd.DataFrame,
    starts: Times,
    calendar: Calendar,
    settings: MonitorSettings,
) -> pd.DataFrame:
    """Rows that can show a key where a random sample, `drawn`, cannot.

    They are sampled by the column that is most likely to be the key, or to be a part of it.
    """
    periods = _periods(starts)
    codes = {name: found for name in drawn if (found := _codes(drawn[name])) is not None}
    # How many values come back in another period, although each period has them once.
    recurring = {
        name: sum(len(np.unique(own[rows])) for rows in periods) / len(drawn)
        for name, own in codes.items()
        if own.max() < len(drawn)
    }
    likeliest = sorted(recurring, key=lambda n: (-round(recurring[n], 1), not is_named_as_code(n)))
    keyed = settings.model_copy(update={"key": tuple(likeliest[:1])})
    return split(source, calendar, keyed, most=_FEWEST_PERIODS + 2).frame


def serial_ids(frame: pd.DataFrame, starts: Times, known: Iterable[str] = ()) -> list[str]:
    """The columns of integers that each period has new ones of, as it has of order numbers."""
    periods = _periods(starts)[-_LATEST:]
    found = []
    for name in frame if len(periods) >= _FEWEST_PERIODS else ():
        if frame[name].dtype.kind not in "iuf" or (codes := _codes(frame[name])) is None:
            continue
        if np.median([len(np.unique(codes[rows])) for rows in periods]) < _FEWEST_ENTITIES:
            continue
        values = frame[name].to_numpy(dtype=float, na_value=np.nan)
        low, high = np.array([[f.reduce(values[r]) for r in periods] for f in (np.fmin, np.fmax)])
        is_named = is_named_as_code(name) or name in known
        rises = np.mean(low[1:] >= high[:-1]) >= 1 - _SELDOM
        if rises or (is_named and _shared(codes, periods) <= _SELDOM):
            found.append(name)
    return found


def _periods(starts: Times) -> list[np.ndarray]:
    """The rows of each, in time order."""
    dated = np.flatnonzero(~np.isnat(starts))
    order = dated[np.argsort(starts[dated], kind="stable")]
    return np.split(order, np.unique(starts[order], return_index=True)[1][1:])


def _codes(column: pd.Series) -> np.ndarray | None:
    """None for a column that cannot name anything, such as one of measurements."""
    if column.dtype.kind in "Mmb" or column.isna().mean() > _SELDOM:
        return None
    if column.dtype.kind == "f" and (column.head(_SURVEYED).astype(float) % 1 > 0).any():
        return None
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # it holds lists
        return None
    if column.dtype.kind in "iuf":
        values = np.asarray(distinct, dtype=float)
        if not len(values) or not np.isfinite(values).all() or (values % 1).any():
            return None
        are_slots = len(values) in _SLOTS and 0 <= values.min() <= 1
        if are_slots and not is_named_as_code(column.name):
            return None
    elif len(distinct) and among_times(pa.array([str(one) for one in distinct[:_SURVEYED]])):
        return None
    return codes + 1


def _shared(codes: np.ndarray, periods: list[np.ndarray]) -> float:
    """The usual share of a period's values that the period before has too."""
    values = [np.unique(codes[rows]) for rows in periods]
    return float(np.median([np.isin(now, before).mean() for before, now in pairwise(values)]))
