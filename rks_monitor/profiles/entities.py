"""The entities of a period that has a `key`, kept so that it can be joined to its neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rks_monitor.batches.rows import Rows
from rks_monitor.profiles.layout import Layout
from rks_monitor.stats import Indices
from rks_monitor.tables.hashing import Bits
from rks_monitor.tables.sampling import key_bits

_MOST_CELLS = 32_768
_MOST, _FEWEST = 2_048, 128
_LARGEST = 1e38  # that float32 holds


@dataclass(frozen=True)
class Entities:
    """Those whose keys hash lowest, so that every period of a large table keeps the same ones."""

    keys: Bits  # (m,) in rising order
    values: NDArray[np.float32]  # (C, m) a number, a vector's length or a category's key
    reach: Bits  # () every entity whose key is no higher is here

    def join(self, other: Entities) -> tuple[Indices, Indices, int, int]:
        """Where the shared entities stand on each side, and how many each side could share."""
        reach = min(self.reach, other.reach)
        _, own, others = np.intersect1d(self.keys, other.keys, True, return_indices=True)
        n_own, n_others = (int((side.keys <= reach).sum()) for side in (self, other))
        return own, others, n_own, n_others


def entities(rows: Rows, layout: Layout, *, is_complete: bool) -> Entities | None:
    """None without a key. Of rows that share one, the first stands for all."""
    bits, known = key_bits(list(rows.by_key.columns.values()), len(rows))
    keys, firsts = np.unique(bits[known], return_index=True)
    if not len(keys):
        return None
    size = int(np.clip(_MOST_CELLS // len(layout.names), _FEWEST, _MOST))
    numbers, categories = layout.matrices(rows.table.take(np.flatnonzero(known)[firsts[:size]]))
    values = np.empty((len(layout.names), numbers.shape[1]), dtype=np.float32)
    owners, first_features = np.unique(layout.numeric, return_index=True)
    values[owners] = numbers[first_features].clip(-_LARGEST, _LARGEST)
    values[layout.categorical] = categories
    reach = np.iinfo(np.uint64).max if is_complete and len(keys) <= size else keys[:size][-1]
    return Entities(keys[:size], values, np.array(reach, dtype=np.uint64))
