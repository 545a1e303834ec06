"""A compact description of one period, made from that period's rows alone.

A profile depends on no reference, so it is computed once and stays valid as a window rolls,
and the newest period is described exactly as the past ones were.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rks_monitor.profiles.layout import Layout
from rks_monitor.stats import Floats, Indices
from rks_monitor.tables.typed import Column, TypedTable

# n rows, C columns, F numeric features, G categorical columns, R paired features, P their pairs

SKETCH = 64
# Evenly spaced in arcsine, the scale on which a share's sampling noise is constant.
_RANKS = np.sin((np.arange(SKETCH) + 0.5) * np.pi / (2 * SKETCH)) ** 2
_MOST_NUMBERS = 128  # of a numeric column that are tallied; every category is
_MOST_TALLIED_CELLS = 4_096  # of all numeric columns together
_MOST_NEIGHBOURS = 1_000  # rows
_FEWEST_PAIRED_ROWS = 8

COUNT, MEAN, SPREAD, KURTOSIS, LOWEST, HIGHEST, ZEROS, NEGATIVES, INTEGERS = range(9)


@dataclass(frozen=True)
class Profile:
    """NaN stands for what the period cannot tell, such as the mean of an empty column."""

    rows: Floats  # () rows described
    missing: Floats  # (C, 3) shares: missing, missing in this column only, infinite
    sketch: Floats  # (F, SKETCH) order statistics
    moments: Floats  # (F, 9) from COUNT to INTEGERS
    ties: Floats  # (C,) the chance that two rows have the same value
    correlations: NDArray[np.float16]  # (2, P) of values and of ranks
    dependence: NDArray[np.float16]  # (R + 1, R) see `_dependence`; the last row is along time
    keys: NDArray[np.uint64]  # of the distinct values; see `tally_keys`
    counts: NDArray[np.uint32]  # how often each occurs


class Profiles(NamedTuple):
    """N profiles: each array of a `Profile` with a first axis of periods, and one long tally."""

    rows: Floats
    missing: Floats
    sketch: Floats
    moments: Floats
    ties: Floats
    correlations: Floats
    dependence: Floats
    keys: NDArray[np.uint64]
    counts: NDArray[np.uint32]
    periods: Indices  # whose each entry of the tally is

    @classmethod
    def of(cls, profiles: list[Profile]) -> Profiles:
        fields = [[getattr(one, name) for one in profiles] for name in cls._fields[:-1]]
        stacked = [np.array(field).astype(np.float64) for field in fields[:-2]]
        keys, counts = (np.concatenate(field) for field in fields[-2:])
        periods = np.repeat(np.arange(len(profiles)), [len(one.keys) for one in profiles])
        return cls._make([*stacked, keys, counts, periods])

    def present(self) -> Floats:
        """(N, C) rows that have a finite value."""
        return self.rows[:, None] * (1 - self.missing[..., 0] - self.missing[..., 2])


def profile(table: TypedTable, phases: Floats, layout: Layout) -> Profile:
    """Describe at least one row. A column that `table` lacks is unknown, not empty.

    The rows come in a random order, and `phases` says how far into the period each one is.
    """
    numbers, categories = layout.matrices(table)
    sketch, moments, winsorised = _marginals(numbers)
    paired = np.concatenate([winsorised, categories])[layout.paired]
    ranks = _ranks(paired)
    correlations = [_correlations(values)[layout.pairs] for values in (paired, ranks)]
    is_number = layout.paired < len(layout.numeric)
    keys, counts, ties = _tally(numbers, categories, layout)
    return Profile(
        rows=np.array(float(table.n_rows)),
        missing=_missing([table.columns.get(name) for name in layout.names], table.n_rows),
        sketch=sketch,
        moments=moments,
        ties=ties,
        # Three digits are far below the sampling noise.
        correlations=np.array(correlations, dtype=np.float16),
        dependence=_dependence(ranks, phases, is_number).astype(np.float16),
        keys=keys,
        counts=counts,
    )


def tally_keys(column: int, value_bits: Any) -> NDArray[np.uint64]:
    """A key holds a column's position, and then 32 bits for a value or a category."""
    return np.asarray(value_bits, dtype=np.uint64) | np.uint64(column << 32)


