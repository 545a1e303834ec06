"""Scores in standard errors, by which one account of a change is weighed against another."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]


def share_evidence(counts: Sequence[Any], sizes: Sequence[int]) -> NDArray[np.float64]:
    """The root of the likelihood ratio statistic for two shares, which is fair to rare ones."""
    inside = [np.asarray(count, np.float64) for count in counts]
    share = (inside[0] + inside[1]) / max(sizes[0] + sizes[1], 1)
    deviance = sum(
        _log_ratio(count, size * share) + _log_ratio(size - count, size * (1 - share))
        for count, size in zip(inside, sizes, strict=True)
    )
    return np.sqrt(np.maximum(2 * deviance, 0))


def discounted(evidence: float, n_tried: int) -> float:
    """What the best of several tries is worth, beside a single one."""
    return math.sqrt(max(evidence**2 - 1.5 * math.log(max(n_tried, 1)), 0))


def at_rank(ordered: Values, rank: float | Values) -> Any:
    """Quantiles that are values of the sample."""
    return ordered[np.rint(np.multiply(rank, len(ordered) - 1)).astype(np.intp)]


def rank_evidence(old: Values, new: Values) -> float:
    """Mann and Whitney's score, for sorted samples."""
    pool = np.sort(np.concatenate([old, new]), kind="stable")
    return _mean_evidence(
        *(pool.searchsorted(x) + pool.searchsorted(x, "right") for x in (old, new))
    )


def spread_evidence(old: Values, new: Values) -> float:
    """Brown and Forsythe's score, with the farthest few values pulled in."""
    distances = [np.abs(side - at_rank(side, 0.5)) for side in (old, new)]
    cap = at_rank(np.sort(np.concatenate(distances)), 0.97)
    return _mean_evidence(*(np.minimum(side, cap) for side in distances))


def _mean_evidence(old: NDArray[Any], new: NDArray[Any]) -> float:
    error = np.concatenate([old, new]).std() * math.sqrt(1 / len(old) + 1 / len(new))
    return float((new.mean() - old.mean()) / error) if error > 1e-12 * abs(old.mean()) else 0.0


def _log_ratio(count: NDArray[np.float64], expected: NDArray[np.float64]) -> NDArray[np.float64]:
    return count * np.log(np.maximum(count, 1e-12) / np.maximum(expected, 1e-12))
