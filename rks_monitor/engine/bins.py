"""Label-blind sets of rows: quantile bins along a coordinate, and flags such as a category.

Every statistic along a fixed coordinate is a function of how many of each set's rows a split
puts in the batch.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rks_monitor.engine.bundles import Ints

_FEWEST_TAIL_ROWS = 6
_TAIL_GROWTH = 1.5
_SPIKES = 6


class Ranked(NamedTuple):
    """C coordinates sorted, missing values last: the (C, N) rows and the values in that order."""

    order: Ints
    values: NDArray[np.floating]

    @classmethod
    def of(cls, coordinates: NDArray[np.floating]) -> Ranked:
        order = np.empty(coordinates.shape, dtype=np.int32)
        values = np.empty(coordinates.shape, dtype=coordinates.dtype)
        # Row by row, since a single NaN takes NumPy's sort off its fast path.
        for index, row in enumerate(coordinates):
            missing = np.isnan(row)
            if missing.any():
                present = np.flatnonzero(~missing)
                order[index] = np.append(present[_order(row[present])], np.flatnonzero(missing))
            else:
                order[index] = _order(row)
            values[index] = row[order[index]]
        return cls(order, values)

    def bin_sizes(self) -> Ints:
        """(C, Q + 1) sizes of bins that never part equal values. The last has the missing ones."""
        n = self.values.shape[1]
        shares = _edge_shares(n)
        present = n - np.isnan(self.values).sum(axis=1)
        targets = (present[:, None] * shares).round().astype(int)
        at_target = np.take_along_axis(self.values, targets.clip(max=n - 1), axis=1)
        before, after = (
            np.array(
                [
                    row.searchsorted(edges, side)
                    for row, edges in zip(self.values, at_target, strict=True)
                ]
            )
            for side in ("left", "right")
        )
        edges = np.where(targets - before <= after - targets, before, after)
        edges = np.minimum(edges, present[:, None])
        return np.diff(np.column_stack([edges, present]), prepend=0, append=n)

    def spikes(self) -> list[Sequence[Ints]]:
        """For each coordinate, the rows of its most repeated values, where a default would land."""
        repeats = self.values[:, _FEWEST_TAIL_ROWS - 1 :] == self.values[:, : 1 - _FEWEST_TAIL_ROWS]
        found: list[Sequence[Ints]] = [()] * len(self.values)
        for index in np.flatnonzero(repeats.any(axis=1)):
            values = self.values[index]
            starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
            sizes = np.diff(starts, append=len(values))
            largest = np.argsort(-sizes, kind="stable")[:_SPIKES]
            found[index] = [
                self.order[index, starts[run] : starts[run] + sizes[run]]
                for run in largest[sizes[largest] >= _FEWEST_TAIL_ROWS]
            ]
        return found


class Coordinates(NamedTuple):
    """Sorted coordinates, and the position of the column that each belongs to."""

    ranked: Ranked
    owners: Ints


def _order(values: NDArray[np.floating]) -> Ints:
    """`argsort`, for values with no NaN. Sorting packed integers takes half as long."""
    if values.dtype != np.float32:
        return values.argsort()
    bits = values.view(np.int32)
    rising = bits ^ (bits >> 31 & 0x7FFFFFFF)  # a negative float's other bits grow as it falls
    keys = rising.astype(np.int64) << 32 | np.arange(len(values))
    keys.sort()
    return keys & 0xFFFFFFFF


def _edge_shares(n: int) -> NDArray[np.float64]:
    """Even edges through the middle, and ever finer ones out to a handful of rows in each tail."""
    tail = 0.15 / _TAIL_GROWTH ** np.arange(1, 30)
    tail = tail[tail * n >= _FEWEST_TAIL_ROWS]
    return np.concatenate([tail[::-1], np.linspace(0.15, 0.85, 9), 1 - tail])
