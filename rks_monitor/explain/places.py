"""Where some rows lie, in the words and units of their columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rks_monitor.errors import quoted
from rks_monitor.explain.descriptions import Scale, shares
from rks_monitor.stats import Indices
from rks_monitor.tables.times import TimeColumn
from rks_monitor.tables.typed import Column, TypedTable

_MOST_COLUMNS = 3
_TYPICAL = 0.9  # of the rows, at least, meet a condition
_TELLING = 0.7  # of the whole table, at most, meets a condition that is worth stating


class _Condition(NamedTuple):
    reach: float  # the share of the whole table that meets it
    column: str
    words: str


def describe_place(
    table: TypedTable, rows: Indices, counts: Sequence[int], sizes: Sequence[int]
) -> tuple[list[str], str]:
    """The columns that set `rows` apart, and a phrase with each sample's share of those rows."""
    conditions = sorted(_condition(column, rows) for column in table.columns.values())
    telling = [one for one in conditions if one.reach <= _TELLING] or conditions[:1]
    named = telling[:_MOST_COLUMNS]
    words = [f"{quoted([one.column])} {one.words}" for one in named]
    where = " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
    if len(telling) > len(named):
        where += ", among other columns"
    return [one.column for one in named], f"rows where {where}: {shares(counts, sizes)}"


def _condition(column: Column, rows: Indices) -> _Condition:
    missing = column.missing()
    if missing[rows].mean() >= 0.5:
        return _Condition(float(missing.mean()), column.name, "is missing")
    rows = rows[~missing[rows]]
    find = {"categorical": _of_categories, "vector": _of_vectors}.get(column.kind, _of_numbers)
    meets, words = find(column, rows)
    return _Condition(float(meets.mean()), column.name, words)


def _of_categories(column: Column, rows: Indices) -> tuple[np.ndarray, str]:
    counts = np.bincount(column.values[rows])
    commonest = np.argsort(-counts, kind="stable")
    needed = commonest[: counts[commonest].cumsum().searchsorted(_TYPICAL * len(rows)) + 1]
    listed = quoted([column.categories[code] for code in needed], 3)
    return np.isin(column.values, needed), f"is {'one of ' * (len(needed) > 1)}{listed}"


def _of_numbers(column: Column, rows: Indices) -> tuple[np.ndarray, str]:
    ordered = np.sort(column.values[rows].clip(-1e300, 1e300))
    skipped = int((1 - _TYPICAL) / 2 * len(ordered))
    low, high = ordered[skipped], ordered[-1 - skipped]
    scale = Scale(column.resolution, isinstance(column, TimeColumn))
    words = f"from {scale.rough(low, high - low)} to {scale.rough(high, high - low)}"
    if low == high:
        words = scale.exact(low)
    unit = " characters long" if column.kind == "text" else ""
    return (column.values >= low) & (column.values <= high), f"is {words}{unit}"


def _of_vectors(column: Column, rows: Indices) -> tuple[np.ndarray, str]:
    values = np.nan_to_num(column.values.astype(float), posinf=0, neginf=0).clip(-1e100, 1e100)
    distances = np.linalg.norm(values - values[rows].mean(axis=0), axis=1)
    return distances <= np.quantile(distances[rows], _TYPICAL), "lies in one cluster"
