"""Measures of how a column goes with the others, and with time."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from rks_monitor.measures.base import (
    LOGARITHM,
    NUMBER,
    Measurements,
    Units,
    join,
    measure,
    measured,
)
from rks_monitor.measures.features import fitted_rows
from rks_monitor.measures.pool import PooledRows
from rks_monitor.measures.regression import LEAST_VARIANCE
from rks_monitor.measures.series import Series
from rks_monitor.stats import Floats, Indices, Mask, median
from rks_monitor.timeseries.score import Rule

_CLOSE = 0.4  # the correlation from which a pair of columns is watched
_PARTNERS = 2  # of each column
_FEWEST_PAIRED = 10  # rows
_RESIDUAL_FLOOR = 0.02  # of the usual residual variance, so that a perfect fit has a logarithm
_MOST_CROSSED, _CROSSED_CATEGORIES = 30, 16  # columns, and the categories of each
_ASSOCIATED, _UNRELATED = 0.2, 0.05  # the tau from which a pair is watched, and one that is nothing
_FEWEST_VARIED = 6  # rows outside a period's commonest category
_RELATION = {"about": "relation", "changes": ("relation",), "units": NUMBER}


def _closest(strengths: Floats, least: float = _CLOSE) -> Mask:
    """In each column of a matrix, the few largest entries, if they are large."""
    ranks = np.argsort(np.argsort(-strengths, axis=0, kind="stable"), axis=0)
    return (ranks < _PARTNERS) & (strengths >= least)


def _of_pairs(series: Series, values: Floats, features: list[Indices]) -> Measurements:
    """A handful of rows can show any relation by chance, as in a column that is mostly missing."""
    ends = series.layout.paired_owners[np.array(features)]
    rows = series.profiles.present()[:, ends].min(axis=1)
    return measured(np.where(rows >= _FEWEST_PAIRED, values, np.nan), rows, ends)


@measure("the correlation with {0.partner}", rule=Rule(1.35), **_RELATION)
def correlation(series: Series) -> Measurements:
    """Of values, and of ranks."""
    sound, (first, second) = series.sound[:, series.layout.paired_owners], series.layout.pairs
    parts = []
    for values in series.profiles.correlations.transpose(1, 0, 2):
        typical = np.zeros((sound.shape[1], sound.shape[1]))
        typical[first, second] = np.abs(median(values, sound[:, first] & sound[:, second]))
        closest = _closest(np.nan_to_num(typical + typical.T))
        pairs = np.flatnonzero((closest | closest.T)[first, second])
        parts.append(_of_pairs(series, values[:, pairs], [first[pairs], second[pairs]]))
    return join(parts)


@measure("how closely it goes with {0.partner}", rule=Rule(side=-1), **_RELATION)
def dependence(series: Series) -> Measurements:
    """A column that goes with time is its own partner."""
    owners, values = series.layout.paired_owners, series.profiles.dependence
    sound = series.sound[:, owners]
    orderings = np.hstack([sound, np.ones((len(sound), 1), dtype=bool)])
    typical = np.nan_to_num(median(values, orderings[:, :, None] & sound[:, None, :]))
    typical[:-1][owners[:, None] == owners[None, :]] = 0
    along, target = np.nonzero(_closest(typical))
    partners = np.where(along == len(owners), target, along)
    return _of_pairs(series, values[:, along, target], [target, partners])


@measure(
    "the error of its prediction, in deviations",
    reads="rows",
    rule=Rule(1.2, side=1),
    **{**_RELATION, "units": LOGARITHM},
)
def residual_spread(pool: PooledRows) -> Measurements | None:
    if (found := pool.residuals) is None:
        return None
    logs = np.log(found.variance + _RESIDUAL_FLOOR * found.usual + LEAST_VARIANCE) / 2
    return measured(logs, found.rows, found.columns)


@measure("the bias of its prediction, in deviations", reads="rows", rule=Rule(0.85), **_RELATION)
def residual_mean(pool: PooledRows) -> Measurements | None:
    if (found := pool.residuals) is None:
        return None
    error = np.sqrt(found.usual + LEAST_VARIANCE)
    return measured(found.mean, found.rows, found.columns, sampling=error).take(found.is_number)


@measure(
    "how well it and {0.partner} predict each other, from 0 to 1",
    reads="rows",
    rule=Rule(1.35, side=-1),
    **{**_RELATION, "units": Units(lambda logs: np.exp(logs) - _UNRELATED)},
)
def association(pool: PooledRows) -> Measurements | None:
    """Of two columns of categories, within each period. A large group only ties them closer."""
    chosen = np.flatnonzero(pool.columns[pool.layout.categorical])[:_MOST_CROSSED]
    codes = [_commonest(pool.rows.categories[at]) for at in chosen]
    sizes = pool.rows.sizes
    fitted, periods = fitted_rows(sizes.sum()), np.repeat(np.arange(len(sizes)), sizes)
    strengths = np.zeros((len(codes), len(codes)))
    for one, other in combinations(range(len(codes)), 2):
        pooled = _tau(codes[one][fitted], codes[other][fitted], 0 * periods[fitted])
        strengths[one, other] = np.nan_to_num(pooled[0])
    closest = _closest(strengths + strengths.T, least=_ASSOCIATED)
    pairs = np.argwhere(np.triu(closest | closest.T))
    if not len(pairs):
        return None
    values = np.column_stack([_tau(codes[one], codes[other], periods) for one, other in pairs])
    logs = np.log(values.clip(0) + _UNRELATED)
    return measured(logs, sizes[:, None], pool.layout.categorical[chosen[pairs.T]], sampling=2)


def _tau(one: Indices, other: Indices, periods: Indices) -> Floats:
    """Goodman and Kruskal's in each period, less what chance gives, and averaged both ways."""
    size = _CROSSED_CATEGORIES + 1
    cells = (periods * size + one) * size + other
    joint = np.bincount(cells, minlength=(periods.max() + 1) * size**2).reshape(-1, size, size)
    n_rows, both_ways = joint.sum(axis=(1, 2)), []
    for counts in (joint, joint.transpose(0, 2, 1)):  # (periods, predictor, predicted)
        given, predicted = counts.sum(axis=2), counts.sum(axis=1)
        left = n_rows - ((counts**2).sum(axis=2) / np.maximum(given, 1)).sum(axis=1)
        total = n_rows - (predicted**2).sum(axis=1) / np.maximum(n_rows, 1)
        freedom = n_rows - np.count_nonzero(given, axis=1)
        is_telling = np.minimum(n_rows - predicted.max(axis=1), freedom) >= _FEWEST_VARIED
        unexplained = left * (n_rows - 1) / np.where(is_telling, total * freedom, np.nan)
        both_ways.append(1 - unexplained)
    return np.mean(both_ways, axis=0)


def _commonest(keys: np.ndarray) -> Indices:
    """Each row's category, by its rank. The rare ones share the last."""
    distinct, counts = np.unique(keys[fitted_rows(len(keys))], return_counts=True)
    common = np.sort(distinct[np.argsort(-counts, kind="stable")[:_CROSSED_CATEGORIES]])
    codes = common.searchsorted(keys).clip(0, len(common) - 1)
    return np.where(common[codes] == keys, codes, _CROSSED_CATEGORIES)
