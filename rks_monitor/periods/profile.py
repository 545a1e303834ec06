"""A compact description of one period, made from that period's rows alone.

A profile depends on no reference, so it is computed once and stays valid as a window rolls,
and the newest period is described exactly as the past ones were.
"""

from __future__ import annotations

import base64
import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rks_monitor.tables.schema import ColumnSpec, Schema
from rks_monitor.tables.typed import Column, TypedTable

# n rows, C columns, F numeric features, G categorical columns, R related features, P their pairs
Floats = NDArray[np.float64]

SKETCH = 128
# Evenly spaced in arcsine, the scale on which a share's sampling noise is constant.
_RANKS = np.sin((np.arange(SKETCH) + 0.5) * np.pi / (2 * SKETCH)) ** 2
_LEVELS = 48
_PROJECTIONS = 16
_RELATED = 100
_LARGEST = 1e70  # its fourth power is still finite

COUNT, MEAN, SPREAD, KURTOSIS, PILE, WHOLE = range(6)


class Layout:
    """Which column each part of a profile belongs to."""

    def __init__(self, schema: Schema) -> None:
        self.specs = schema.columns
        self.names = [spec.name for spec in self.specs]
        widths = [_width(spec) for spec in self.specs]
        self.numeric = np.repeat(np.arange(len(widths)), widths)  # (F,)
        self.categorical = np.flatnonzero(np.array(widths) == 0)  # (G,)

    @cached_property
    def related(self) -> NDArray[np.intp]:
        """Positions among the F + G features: each column's first before any second."""
        owners = np.concatenate([self.numeric, self.categorical])
        turn = np.arange(len(self.numeric)) - np.searchsorted(self.numeric, self.numeric)
        turn = np.concatenate([turn, np.zeros(len(self.categorical), dtype=int)])
        return np.sort(np.lexsort((owners, turn))[:_RELATED])

    @cached_property
    def pairs(self) -> tuple[NDArray[np.intp], ...]:
        return np.triu_indices(len(self.related), 1)


@dataclass(frozen=True)
class Profile:
    """NaN stands for what the period cannot tell, such as the mean of an empty column."""

    rows: Floats  # () rows described
    gaps: Floats  # (C, 3) shares: missing, missing in this column only, infinite
    sketch: Floats  # (F, SKETCH) order statistics
    moments: Floats  # (F, 6) from COUNT to WHOLE
    levels: Floats  # (G, 2, _LEVELS) the commonest levels' codes and shares
    correlations: Floats  # (2, P) of values and of ranks

    @staticmethod
    def stack(profiles: list[Profile]) -> Profile:
        """One profile whose arrays have a first axis of periods."""
        return Profile(*(np.array([vars(p)[f.name] for p in profiles]) for f in fields(Profile)))

    def to_dict(self) -> dict[str, Any]:
        flat = np.concatenate([np.ravel(array) for array in vars(self).values()])
        packed = base64.b64encode(zlib.compress(flat.astype("<f8").tobytes(), 1)).decode()
        return {"shapes": [list(np.shape(array)) for array in vars(self).values()], "f8": packed}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Profile:
        flat = np.frombuffer(zlib.decompress(base64.b64decode(data["f8"])), dtype="<f8")
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in data["shapes"]])
        parts = zip(np.split(flat, ends[:-1]), data["shapes"], strict=True)
        return cls(*(part.reshape(shape) for part, shape in parts))


def profile(table: TypedTable, layout: Layout) -> Profile:
    """Describe at least one row. A column that `table` lacks is unknown, not empty."""
    columns = [table.columns.get(name) for name in layout.names]
    numbers = np.full((len(layout.numeric), table.n_rows), np.nan)  # (F, n)
    codes = np.full((len(layout.categorical), table.n_rows), np.nan)  # (G, n)
    levels = np.full((len(layout.categorical), 2, _LEVELS), np.nan)
    for position, column in enumerate(columns):
        if column is not None and column.kind == "categorical":
            row = np.searchsorted(layout.categorical, position)
            codes[row], levels[row] = _levels(column)
        elif column is not None:
            first = np.searchsorted(layout.numeric, position)
            features = _features(column)
            numbers[first : first + len(features)] = features
    numbers = np.where(np.isinf(numbers), np.nan, np.clip(numbers, -_LARGEST, _LARGEST))
    sketch, moments, tamed = _marginals(numbers)
    related = np.concatenate([tamed, codes])[layout.related]
    correlations = [_correlations(values)[layout.pairs] for values in (related, _ranks(related))]
    # Three digits are far below the sampling noise, and halve what is stored.
    rounded = np.array(correlations, dtype=np.float16).astype(np.float64)
    rows = np.array(float(table.n_rows))
    return Profile(rows, _gaps(columns, table.n_rows), sketch, moments, levels, rounded)