def tallied_columns(keys: NDArray[np.uint64]) -> Indices:
    return (keys >> np.uint64(32)).astype(np.intp)


def tallied_numbers(keys: NDArray[np.uint64]) -> Floats:
    """The values behind a numeric column's keys."""
    with np.errstate(invalid="ignore"):
        return keys.astype(np.uint32).view(np.float32).astype(np.float64)


def _missing(columns: list[Column | None], n_rows: int) -> Floats:
    none = np.zeros(n_rows, dtype=bool)
    missing = np.array([none if column is None else column.missing() for column in columns])
    # A storm empties several columns of a row at once; an outage upstream empties one.
    empty = missing.all(axis=1)
    alone = missing & (missing[~empty].sum(axis=0) <= 1)
    infinite = [
        np.isinf(column.values).mean() if column and column.kind == "numeric" else 0
        for column in columns
    ]
    shares = np.column_stack([missing.mean(axis=1), alone.mean(axis=1), infinite])
    shares[[column is None for column in columns]] = np.nan
    return shares


def _marginals(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Each feature's sketch and moments, and its values with the wildest few pulled in."""
    ordered = np.sort(values, axis=1)  # (F, n), missing values last
    known = ~np.isnan(values)
    count = known.sum(axis=1)
    some = np.maximum(count, 1)
    sketch = np.take_along_axis(ordered, (_RANKS * count[:, None]).astype(int), axis=1)
    wild = np.where(count >= 20, 1 + count // 500, 0)
    ends = np.take_along_axis(ordered, np.column_stack([wild, some - 1 - wild]), axis=1)
    winsorised = np.clip(values, ends[:, :1], ends[:, 1:])
    # Measured from one of the values, so that a constant has no spread at all.
    above = np.where(known, winsorised - ends[:, :1], 0)
    mean = above.sum(axis=1) / some
    squares = np.where(known, above - mean[:, None], 0) ** 2
    variance = squares.sum(axis=1) / some
    kurtosis = ((squares / np.where(variance > 0, variance, 1)[:, None]) ** 2).sum(axis=1) / some
    spread = np.sqrt(variance * some / np.maximum(count - 1, 1))
    highest = np.take_along_axis(ordered, some[:, None] - 1, axis=1)[:, 0]
    shares = [x.sum(axis=1) / some for x in (values == 0, values < 0, values == np.rint(values))]
    moments = np.column_stack(
        [count, ends[:, 0] + mean, spread, kurtosis, ordered[:, 0], highest, *shares]
    )
    moments[count == 0, MEAN:] = np.nan
    moments[np.ix_(count == 1, [SPREAD, KURTOSIS])] = np.nan
    return sketch, moments, winsorised


def _tally(
    numbers: Floats, categories: Floats, layout: Layout
) -> tuple[NDArray[np.uint64], NDArray[np.uint32], Floats]:
    """Each column's distinct values with their counts, and its chance of a tie."""
    ties = np.full(len(layout.names), np.nan)
    most_numbers = int(np.clip(_MOST_TALLIED_CELLS // len(layout.names), 16, _MOST_NUMBERS))
    all_keys, all_counts = [np.empty(0, np.uint64)], [np.empty(0, np.uint32)]
    for position, spec in enumerate(layout.specs):
        if spec.kind == "categorical":
            values = categories[np.searchsorted(layout.categorical, position)]
        else:
            values = numbers[np.searchsorted(layout.numeric, position)]
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        if (n := counts.sum()) > 1:
            ties[position] = (counts * (counts - 1.0)).sum() / (n * (n - 1.0))
        if spec.kind == "vector":
            ties[position] = np.nan  # vectors of one length need not be equal
            continue
        if spec.kind == "categorical":
            bits = distinct.astype(np.uint32)
        else:
            # As float32, so that a copy in that type has the same values.
            with np.errstate(over="ignore"):
                bits = (distinct.astype(np.float32) + np.float32(0)).view(np.uint32)
            # Among equally common values, every period prefers the same ones.
            commonest = np.lexsort((bits * np.uint32(2_654_435_761), -counts))[:most_numbers]
            bits, merged = np.unique(bits[commonest], return_inverse=True)
            counts = np.bincount(merged, counts[commonest])
        all_keys.append(tally_keys(position, bits))
        all_counts.append(counts.astype(np.uint32))
    return np.concatenate(all_keys), np.concatenate(all_counts), ties


def _run_starts(ordered: Floats) -> Indices:
    """For each sorted value, the position of the first that equals it."""
    starts = np.zeros(ordered.shape, dtype=np.intp)
    starts[:, 1:] = (ordered[:, 1:] != ordered[:, :-1]) * np.arange(1, ordered.shape[1])
    return np.maximum.accumulate(starts, axis=1)


def _ranks(values: Floats) -> Floats:
    """Ranks along each feature, with ties sharing theirs and missing values kept."""
    order = np.argsort(values, axis=1)
    ordered = np.take_along_axis(values, order, axis=1)
    middle = _run_starts(ordered) - _run_starts(ordered[:, ::-1])[:, ::-1]
    ranks = np.empty_like(values)
    np.put_along_axis(ranks, order, np.where(np.isnan(ordered), np.nan, middle), axis=1)
    return ranks


def _correlations(values: Floats) -> Floats:
    """Of each pair of features, over the rows that have both."""
    known = (~np.isnan(values)).astype(np.float64)  # (R, n)
    centred = np.nan_to_num(values - np.fmin.reduce(values, axis=1)[:, None])
    centred -= known * (centred.sum(axis=1) / np.maximum(known.sum(axis=1), 1))[:, None]
    both = known @ known.T  # (R, R)
    sums, squares = centred @ known.T, centred**2 @ known.T
    variation = squares - sums**2 / np.maximum(both, 1)
    varies = (variation > 1e-9 * squares) & (both >= 4)
    deviation = np.sqrt(np.where(varies, variation, np.nan))
    products = centred @ centred.T - sums * sums.T / np.maximum(both, 1)
    return np.clip(products / deviation / deviation.T, -1, 1)


def _dependence(ranks: Floats, phases: Floats, is_number: NDArray[np.bool_]) -> Floats:
    """Entry (i, j): how alike feature j is in rows that are neighbours along feature i.

    It is near 1 where j is a function of i, of whatever form, and near 0 where they are
    unrelated. This is the idea of Chatterjee's rank correlation.
    """
    ranks = ranks[:, :_MOST_NEIGHBOURS].astype(np.float32)
    orderings = np.vstack([ranks, phases[:_MOST_NEIGHBOURS]])
    dependence = np.full((len(orderings), len(ranks)), np.nan)
    if ranks.shape[1] < _FEWEST_PAIRED_ROWS:
        return dependence
    caps = np.where(is_number, np.inf, 1).astype(np.float32)  # categories are equal or not
    by_row = np.ascontiguousarray(ranks.T)  # (n, R)
    by_chance = np.array([_mean_distance(*pair) for pair in zip(ranks, is_number, strict=True)])
    for index, ordering in enumerate(orderings):
        n_known = np.count_nonzero(~np.isnan(ordering))
        order = np.argsort(ordering, kind="stable")[:n_known]
        if n_known < _FEWEST_PAIRED_ROWS or ordering[order[0]] == ordering[order[-1]]:
            continue
        distances = np.minimum(np.diff(by_row[order], axis=0) ** 2, caps)
        n_pairs = np.count_nonzero(~np.isnan(distances), axis=0)
        mean = np.nansum(distances, axis=0) / np.where(n_pairs >= 4, n_pairs, np.nan)
        dependence[index] = 1 - mean / by_chance
    return dependence.clip(-1, 1)


def _mean_distance(ranks: NDArray[np.float32], is_number: bool) -> float:
    """Between two random rows: the squared difference of ranks, or whether categories differ."""
    counts = np.unique(known := ranks[~np.isnan(ranks)], return_counts=True)[1]
    n = len(known)
    if n < _FEWEST_PAIRED_ROWS or counts.max() > n - 3:  # too few rows differ to show a pattern
        return np.nan
    if is_number:
        return 2 * float(known.var(ddof=1))
    return 1 - float((counts * (counts - 1.0)).sum()) / (n * (n - 1))
