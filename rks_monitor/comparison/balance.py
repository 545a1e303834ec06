"""Groups of like size on both sides, without which they are not exchangeable.

Sizes differ when sampling thinned one side more than the other, or when a user has a year of rows
in the reference and a day's in the batch. Large groups in the batch raise false alarms, and large
ones in the reference hide real drift.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

# Exchangeable groups pass this about once in a thousand, so their test stays as it is.
_CLEARLY_UNLIKE = 3.3


def balanced(groups: NDArray[np.integer], in_batch: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which of the shuffled rows to keep: all, or a random share of the side with larger groups."""
    keep = np.ones_like(in_batch)
    sides = [np.flatnonzero(rows) for rows in (~in_batch, in_batch)]
    sizes = [np.unique(groups[rows], return_counts=True)[1] for rows in sides]
    if not unlike(*sizes):
        return keep
    larger = int(sizes[1].mean() > sizes[0].mean())
    rows, other = sides[larger], sizes[1 - larger]
    opens_a_group = np.zeros(len(rows), dtype=bool)
    opens_a_group[np.unique(groups[rows], return_index=True)[1]] = True
    mean_size = np.arange(1, len(rows) + 1) / opens_a_group.cumsum()  # of each prefix
    n_alike = np.flatnonzero(mean_size <= other.mean())[-1] + 1
    # Random rows can match groups of one only by being very few.
    keep[rows[max(n_alike, min(len(sizes[larger]), other.sum())) :]] = False
    return keep


def unlike(one: NDArray[np.intp], other: NDArray[np.intp]) -> bool:
    """Whether two sets of group sizes clearly differ, by Student's t on their logs."""
    logs = [np.log(sizes) for sizes in (one, other)]
    variance = sum(len(x) * x.var() for x in logs) / max(len(one) + len(other) - 2, 1)
    error = np.sqrt(variance * (1 / len(one) + 1 / len(other)))
    return bool(abs(logs[0].mean() - logs[1].mean()) > _CLEARLY_UNLIKE * error + 1e-9)
