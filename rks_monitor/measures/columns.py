"""Measures of a column of any kind."""

from __future__ import annotations

import numpy as np

from rks_monitor.measures.base import NUMBER, Measurements, measure, measured
from rks_monitor.measures.series import Series
from rks_monitor.stats import angle, median
from rks_monitor.timeseries.score import Rule

_MISSING = {"about": "missing", "changes": ("gaps",), "unitless": True}


def _not_finite(series: Series, which: int) -> Measurements:
    shares, rows = series.profiles.missing[..., which], series.profiles.rows
    # Missing values are mostly absent, and then far steadier than a share's noise. That noise
    # would hide an outage in a small period, while in a large one a few strays are no news.
    sampling = np.clip(np.sqrt(np.median(rows) / 30), 1, 4)
    return measured(angle(shares), rows[:, None], np.arange(shares.shape[1]), sampling=sampling)


@measure("missing values", rule=Rule(1.2), **_MISSING)
def missing(series: Series) -> Measurements:
    return _not_finite(series, 0)


@measure("values missing in this column only", rule=Rule(1.2, side=1), **_MISSING)
def missing_alone(series: Series) -> Measurements:
    return _not_finite(series, 1)


@measure("infinite values", changes=("pile",))
def infinite(series: Series) -> Measurements:
    return _not_finite(series, 2)


@measure(
    "the chance that two rows have the same value",
    changes=("pile", "levels", "lost_level"),
    rule=Rule(borrowed=1),
)
def ties(series: Series) -> Measurements:
    shares = series.profiles.ties
    return measured(angle(shares), series.profiles.present(), np.arange(shares.shape[1]))


@measure(twin=ties, rule=Rule(side=-1), unitless=True, sharp=True)
def variety(series: Series) -> Measurements:
    return ties.compute(series).fall_to_none(of_rest=True)


@measure(
    "its one value", changes=("moved",), units=NUMBER, rule=Rule(noise=1.0), after_accept="rescaled"
)
def single_value(series: Series) -> Measurements:
    numeric = np.intersect1d(np.flatnonzero(series.stepping), series.layout.numeric)
    values, sound = series.single_values[:, numeric], series.sound[:, numeric]
    usual = median(values, sound)
    away = np.where(sound, np.abs(values - usual), np.nan)
    second = np.sort(np.where(away > 0, away, np.inf), axis=0)[1]
    # A first step has no other to go by. A flag or a counter steps by one.
    first = np.where(usual == np.rint(usual), 1, np.abs(usual) / 100)
    return measured(values, None, numeric, sampling=np.where(np.isfinite(second), second, first))
