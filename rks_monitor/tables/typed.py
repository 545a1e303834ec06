"""Tables after typing: a few kinds of column, each held in one plain NumPy form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from rks_monitor.tables.schema import Schema

Kind = Literal["numeric", "categorical", "vector", "text"]


@dataclass(frozen=True)
class Column:
    """One monitored column.

    `values` by kind:

    - numeric: ``(n,)`` float64; NaN is missing, and infinities stay.
    - text: the same, holding each cell's length.
    - categorical: ``(n,)`` int32 positions in `categories`; -1 is missing.
    - vector: ``(n, width)`` floats; a row of NaN is missing.
    """

    name: str
    kind: Kind
    values: NDArray[Any]
    categories: tuple[str, ...] = ()
    # Relative rounding of the dtype or the digits that the values came in. Closer ones tie.
    resolution: float = float(np.finfo(np.float64).eps)
    schema: Schema | None = field(default=None, compare=False, repr=False)  # that it was read by

    def missing(self) -> NDArray[np.bool_]:
        if self.kind == "categorical":
            return self.values < 0
        missing = np.isnan(self.values)
        return missing.all(axis=1) if self.kind == "vector" else missing

    def take(self, rows: NDArray[Any] | slice) -> Column:
        return replace(self, values=self.values[rows])

    def codes_in(self, categories: Sequence[str], other: int) -> NDArray[np.int32]:
        """Each row's position in `categories`: `other` for a category not there, -1 if missing."""
        position = {category: index for index, category in enumerate(categories)}
        lookup = [position.get(category, other) for category in self.categories]
        return np.array([*lookup, -1], dtype=np.int32)[self.values]

    @staticmethod
    def concat(parts: Sequence[Column]) -> Column:
        """Stack parts of one column. Categories come out sorted, whichever part had them."""
        first = parts[0]
        if first.kind == "categorical":
            categories = tuple(sorted({category for part in parts for category in part.categories}))
            codes = np.concatenate([part.codes_in(categories, -1) for part in parts])
            return replace(first, values=codes, categories=categories)
        values = np.concatenate([part.values for part in parts])
        return replace(first, values=values, resolution=max(part.resolution for part in parts))


@dataclass(frozen=True)
class TypedTable:
    """Columns of equal length, by name."""

    columns: dict[str, Column]
    n_rows: int

    def take(self, rows: NDArray[np.integer]) -> TypedTable:
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return TypedTable(columns, len(rows))

    def select(self, names: Sequence[str]) -> TypedTable:
        return TypedTable({name: self.columns[name] for name in names}, self.n_rows)

    @staticmethod
    def concat(parts: Sequence[TypedTable]) -> TypedTable:
        """Stack tables, keeping the columns that all of them have."""
        names = [name for name in parts[0].columns if all(name in part.columns for part in parts)]
        columns = {name: Column.concat([part.columns[name] for part in parts]) for name in names}
        return TypedTable(columns, sum(part.n_rows for part in parts))
