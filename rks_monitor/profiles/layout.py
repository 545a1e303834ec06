"""A table's columns as the rows of plain matrices."""

from __future__ import annotations

import hashlib
import zlib
from functools import cached_property, lru_cache

import numpy as np

from rks_monitor.faults import Subject
from rks_monitor.stats import Floats, Indices
from rks_monitor.tables.schema import ColumnSpec, Schema
from rks_monitor.tables.typed import Column, TypedTable

# n rows, C columns, F numeric features, G categorical columns, R paired features, P their pairs

_PROJECTIONS = 16
_MOST_PAIRED = 64
LARGEST = 1e70  # its fourth power is still finite


class Layout:
    """Which column each part of a profile belongs to.

    A measure belongs to a subject: a column, by its position; or `table`, for the row count and
    duplicates; or `joint`, for the RKS degrees.
    """

    def __init__(self, schema: Schema) -> None:
        self.specs = schema.columns
        self.names = [spec.name for spec in self.specs]
        widths = [_width(spec) for spec in self.specs]
        self.numeric = np.repeat(np.arange(len(widths)), widths)  # (F,)
        self.categorical = np.flatnonzero(np.array(widths) == 0)  # (G,)
        self.table, self.joint = len(widths), len(widths) + 1
        self.n_subjects = len(widths) + 2

    def position(self, subject: Subject) -> int | None:
        """None for a column that is not tested."""
        if subject.column is None:
            return self.joint if subject.joint else self.table
        return self.names.index(subject.column) if subject.column in self.names else None

    @cached_property
    def paired(self) -> Indices:
        """Positions among the F + G features: each column's first before any second."""
        owners = np.concatenate([self.numeric, self.categorical])
        turn = np.arange(len(self.numeric)) - np.searchsorted(self.numeric, self.numeric)
        turn = np.concatenate([turn, np.zeros(len(self.categorical), dtype=int)])
        return np.sort(np.lexsort((owners, turn))[:_MOST_PAIRED])

    @cached_property
    def paired_owners(self) -> Indices:
        return np.concatenate([self.numeric, self.categorical])[self.paired]

    @cached_property
    def pairs(self) -> tuple[Indices, ...]:
        return np.triu_indices(len(self.paired), 1)

    def matrices(self, table: TypedTable) -> tuple[Floats, Floats]:
        """The (F, n) numbers and the (G, n) categories' keys. What is not finite is NaN."""
        numbers = np.full((len(self.numeric), table.n_rows), np.nan)
        keys = np.full((len(self.categorical), table.n_rows), np.nan)
        for position, name in enumerate(self.names):
            column = table.columns.get(name)
            if column is not None and column.kind == "categorical":
                keys[np.searchsorted(self.categorical, position)] = category_keys(column)
            elif column is not None:
                first, features = np.searchsorted(self.numeric, position), _features(column)
                numbers[first : first + len(features)] = features
        return np.where(np.isinf(numbers), np.nan, np.clip(numbers, -LARGEST, LARGEST)), keys


def category_key(category: str) -> int:
    """A number for a category that is the same in every period."""
    return zlib.crc32(category.encode(errors="replace"))


def category_keys(column: Column) -> Floats:
    keys = np.full(len(column.categories) + 1, np.nan)
    present = np.unique(column.values[column.values >= 0])
    keys[present] = [category_key(column.categories[code]) for code in present]
    return keys[column.values]


def _width(spec: ColumnSpec) -> int:
    if spec.kind == "vector":
        return min(spec.width, _PROJECTIONS) + 1
    return 0 if spec.kind == "categorical" else 1


def _features(column: Column) -> Floats:
    """A number as it is; a vector as its length and a few fixed projections."""
    if column.kind != "vector":
        return column.values[None]
    values = np.clip(column.values.astype(np.float64), -LARGEST, LARGEST)  # (n, width)
    width = values.shape[1]
    projected = values if width <= _PROJECTIONS else np.nan_to_num(values) @ _signs(width)
    features = np.vstack([np.sqrt(np.nansum(values**2, axis=1)), projected.T])
    return np.where(column.missing(), np.nan, features)


@lru_cache(maxsize=8)
def _signs(width: int) -> Floats:
    """From a hash and not from NumPy's generators, whose streams may change under stored data."""
    noise = np.frombuffer(hashlib.shake_128(b"rks").digest(width * _PROJECTIONS), dtype=np.uint8)
    return np.where(noise.reshape(width, _PROJECTIONS) % 2, 1.0, -1.0)
