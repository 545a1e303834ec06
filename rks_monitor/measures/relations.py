"""Measures of how a column goes with the others, and with time."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from rks_monitor.measures.base import (
    LOGARITHM,
    NUMBER,
    SHARE,
    Measurements,
    join,
    measure,
    measured,
)
from rks_monitor.measures.features import fitted_rows
from rks_monitor.measures.pool import PooledRows
from rks_monitor.measures.regression import LEAST_VARIANCE
from rks_monitor.measures.series import Series
from rks_monitor.stats import Floats, Indices, Mask, angle, median
from rks_monitor.timeseries.score import Rule

_CLOSE = 0.4  # the correlation from which a pair of columns is watched
_PARTNERS = 2  # of each column
_FEWEST_PAIRED = 10  # rows
_RESIDUAL_FLOOR = 0.02  # of the usual residual variance, so that a perfect fit has a logarithm
_MOST_CROSSED, _CROSSED_CATEGORIES = 30, 16  # columns, and the categories of each
_SELDOM = 0.2  # of how often two categories would meet by chance
_TELLING = 0.1  # of the rows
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
    "rows whose category seldom goes with their {0.partner}",
    reads="rows",
    rule=Rule(side=1),
    **{**_RELATION, "units": SHARE},
)
def odd_pairs(pool: PooledRows) -> Measurements | None:
    """Of two columns of categories that go together closely."""
    chosen = np.flatnonzero(pool.columns[pool.layout.categorical])[:_MOST_CROSSED]
    codes = [_commonest(pool.rows.categories[at]) for at in chosen]
    fitted, size = fitted_rows(pool.rows.sizes.sum()), _CROSSED_CATEGORIES + 1
    strengths, odd = np.zeros((len(codes), len(codes))), {}
    for one, other in combinations(range(len(codes)), 2):
        cells = codes[one][fitted] * size + codes[other][fitted]
        joint = np.bincount(cells, minlength=size**2).reshape(size, size) / len(cells)
        by_chance = np.outer(joint.sum(axis=1), joint.sum(axis=0))
        odd[one, other] = joint < _SELDOM * by_chance
        # The share of rows that would be odd if one of the columns were shuffled.
        strengths[one, other] = by_chance[odd[one, other]].sum()
    closest = _closest(strengths + strengths.T, least=_TELLING)
    pairs = [pair for pair in odd if closest[pair] or closest[pair[::-1]]]
    if not pairs:
        return None
    flags = np.array([odd[one, other][codes[one], codes[other]] for one, other in pairs])
    rows = pool.rows.sizes[:, None]
    shares = np.add.reduceat(flags, pool.rows.firsts, axis=1, dtype=float).T / rows
    return measured(angle(shares), rows, pool.layout.categorical[chosen[np.array(pairs).T]])


def _commonest(keys: np.ndarray) -> Indices:
    """Each row's category, by its rank. The rare ones share the last."""
    distinct, counts = np.unique(keys[fitted_rows(len(keys))], return_counts=True)
    common = np.sort(distinct[np.argsort(-counts, kind="stable")[:_CROSSED_CATEGORIES]])
    codes = common.searchsorted(keys).clip(0, len(common) - 1)
    return np.where(common[codes] == keys, codes, _CROSSED_CATEGORIES)
