"""The runs of cells that are tested, and each one's share of the error rate.

They are chosen from the pooled counts, which say nothing of the sides.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rks_monitor.counts.cuts import COLUMNS, Cuts

Ints = NDArray[np.intp]

BODY, TAIL, CELL, GAP, LEVEL = range(5)

_SHAPE_WEIGHTS = np.array([0.45, 0.3, 0.15, 0.1, 0.9])
_BODY_BANDS = 12  # neighbouring cuts say much the same, so the body gets one a band


class Regions(NamedTuple):
    """Each region holds the cells from `start` up to `stop`. An owner's weights sum to 1."""

    start: Ints
    stop: Ints
    shape: Ints
    family: Ints
    owner: Ints
    weight: NDArray[np.float64]

    def sum(self, cells: NDArray[np.int64]) -> NDArray[np.int64]:
        """From (units, cells) to (units, regions)."""
        before = np.pad(cells.cumsum(axis=1), ((0, 0), (1, 0)))
        return before[:, self.stop] - before[:, self.start]


def choose_regions(cuts: Cuts, pooled: NDArray[np.int64]) -> Regions:
    """Tails, single cells, gaps and levels; none that is empty or that repeats another."""
    parts = [*_ordered_regions(cuts, pooled), *_level_regions(cuts, pooled)]
    start, stop, shape, family, owner = (np.concatenate(x) for x in zip(*parts, strict=True))
    _, member = np.unique(family * (owner.max(initial=0) + 1) + owner, return_inverse=True)
    kin = member * len(_SHAPE_WEIGHTS) + shape
    weight = _SHAPE_WEIGHTS[shape] / np.bincount(kin)[kin]
    return Regions(start, stop, shape, family, owner, weight / np.bincount(member, weight)[member])


def _ordered_regions(cuts: Cuts, pooled: NDArray[np.int64]) -> list[tuple[Ints, ...]]:
    families, owners = cuts.layout()
    size = cuts.edges.shape[1] + 2
    cells = pooled[: len(families) * size].reshape(-1, size)
    filled = cells[:, :-1] > 0
    up_to = cells[:, :-1].cumsum(axis=1)
    share = up_to / np.maximum(up_to[:, -1:], 1)
    divides = filled & (share < 1)
    outer = np.minimum(share, 1 - share) < 1 / _BODY_BANDS
    new_band = np.diff(np.floor(share * _BODY_BANDS), axis=1, prepend=0) > 0

    # A tail reaches inwards over empty cells, so that it is named by its mildest value.
    next_filled = np.where(filled, np.arange(size - 1), size)
    next_filled = np.minimum.accumulate(next_filled[:, ::-1], axis=1)[:, ::-1]

    parts = []
    for shape, chosen in ((BODY, divides & new_band & ~outer), (TAIL, divides & outer)):
        row, cell = np.nonzero(chosen)
        lower = share[row, cell] <= 0.5
        stop = np.where(lower, next_filled[row, cell + 1], size - 1)
        parts.append((row, np.where(lower, 0, cell + 1), stop, shape))
    row, cell = np.nonzero(divides & (up_to > cells[:, :-1]))  # the outermost are tails already
    parts.append((row, cell, cell + 1, CELL))
    # A vector's elements share their gaps, so its first one speaks for them.
    first = np.diff(owners, prepend=-1) != 0
    row = np.flatnonzero((families == COLUMNS) & first & (cells[:, -1] > 0))
    parts.append((row, np.full_like(row, size - 1), np.full_like(row, size), GAP))
    return [
        (row * size + low, row * size + high, np.full_like(row, shape), families[row], owners[row])
        for row, low, high, shape in parts
    ]


def _level_regions(cuts: Cuts, pooled: NDArray[np.int64]) -> list[tuple[Ints, ...]]:
    position = {name: index for index, name in enumerate(cuts.names)}
    start = len(cuts.edges) * (cuts.edges.shape[1] + 2)
    parts: list[tuple[Ints, ...]] = []
    for name, levels in cuts.levels.items():
        stop = start + len(levels) + 2
        cell = start + np.flatnonzero(pooled[start:stop])
        shape = np.where(cell == stop - 1, GAP, LEVEL)
        owner = np.full_like(cell, position[name])
        parts.append((cell, cell + 1, shape, np.full_like(cell, COLUMNS), owner))
        start = stop
    return parts
