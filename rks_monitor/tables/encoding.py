"""From typed columns to standardised numeric features, with NumPy alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rks_monitor.tables.schema import Schema
from rks_monitor.tables.typed import Column, Kind, TypedTable

MOST_CATEGORIES = 16  # of a column, as features; rarer ones are still tested in the column itself
_TAIL_SHARE = 0.005
_HUGE = 1e300  # differences of values within this cannot overflow
_ARRAYS = ("low", "high", "center", "scale")
_STORED_KEYS = ("column", "kind", "width", "levels", "gaps")  # of a `Block`, in its order


class Block(NamedTuple):
    """A column's features: `width` numbers, a flag for each category and for missing."""

    column: str
    kind: Kind
    width: int
    categories: Sequence[str]
    has_missing: bool

    def names(self) -> list[str]:
        if self.kind == "vector":
            numbers = [f"{self.column}[{index}]" for index in range(self.width)]
        else:
            numbers = [self.column] * self.width
        flags = [f"{self.column}={category}" for category in self.categories]
        return numbers + flags + [f"{self.column} is missing"] * self.has_missing

    def raw(self, column: Column) -> NDArray[Any]:
        """The features before scaling, a row for each."""
        if self.kind == "categorical":
            rows = column.codes_in(self.categories, -1) == np.arange(len(self.categories))[:, None]
        else:
            rows = column.values.reshape(-1, self.width).T
        return np.vstack([rows, column.missing()]) if self.has_missing else rows


@dataclass(frozen=True)
class Encoder:
    """A label-blind map from a table to D features of mean 0 and variance 1 over the pool.

    Each feature is clipped to ``[low, high]``, so that one wild cell cannot set its scale.
    Missing values take the mean, and have a flag of their own. `schema` is what the fitted
    table was read by.
    """

    blocks: tuple[Block, ...]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    center: NDArray[np.float64]
    scale: NDArray[np.float64]
    schema: Schema | None = None

    @classmethod
    def fit(cls, pool: TypedTable, *, clip: bool = True) -> Encoder:
        blocks = tuple(_block(column) for column in pool.columns.values())
        raw = _raw(blocks, pool)  # (D, N)
        low, high = _bounds(raw, np.where(_flags(blocks) | (not clip), 0.0, _TAIL_SHARE))
        # Working on [0, 1] keeps squares finite and large offsets out of the sums.
        span = np.where(high > low, high - low, 1.0)
        np.clip(raw, low[:, None], high[:, None], out=raw)
        raw -= low[:, None]
        raw /= span[:, None]
        missing = np.isnan(raw)
        present = np.maximum(pool.n_rows - missing.sum(axis=1), 1)
        raw[missing] = 0.0
        mean = raw.sum(axis=1) / present
        variance = np.einsum("dn,dn->d", raw, raw) / present - mean**2
        scale = np.sqrt(np.maximum(variance, 0.0)) * span
        schema = next((column.schema for column in pool.columns.values() if column.schema), None)
        return cls(blocks, low, high, low + mean * span, np.where(scale > 0, scale, 1.0), schema)

    def of_columns(self, wanted: NDArray[np.bool_]) -> Encoder:
        """For only some of its columns."""
        arrays = {name: getattr(self, name)[wanted[self.owners]] for name in _ARRAYS}
        return replace(self, blocks=tuple(compress(self.blocks, wanted)), **arrays)

    def transform(self, table: TypedTable, dtype: type = np.float32) -> NDArray[Any]:
        """The ``(rows, D)`` features."""
        raw = _raw(self.blocks, table)
        np.clip(raw, self.low[:, None], self.high[:, None], out=raw)
        raw -= self.center[:, None]
        raw /= self.scale[:, None]
        raw[np.isnan(raw)] = 0.0
        return raw.astype(dtype, copy=False).T

    @property
    def names(self) -> list[str]:
        """Distinct feature names. A column's own name is never the one that gives way."""
        columns = {block.column for block in self.blocks}
        names: dict[str, None] = {}
        for block in self.blocks:
            for name in block.names():
                while name in names or (name in columns and name != block.column):
                    name += "'"
                names[name] = None
        return list(names)

    @property
    def owners(self) -> NDArray[np.intp]:
        """Each feature's column, by position."""
        sizes = [block.width + len(block.categories) + block.has_missing for block in self.blocks]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def flags(self) -> NDArray[np.bool_]:
        """Which features mark a category or a missing value."""
        return _flags(self.blocks)

    def to_dict(self) -> dict[str, Any]:
        blocks = [
            dict(zip(_STORED_KEYS, block._replace(categories=list(block.categories)), strict=True))
            for block in self.blocks
        ]
        arrays = {name: getattr(self, name).tolist() for name in _ARRAYS}
        return {"blocks": blocks, **arrays}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Encoder:
        low, high, center, scale = (np.array(data[name], dtype=float) for name in _ARRAYS)
        blocks = (Block(*(block[key] for key in _STORED_KEYS)) for block in data["blocks"])
        return cls(tuple(blocks), low, high, center, scale)


def _block(column: Column) -> Block:
    missing = bool(column.missing().any())
    if column.kind != "categorical":
        width = column.values.shape[1] if column.kind == "vector" else 1
        return Block(column.name, column.kind, width, (), missing)
    counts = np.bincount(column.values + 1, minlength=len(column.categories) + 1)[1:]
    # Of two categories, one says it all. A column always keeps one, to have a feature.
    most = 1 if np.count_nonzero(counts) == 2 and not missing else MOST_CATEGORIES
    common = np.argsort(-counts, kind="stable")[:most]
    kept = common[: max(1, np.count_nonzero(counts[common] > _TAIL_SHARE * len(column.values)))]
    return Block(column.name, column.kind, 0, [column.categories[i] for i in sorted(kept)], missing)


def _raw(blocks: Sequence[Block], table: TypedTable) -> NDArray[np.float64]:
    parts = [block.raw(table.columns[block.column]) for block in blocks]
    out = np.empty((sum(len(part) for part in parts), table.n_rows))
    return np.concatenate(parts, out=out)


def _flags(blocks: Sequence[Block]) -> NDArray[np.bool_]:
    sizes = [
        size
        for block in blocks
        for size in (block.width, len(block.categories) + block.has_missing)
    ]
    return np.repeat([False, True] * len(blocks), sizes)


def _bounds(
    raw: NDArray[np.float64], tail_share: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A little beyond the range of all but each feature's outermost finite values."""
    ordered = np.sort(raw, axis=1)  # -inf first; +inf and then NaN last
    first = (ordered < -_HUGE).sum(axis=1)
    count = (ordered <= _HUGE).sum(axis=1) - first
    skip = np.minimum(np.ceil(tail_share * count), count // 20).astype(int)
    positions = np.stack([first + skip, first + count - 1 - skip], axis=1)
    ends = np.take_along_axis(ordered, positions.clip(0, raw.shape[1] - 1), axis=1)
    low, high = np.where(count[:, None] > 0, ends, 0.0).T
    margin = (high - low) / 4
    return low - margin, high + margin
