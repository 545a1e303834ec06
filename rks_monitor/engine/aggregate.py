"""From a matrix of statistics, a row a split with the observed one first, to p-values."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# float32 sums leave values that are really tied a few parts in a million apart.
_TOLERANCE = 1e-5
_TAIL_SPLITS = 16
# Of the smallest p-value, over the heaviest weight. Merely topping a statistic does not reach it.
_FAR_OUT, _HEAVY = 0.4, 1.6
_VAST = 8.0  # scales of a tail


def _as_good_as(values: Floats) -> Floats:
    """The least that counts as a tie with each value."""
    return values - _TOLERANCE * np.abs(values)


def split_p_values(statistics: Floats) -> Floats:
    """For each split and statistic, the share of splits that are at least as extreme."""
    # Under no drift the observed split is one more draw, so every split counts itself too.
    below = [np.searchsorted(np.sort(column), _as_good_as(column)) for column in statistics.T]
    return (len(statistics) - np.stack(below, axis=1)) / len(statistics)


def aggregate(statistics: Floats, rule: str, weights: Floats) -> float:
    """One p-value from (splits, statistics). `weights` favour some under the "min" rule."""
    p_values = split_p_values(statistics)
    if rule == "bonferroni":
        return min(1.0, float(p_values.shape[1] * p_values[0].min()))
    if rule == "average":
        return min(1.0, float(2 * p_values[0].mean()))
    fisher = -np.log(p_values).sum(axis=1)
    as_extreme = fisher >= fisher[0] - 1e-9  # sums of the same logs in another order
    if rule == "min":
        least = (_refine_leaders(statistics, p_values) / weights).min(axis=1)
        # Among splits that are far out in something, Fisher's sum favours being so in more.
        # Only a vast lead outranks them all.
        far_out = _FAR_OUT / max(weights.max(), _HEAVY) / len(least)
        least = np.where(least < far_out * np.exp(-_VAST), 0.0, least.clip(min=far_out))
        tied = np.isclose(least, least[0], rtol=1e-9, atol=0)
        as_extreme = np.where(tied, as_extreme, least < least[0])
    return float(as_extreme.mean())


def _refine_leaders(statistics: Floats, p_values: Floats) -> Floats:
    """Rate the split that tops each statistic by its lead, as if the tail were exponential.

    Ranks give every leader the same p-value, be its lead narrow or vast. This only orders the
    splits, and treats them all alike, so the test stays exact whatever the true tail is.
    """
    if len(statistics) <= _TAIL_SPLITS:
        return p_values
    alone = p_values < 1.5 / len(statistics)
    return np.where(alone, 2 / len(statistics) * np.exp(-_leads(statistics)), p_values)


def _leads(statistics: Floats) -> Floats:
    """How far each statistic's highest value is ahead of the next, in scales of its tail."""
    top = np.sort(statistics, axis=0)[: -_TAIL_SPLITS - 2 : -1]
    lead, scale = top[0] - top[1], (top[1:-1] - top[-1]).mean(axis=0)
    return lead / np.maximum(scale, 0.01 * np.abs(top[0]) + 1e-300)  # the tail may be all ties


def is_beyond_doubt(statistics: Floats) -> bool:
    """Whether the observed split leads so far in something that more splits would not catch up."""
    leading = statistics.argmax(axis=0) == 0
    return len(statistics) > _TAIL_SPLITS and bool((_leads(statistics)[leading] > _VAST).any())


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