def _width(spec: ColumnSpec) -> int:
    if spec.kind == "vector":
        return min(spec.width, _PROJECTIONS) + 1
    return 0 if spec.kind == "categorical" else 1


def _features(column: Column) -> Floats:
    """A number as it is; a vector as its length and a few fixed projections."""
    if column.kind != "vector":
        return column.values[None]
    values = np.clip(column.values.astype(np.float64), -_LARGEST, _LARGEST)  # (n, width)
    width = values.shape[1]
    projected = values if width <= _PROJECTIONS else np.nan_to_num(values) @ _signs(width)
    features = np.vstack([np.sqrt(np.nansum(values**2, axis=1)), projected.T])
    return np.where(column.missing(), np.nan, features)


@lru_cache(maxsize=8)
def _signs(width: int) -> Floats:
    """From a hash and not from NumPy's generators, whose streams may change under stored data."""
    noise = np.frombuffer(hashlib.shake_128(b"rks").digest(width * _PROJECTIONS), dtype=np.uint8)
    return np.where(noise.reshape(width, _PROJECTIONS) % 2, 1.0, -1.0)


def _levels(column: Column) -> tuple[Floats, Floats]:
    """Each row's level as a number hashed from its name, and the commonest levels' shares."""
    counts = np.bincount(column.values + 1, minlength=len(column.levels) + 1)[1:]
    present = np.flatnonzero(counts)
    hashes = np.full(len(counts) + 1, np.nan)
    hashes[present] = [zlib.crc32(column.levels[i].encode(errors="replace")) for i in present]
    top = present[np.lexsort((hashes[present], -counts[present]))[:_LEVELS]]
    table = np.zeros((2, _LEVELS))
    table[0] = -1
    table[:, : len(top)] = hashes[top], counts[top] / max(counts.sum(), 1)
    return hashes[column.values], table if len(top) else table * np.nan


def _gaps(columns: list[Column | None], n_rows: int) -> Floats:
    none = np.zeros(n_rows, dtype=bool)
    missing = np.array([none if column is None else column.missing() for column in columns])
    # A storm empties several columns of a row at once; an outage upstream empties one.
    usual = missing.all(axis=1)
    alone = missing & (missing[~usual].sum(axis=0) <= 1)
    infinite = [
        np.isinf(column.values).mean() if column and column.kind == "numeric" else 0
        for column in columns
    ]
    shares = np.column_stack([missing.mean(axis=1), alone.mean(axis=1), infinite])
    shares[[column is None for column in columns]] = np.nan
    return shares


def _marginals(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Each feature's sketch and moments, and its values with the wildest few pulled in."""
    ordered = np.sort(values, axis=1)  # (F, n), gaps last
    known = ~np.isnan(values)
    count = known.sum(axis=1)
    some = np.maximum(count, 1)
    sketch = np.take_along_axis(ordered, (_RANKS * count[:, None]).astype(int), axis=1)
    wild = np.where(count >= 20, 1 + count // 500, 0)
    ends = np.take_along_axis(ordered, np.column_stack([wild, some - 1 - wild]), axis=1)
    tamed = np.clip(values, ends[:, :1], ends[:, 1:])
    # Measured from one of the values, so that a constant has no spread at all.
    above = np.where(known, tamed - ends[:, :1], 0)
    mean = above.sum(axis=1) / some
    squares = np.where(known, above - mean[:, None], 0) ** 2
    variance = squares.sum(axis=1) / some
    kurtosis = ((squares / np.where(variance > 0, variance, 1)[:, None]) ** 2).sum(axis=1) / some
    whole = (values == np.rint(values)).sum(axis=1) / some
    spread = np.sqrt(variance * some / np.maximum(count - 1, 1))
    pile = (_longest_run(ordered) - 1) / np.maximum(count - 1, 1)
    moments = np.column_stack([count, ends[:, 0] + mean, spread, kurtosis, pile, whole])
    moments[count == 0, MEAN:] = np.nan
    moments[np.ix_(count == 1, [SPREAD, KURTOSIS, PILE])] = np.nan
    return sketch, moments, tamed


def _run_starts(ordered: Floats) -> NDArray[np.intp]:
    """For each sorted value, the position of the first that equals it."""
    starts = np.zeros(ordered.shape, dtype=np.intp)
    starts[:, 1:] = (ordered[:, 1:] != ordered[:, :-1]) * np.arange(1, ordered.shape[1])
    return np.maximum.accumulate(starts, axis=1)


def _longest_run(ordered: Floats) -> NDArray[np.intp]:
    return (np.arange(ordered.shape[1]) - _run_starts(ordered)).max(axis=1) + 1


def _ranks(values: Floats) -> Floats:
    """Ranks along each feature, with ties sharing theirs and gaps kept."""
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
