"""Rows into counts. Counts add up, so memory is flat and any machine can make a part of them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rks_monitor.counts.binning import Binning, Floats
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.conform import conform
from rks_monitor.tables.sampling import add_groups, first_groups, group_keys
from rks_monitor.tables.schema import Schema, SchemaChange
from rks_monitor.tables.source import Source
from rks_monitor.tables.typed import Column, TypedTable

_BLOCK_CELLS = 2**18  # a block's working copies stay in cache
_FEWEST_BLOCK_ROWS = 2_048
_MOST_NAMED_CATEGORIES = 50
_SIZED_GROUPS = 256


@dataclass
class Counts:
    """One side's rows in each bin, for each of U units.

    There is one unit, unless rows come in groups: then each group is dealt to one of U.

    Attributes
    ----------
    unseen : dict
        By column, about how often the commonest categories occur that have no bin. For naming only.
    changes : dict
        Columns that broke the schema somewhere. If there are any, the counts are incomplete.
    group_sizes : Series
        With groups, the row counts of a random few: those with the smallest keys.
    """

    bins: NDArray[np.int64]  # (U, bins)
    rows: NDArray[np.int64]  # (U,)
    unseen: dict[str, Counter[str]] = field(default_factory=dict)
    changes: dict[str, SchemaChange] = field(default_factory=dict)
    group_sizes: pd.Series = field(default_factory=lambda: first_groups(np.empty(0, np.uint64), 0))

    def merge(self, other: Counts) -> Counts:
        self.bins += other.bins
        self.rows += other.rows
        for name, categories in other.unseen.items():
            both = self.unseen.get(name, Counter()) + categories
            self.unseen[name] = Counter(dict(both.most_common(_MOST_NAMED_CATEGORIES)))
        self.changes = {**other.changes, **self.changes}
        self.group_sizes = add_groups(self.group_sizes, other.group_sizes, _SIZED_GROUPS)
        return self

    def without(self, part: Counts) -> Counts:
        """Taking the sample off afterwards needs no row numbers, which Spark does not keep."""
        bins = np.maximum(self.bins - part.bins, 0)
        return Counts(bins, np.maximum(self.rows - part.rows, 0), self.unseen, self.changes)


def count(
    source: Source, binning: Binning, schema: Schema, settings: ComparisonSettings, n_units: int = 1
) -> Counts:
    """Stream every row of a table through the binning."""
    return source.fold(partial(_count_piece, binning, schema, settings, n_units), Counts.merge)


def count_table(
    table: TypedTable, binning: Binning, units: NDArray[np.intp] | None = None, n_units: int = 1
) -> Counts:
    """Count typed rows. `units` gives each row's unit, if there are several."""
    counts = _no_counts(binning, n_units)
    counts.rows += table.n_rows if units is None else np.bincount(units, minlength=n_units)
    n_coordinates, n_edges = binning.edges.shape
    start = n_coordinates * (n_edges + 2)
    ordered = np.zeros((n_coordinates, n_units, n_edges + 2), dtype=np.int64)
    step = max(_BLOCK_CELLS // len(binning.encoder.center), _FEWEST_BLOCK_ROWS) // 1024 * 1024
    for first in range(0, table.n_rows if n_coordinates else 0, step):
        rows = slice(first, min(first + step, table.n_rows))
        block = {name: column.take(rows) for name, column in table.columns.items()}
        coordinates = binning.coordinates(TypedTable(block, rows.stop - first))
        if units is None:
            ordered[:, 0] += _count_by_sorting(coordinates, binning.edges)
        else:
            _count_by_unit(coordinates, binning.edges, units[rows], ordered)
    counts.bins[:, :start] = ordered.transpose(1, 0, 2).reshape(n_units, -1)

    for name, categories in binning.categories.items():
        column, size = table.columns[name], len(categories) + 2
        bins = column.codes_in(categories, len(categories)) % size  # a missing value, -1, goes last
        found = np.bincount(bins if units is None else bins + units * size, None, n_units * size)
        counts.bins[:, start : start + size] = found.reshape(n_units, size)
        if counts.bins[:, start + len(categories)].any():
            counts.unseen[name] = _commonest(column.take(bins == len(categories)))
        start += size
    return counts


def _count_piece(
    binning: Binning,
    schema: Schema,
    settings: ComparisonSettings,
    n_units: int,
    frame: pd.DataFrame,
    start: int,
) -> Counts:
    if not len(frame):
        return _no_counts(binning, n_units)
    table, changes, _ = conform(frame, schema, settings)
    if changes:
        broken = _no_counts(binning, n_units)
        broken.changes = {change.column: change for change in changes}
        return broken
    if n_units == 1:
        return count_table(table, binning)
    keys = group_keys(frame, start, settings)
    counts = count_table(table, binning, (keys % np.uint64(n_units)).astype(np.intp), n_units)
    counts.group_sizes = first_groups(keys, _SIZED_GROUPS)
    return counts


def _no_counts(binning: Binning, n_units: int) -> Counts:
    return Counts(np.zeros((n_units, binning.n_bins), np.int64), np.zeros(n_units, np.int64))


def _count_by_sorting(coordinates: Floats, edges: Floats) -> NDArray[np.int64]:
    """Sorting the rows and looking up the few edges is several times faster than the reverse."""
    coordinates.sort(axis=1)  # NaN goes last
    bounds = np.pad(edges, ((0, 0), (0, 1)), constant_values=np.inf)
    up_to = [row.searchsorted(own, "right") for row, own in zip(coordinates, bounds, strict=True)]
    return np.diff(up_to, axis=1, prepend=0, append=coordinates.shape[1])


def _count_by_unit(
    coordinates: Floats, edges: Floats, units: NDArray[np.intp], totals: NDArray[np.int64]
) -> None:
    size = edges.shape[1] + 2
    bounds = np.pad(edges, ((0, 0), (0, 1)), constant_values=np.inf)  # only NaN lies past it
    offsets = units * size
    for row, own, total in zip(coordinates, bounds, totals, strict=True):
        total += np.bincount(own.searchsorted(row) + offsets, None, total.size).reshape(-1, size)


def _commonest(column: Column) -> Counter[str]:
    sizes = np.bincount(column.values)
    top = np.argsort(-sizes, kind="stable")[:_MOST_NAMED_CATEGORIES]
    return Counter({column.categories[index]: int(sizes[index]) for index in top if sizes[index]})
