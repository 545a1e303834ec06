"""The peer tests, each returning a p-value. They see missing values and categories too."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
import torch
from scipy import stats
from scipy.spatial.distance import pdist, squareform
from scipy.special import logsumexp
from sklearn.ensemble import HistGradientBoostingClassifier

LEVEL = 0.05
PERMUTATIONS = 199
_CATEGORIES = 20
_LEAST_EXPONENT = -30  # keeps far pairs out of the slow subnormal range


def per_column(reference: pd.DataFrame, batch: pd.DataFrame) -> float:
    """KS on numbers, chi-squared on categories and missing values, and Bonferroni over them all."""
    side = np.repeat([0, 1], [len(reference), len(batch)])
    p_values = []
    for _, column in pd.concat([reference, batch]).items():
        missing = column.isna().to_numpy()
        if pd.api.types.is_numeric_dtype(column):
            samples = (column.to_numpy()[~missing & (side == s)] for s in (0, 1))
            p_values.append(stats.ks_2samp(*samples).pvalue if not missing[side == 1].all() else 0)
            codes = missing.astype(int)
        else:
            codes = pd.factorize(column, use_na_sentinel=False)[0]
        if codes.any():
            counts = [np.bincount(codes[side == s], minlength=codes.max() + 1) for s in (0, 1)]
            p_values.append(stats.chi2_contingency(counts).pvalue)
    return min(1.0, len(p_values) * float(min(p_values)))


def _features(reference: pd.DataFrame, batch: pd.DataFrame) -> np.ndarray:
    """Standardised numbers, and 0/1 flags for common categories and missing values."""
    parts = []
    for _, column in pd.concat([reference, batch]).items():
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(float)
            parts.append(np.nan_to_num((values - np.nanmean(values)) / (np.nanstd(values) or 1)))
        else:
            codes = pd.factorize(column)[0]
            parts += [
                codes == code for code in np.argsort(-np.bincount(codes + 1)[1:])[:_CATEGORIES]
            ]
        if column.isna().any():
            parts.append(column.isna().to_numpy())
    features = np.column_stack(parts).astype(np.float32)
    return features - features.mean(axis=0)


def _squared_distances(features: np.ndarray) -> np.ndarray:
    norms = (features**2).sum(axis=1)
    squared = features @ (-2 * features.T)
    squared += norms
    squared += norms[:, None]
    return np.maximum(squared, 0, out=squared)


def _median(squared: np.ndarray) -> np.float32:
    return np.median(squared[::3, 1::3])


@cache
def _splits(m: int, n: int) -> np.ndarray:
    weights = np.repeat(np.float32([-1 / m, 1 / n]), [m, n])
    rng = np.random.default_rng(0)
    return np.stack([weights, *(rng.permutation(weights) for _ in range(PERMUTATIONS))])


def _kernel_test(kernels: list[np.ndarray], m: int, n: int) -> float:
    """Permute the smallest p-value over the kernels, with ties broken by their product."""
    splits, values = _splits(m, n), np.empty((len(kernels), 0))
    for chunk in np.split(splits, [40, 100]):
        more = [np.einsum("sn,sn->s", chunk @ kernel, chunk) for kernel in kernels]
        values = np.hstack([values, more])
        if (values >= values[:, :1]).sum(axis=1).min() > LEVEL * len(splits):
            return 1.0  # no further split can bring it down to the level
    p_values = stats.rankdata(-values, "max", axis=1) / len(splits)
    combined = p_values.min(axis=0) + 1e-4 * p_values.prod(axis=0) ** (1 / len(values))
    return float((combined <= combined[0]).mean())


def mmd_fuse(reference: pd.DataFrame, batch: pd.DataFrame) -> float:
    """Biggs, Schrab and Gretton's test: a soft maximum of normalised MMDs over 20 kernels.

    Ten are Laplace and ten Gaussian. The maximum is as sharp as in the authors' experiments, which
    is n times as sharp as their paper's formula. The samples must be of one size, n.
    """
    features, n = _features(reference, batch), len(batch)
    manhattan = squareform(pdist(features, "cityblock").astype(np.float32))
    squared = _squared_distances(features)
    exponents = [manhattan * (-(2**0.5) / width) for width in _bandwidths(manhattan)]
    exponents += [squared * (-0.5 / width**2) for width in _bandwidths(np.sqrt(squared))]
    kernels = [torch.from_numpy(x).clamp_(min=_LEAST_EXPONENT).exp_().numpy() for x in exponents]
    for kernel in kernels:
        np.fill_diagonal(kernel, 0)
    totals = np.array([[kernel.sum()] for kernel in kernels])
    norms = np.array([[np.linalg.norm(kernel)] for kernel in kernels])
    values = np.empty(0)
    for signs in np.split(np.sign(_splits(n, n)), [40, 100]):
        forms = np.array([np.einsum("sn,sn->s", signs @ kernel, signs) for kernel in kernels])
        unbiased = ((2 * n - 1) * forms + totals) / (2 * n)  # the MMD times n (n - 1)
        values = np.append(values, logsumexp(n * unbiased / norms, axis=0))
        if (values >= values[0]).sum() > LEVEL * (PERMUTATIONS + 1):
            return 1.0
    return float((values >= values[0]).mean())


def _bandwidths(distances: np.ndarray) -> list[float]:
    """Evenly from half of the 5% quantile of the distances to twice the 95% one."""
    some = distances[::3, 1::3]
    low, high = np.quantile(some[some > 0], [0.05, 0.95])
    return np.linspace(low / 2, high * 2, 10).tolist()


def whitened_mmd(reference: pd.DataFrame, batch: pd.DataFrame) -> float:
    features = _features(reference, batch)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(features.T)))
    squared = _squared_distances(features @ np.float32(vectors / np.sqrt(values + 1e-3)))
    widths = _median(squared) * np.float32([1 / 8, 1 / 2, 2, 8])
    kernels = [np.exp(np.maximum(squared / -width, _LEAST_EXPONENT)) for width in widths]
    return _kernel_test(kernels, len(reference), len(batch))


def energy(reference: pd.DataFrame, batch: pd.DataFrame) -> float:
    distances = np.sqrt(_squared_distances(_features(reference, batch)))
    return _kernel_test([-distances], len(reference), len(batch))


def classifier(reference: pd.DataFrame, batch: pd.DataFrame) -> float:
    """Boosted trees fitted on half of the rows, and a rank test of their scores on the rest."""
    features = _features(reference, batch)
    side = np.repeat([0, 1], [len(reference), len(batch)])
    model = HistGradientBoostingClassifier(
        max_iter=40, learning_rate=0.15, max_leaf_nodes=8, min_samples_leaf=10, max_bins=63
    )
    scores = model.fit(features[::2], side[::2]).decision_function(features[1::2])
    held_out = side[1::2] == 1
    return float(
        stats.mannwhitneyu(scores[held_out], scores[~held_out], alternative="greater").pvalue
    )


PEERS: dict[str, Callable[[pd.DataFrame, pd.DataFrame], float]] = {
    "KS / chi2": per_column,
    "MMD-FUSE": mmd_fuse,
    "MMD, whitened": whitened_mmd,
    "Energy": energy,
    "Trees": classifier,
}
