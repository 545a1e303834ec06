"""Small pieces of statistics that several packages share."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

ONE_SIDED_95, Z_95 = 1.645, 1.96
KS_99 = 1.63  # times the root of 1 / n + 1 / m: the Kolmogorov-Smirnov critical value at 1%


class Stream(IntEnum):
    """The random streams of one seed. Each use has its own, so that they are independent."""

    POOL = 0
    SPLITS = 1
    BUNDLES = 2
    COUNTED_SPLITS = 3
    THINNING = 5
    POOLED_GROUPS = 6
    REPLAY = 7
    REPLAYED_ROWS = 8
    DRILL = 24

    def generator(self, seed: int, *more: int) -> np.random.Generator:
        return np.random.default_rng([seed, self.value, *more])


def bonferroni(p_value: float, n_tests: int) -> float:
    """Rounded to twelve figures, so that the smallest p-value times `n_tests` can equal alpha."""
    return min(float(f"{p_value * n_tests:.12g}"), 1.0)


def angle(shares: Any) -> Any:
    """A share on the arcsine scale, where its standard error over n rows is 1 / sqrt(n)."""
    return 2 * np.arcsin(np.sqrt(np.clip(shares, 0, 1)))


def share_of(angles: Any) -> Any:
    """The inverse of `angle`."""
    return np.sin(np.clip(angles, 0, np.pi) / 2) ** 2


def cohens_h(one: Any, other: Any) -> Any:
    """The size of the difference between two shares."""
    return np.abs(angle(one) - angle(other))


def quantile(values: Floats, share: float) -> Floats:
    """Over the first axis, skipping NaN: faster than NumPy's, and silent when all are NaN."""
    rank = share * np.maximum((~np.isnan(values)).sum(axis=0, keepdims=True) - 1, 0)
    around = np.concatenate([np.floor(rank), np.ceil(rank)]).astype(np.intp)
    return np.take_along_axis(np.sort(values, axis=0), around, axis=0).mean(axis=0)


def median(values: Floats, where: Mask | None = None) -> Floats:
    """Over the first axis, of the entries that are not NaN and that `where` marks."""
    return quantile(values if where is None else np.where(where, values, np.nan), 0.5)


def ridge_on_others(covariance: Floats, ridge: float, owners: Indices) -> Floats:
    """Row j predicts feature j from the features of all other columns. `owners` has each one's."""
    precision = np.linalg.inv(covariance + ridge * np.eye(len(owners)))
    same = owners[:, None] == owners[None, :]
    return np.where(same, 0, -np.linalg.solve(precision * same, precision))
