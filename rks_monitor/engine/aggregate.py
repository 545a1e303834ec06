"""From a matrix of statistics, a row a split with the observed one first, to p-values."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# float32 sums leave values that are really tied a few parts in a million apart.
_TOLERANCE = 1e-5


def _as_good_as(values: Floats) -> Floats:
    """The least that counts as a tie with each value."""
    return values - _TOLERANCE * np.abs(values)


def split_p_values(statistics: Floats) -> Floats:
    """For each split and statistic, the share of splits that are at least as extreme."""
    # Under no drift the observed split is one more draw, so every split counts itself too.
    below = [np.searchsorted(np.sort(column), _as_good_as(column)) for column in statistics.T]
    return (len(statistics) - np.stack(below, axis=1)) / len(statistics)


def aggregate(p_values: Floats, rule: str, weights: Floats) -> float:
    """One p-value from `split_p_values`. `weights` favour statistics under the "min" rule."""
    if rule == "bonferroni":
        return min(1.0, float(p_values.shape[1] * p_values[0].min()))
    if rule == "average":
        return min(1.0, float(2 * p_values[0].mean()))
    fisher = -np.log(p_values).sum(axis=1)
    as_extreme = fisher >= fisher[0] - 1e-9  # sums of the same logs in another order
    if rule == "min":
        # Each statistic has a split that tops it. Without Fisher's sum to break those ties,
        # the p-value could not fall below statistics / splits.
        least = (p_values / weights).min(axis=1)
        tied = np.isclose(least, least[0], rtol=1e-9, atol=0)
        as_extreme = np.where(tied, as_extreme, least < least[0])
    return float(as_extreme.mean())


def smallest_p_value(rule: str, n_statistics: int, n_permutations: int) -> float:
    """The floor that a rule cannot go below."""
    factor = {"bonferroni": n_statistics, "average": 2}.get(rule, 1)
    return min(1.0, factor / (n_permutations + 1))


def adjusted_p_values(scores: Floats) -> Floats:
    """Westfall and Young's step-down p-values for the observed row of (splits, columns) scores."""
    weakest_first = np.argsort(scores[0], kind="stable")
    ordered = scores[:, weakest_first]
    p_values = (np.maximum.accumulate(ordered, axis=1) >= _as_good_as(ordered[0])).mean(axis=0)
    adjusted = np.empty_like(p_values)
    adjusted[weakest_first] = np.maximum.accumulate(p_values[::-1])[::-1]
    return adjusted
