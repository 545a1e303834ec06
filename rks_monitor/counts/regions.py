"""The runs of bins that are tested, and each one's share of the error rate.

They are chosen from the pooled counts, which say nothing of the sides.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rks_monitor.counts.binning import COLUMNS, Binning

Ints = NDArray[np.intp]

BODY, TAIL, BIN, MISSING, CATEGORY = range(5)

_SHAPE_WEIGHTS = np.array([0.45, 0.3, 0.15, 0.1, 0.9])
_BODY_BANDS = 12  # neighbouring thresholds say much the same, so the body gets one a band


class Regions(NamedTuple):
    """Each region holds the bins from `start` up to `stop`. An owner's weights sum to 1."""

    start: Ints
    stop: Ints
    shape: Ints
    family: Ints
    owner: Ints
    weight: NDArray[np.float64]

    def sum(self, bins: NDArray[np.int64]) -> NDArray[np.int64]:
        """From (units, bins) to (units, regions)."""
        before = np.pad(bins.cumsum(axis=1), ((0, 0), (1, 0)))
        return before[:, self.stop] - before[:, self.start]


def choose_regions(binning: Binning, pooled: NDArray[np.int64]) -> Regions:
    """Tails, single bins, missing values and categories; none that is empty or a repeat."""
    parts = [*_ordered_regions(binning, pooled), *_category_regions(binning, pooled)]
    start, stop, shape, family, owner = (np.concatenate(x) for x in zip(*parts, strict=True))
    _, member = np.unique(family * (owner.max(initial=0) + 1) + owner, return_inverse=True)
    kin = member * len(_SHAPE_WEIGHTS) + shape
    weight = _SHAPE_WEIGHTS[shape] / np.bincount(kin)[kin]
    return Regions(start, stop, shape, family, owner, weight / np.bincount(member, weight)[member])


def _ordered_regions(binning: Binning, pooled: NDArray[np.int64]) -> list[tuple[Ints, ...]]:
    families, owners = binning.layout()
    size = binning.edges.shape[1] + 2
    bins = pooled[: len(families) * size].reshape(-1, size)
    filled = bins[:, :-1] > 0
    up_to = bins[:, :-1].cumsum(axis=1)
    share = up_to / np.maximum(up_to[:, -1:], 1)
    divides = filled & (share < 1)
    outer = np.minimum(share, 1 - share) < 1 / _BODY_BANDS
    new_band = np.diff(np.floor(share * _BODY_BANDS), axis=1, prepend=0) > 0

    # A tail reaches inwards over empty bins, so that it is named by its mildest value.
    next_filled = np.where(filled, np.arange(size - 1), size)
    next_filled = np.minimum.accumulate(next_filled[:, ::-1], axis=1)[:, ::-1]

    parts = []
    for shape, chosen in ((BODY, divides & new_band & ~outer), (TAIL, divides & outer)):
        row, place = np.nonzero(chosen)
        lower = share[row, place] <= 0.5
        stop = np.where(lower, next_filled[row, place + 1], size - 1)
        parts.append((row, np.where(lower, 0, place + 1), stop, shape))
    row, place = np.nonzero(divides & (up_to > bins[:, :-1]))  # the outermost are tails already
    parts.append((row, place, place + 1, BIN))
    # A vector's elements share their missing values, so its first one speaks for them.
    first = np.diff(owners, prepend=-1) != 0
    row = np.flatnonzero((families == COLUMNS) & first & (bins[:, -1] > 0))
    parts.append((row, np.full_like(row, size - 1), np.full_like(row, size), MISSING))
    return [
        (row * size + low, row * size + high, np.full_like(row, shape), families[row], owners[row])
        for row, low, high, shape in parts
    ]


def _category_regions(binning: Binning, pooled: NDArray[np.int64]) -> list[tuple[Ints, ...]]:
    position = {name: index for index, name in enumerate(binning.names)}
    start = len(binning.edges) * (binning.edges.shape[1] + 2)
    parts: list[tuple[Ints, ...]] = []
    for name, categories in binning.categories.items():
        stop = start + len(categories) + 2
        place = start + np.flatnonzero(pooled[start:stop])
        shape = np.where(place == stop - 1, MISSING, CATEGORY)
        owner = np.full_like(place, position[name])
        parts.append((place, place + 1, shape, np.full_like(place, COLUMNS), owner))
        start = stop
    return parts
