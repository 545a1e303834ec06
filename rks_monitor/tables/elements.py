"""One value for each row from the elements of its lists, since the test permutes rows.

No summary depends on another row or on the order of a list, so a row has the same values in any
sample, piece or table.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import cells, numbers
from rks_monitor.tables.arrow import TEXT, is_number
from rks_monitor.tables.columns import as_floats
from rks_monitor.tables.hashing import hash_texts, scramble

STATISTICS = (".mean", ".min", ".max")
_MOST_FLAGS = 32


@dataclass(frozen=True)
class Elements:
    """The elements of all the rows' lists, and the row that each belongs to, in rising order."""

    values: pa.Array
    rows: NDArray[np.intp]
    n_rows: int
    settings: ComparisonSettings

    def summary(self, suffix: str) -> pa.Array | None:
        """The summary that a column's name ends in, or None if these elements have no such."""
        if not suffix:
            return self._drawn()
        if suffix.startswith(".has(") and suffix.endswith(")"):
            return self._has(suffix.removeprefix(".has(")[:-1])
        values = self.numbers() if suffix in STATISTICS else None
        return None if values is None else self._statistic(values, suffix)

    def flags(self) -> list[str]:
        """A suffix for each category, if they are few and nearly all were seen more than once.

        Picking the commonest of many would favour the reference, and so give false alarms.
        """
        codes, labels = self._categories
        counts = np.bincount(codes[codes >= 0])
        if not 2 <= len(counts) <= _MOST_FLAGS or (counts == 1).mean() > 0.25:
            return []
        return [f".has({label})" for label in sorted(set(filter(None, labels)))]

    def numbers(self) -> NDArray[np.float64] | None:
        values = self.values
        if values.type == TEXT:
            values = cells.cleaned(values, self.settings, cells.NUMBER_MISSING)
        if values.type == TEXT or pa.types.is_null(values.type):
            values = numbers.cast(values, pa.float64())
        if values is None or not is_number(values.type):
            return None
        return as_floats(values, self.settings)[0]

    @cached_property
    def _categories(self) -> tuple[NDArray[np.int32], list[str | None]]:
        return cells.categories(self.values, self.settings)

    def _drawn(self) -> pa.Array:
        """One element of each row, drawn with the row's own contents as the seed."""
        codes, labels = self._categories
        hashes = hash_texts([*(label or "" for label in labels), ""])[codes]
        seeds = np.zeros(self.n_rows, np.uint64)
        np.add.at(seeds, self.rows, hashes)
        order = np.lexsort((scramble(hashes ^ scramble(seeds, 1)[self.rows], 0), self.rows))
        filled, firsts = np.unique(self.rows, return_index=True)
        chosen = np.full(self.n_rows, -1)
        chosen[filled] = order[firsts]
        return self.values.take(pa.array(chosen, mask=chosen < 0))

    def _has(self, category: str) -> pa.Array:
        codes, labels = self._categories
        is_it = np.array([*(label == category for label in labels), False])[codes]
        return pa.array(np.bincount(self.rows[is_it], minlength=self.n_rows) > 0)

    def _statistic(self, values: NDArray[np.float64], suffix: str) -> pa.Array:
        """A missing element makes the mean missing, and leaves the minimum and the maximum."""
        result = np.full(self.n_rows, np.nan)
        filled, firsts, sizes = np.unique(self.rows, return_index=True, return_counts=True)
        if len(filled):
            combine = {".mean": np.add, ".min": np.fmin, ".max": np.fmax}[suffix]
            with np.errstate(invalid="ignore", over="ignore"):
                combined = combine.reduceat(values, firsts)
            result[filled] = combined / sizes if suffix == ".mean" else combined
        return pa.array(result, from_pandas=True)
