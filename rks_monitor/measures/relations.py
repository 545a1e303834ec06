"""Measures of how a column goes with the others, and with time."""

from __future__ import annotations

import numpy as np

from rks_monitor.measures.base import LOGARITHM, NUMBER, Measurements, join, measure, measured
from rks_monitor.measures.pool import PooledRows
from rks_monitor.measures.regression import LEAST_VARIANCE
from rks_monitor.measures.series import Series
from rks_monitor.stats import Floats, Indices, Mask, median
from rks_monitor.timeseries.score import Rule

_CLOSE = 0.4  # the correlation from which a pair of columns is watched
_PARTNERS = 2  # of each column
_FEWEST_PAIRED = 10  # rows
_RESIDUAL_FLOOR = 0.02  # of the usual residual variance, so that a perfect fit has a logarithm
_RELATION = {"about": "relation", "changes": ("relation",), "units": NUMBER}


def _closest(strengths: Floats) -> Mask:
    """In each column of a matrix, the few largest entries, if they are large."""
    ranks = np.argsort(np.argsort(-strengths, axis=0, kind="stable"), axis=0)
    return (ranks < _PARTNERS) & (strengths >= _CLOSE)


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
    owners, values = series.layout.paired_owners, series.profiles.likeness
    sound = series.sound[:, owners]
    orderings = np.hstack([sound, np.ones((len(sound), 1), dtype=bool)])
    typical = np.nan_to_num(median(values, orderings[:, :, None] & sound[:, None, :]))
    typical[:-1][owners[:, None] == owners[None, :]] = 0
    along, target = np.nonzero(_closest(typical))
    partners = np.where(along == len(owners), target, along)
    return _of_pairs(series, values[:, along, target], [target, partners])


@measure(
    "the correlation with its prediction", reads="rows", rule=Rule(0.85, 0.6, side=-1), **_RELATION
)
def fit(pool: PooledRows) -> Measurements | None:
    found = pool.residuals
    return found and measured(found.correlation, found.rows, found.columns)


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
