"""Thresholds far out in a column's tails, for the bins of two tables and the gauge of a series."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rks_monitor.stats import Floats

_TAIL = 0.01  # the share of a sample that lies beyond the start of each tail
# An odd factor keeps a threshold off round values, where rounding would decide a spike's side.
_OFF_ROUND = 0.987


def far_thresholds(
    values: Floats, reaches: Sequence[float], least_unit: float = 0.0
) -> tuple[Floats, Floats]:
    """A threshold below the finite `values` and one above them, for each reach.

    A reach counts from the start of a tail, in units of that start's distance from the median.
    """
    low, middle, high = np.quantile(values, [_TAIL, 0.5, 1 - _TAIL])
    # The floor keeps a threshold clear of a spike, however the values were rounded.
    least = max(least_unit, (high - low) / 20, 1e-6 * abs(middle))
    steps = _OFF_ROUND * np.asarray(reaches)
    return low - steps * max(middle - low, least), high + steps * max(high - middle, least)
