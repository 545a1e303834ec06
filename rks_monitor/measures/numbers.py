"""Measures of a column of numbers. Shapes: N periods and F numeric features."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rks_monitor.measures.base import (
    ANY_CHANGE,
    LOGARITHM,
    NUMBER,
    Measurements,
    join,
    measure,
    measured,
)
from rks_monitor.measures.series import NEARLY_ALL, Series
from rks_monitor.profiles import profile
from rks_monitor.profiles.profile import SKETCH
from rks_monitor.stats import Floats, angle, median, quantile
from rks_monitor.timeseries.score import Rule

_SHARES = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
_POSITIONS = (angle(_SHARES) * SKETCH / np.pi).astype(int)
_FLOAT32_ROUNDING = 2e-7  # as a share of a value
_FEWEST_STEPS = 20  # from one period to the next, which show that a column only grows
MOVED = ("moved", *ANY_CHANGE)
_EXTREME = {
    "changes": ("shape",),
    "units": NUMBER,
    "rule": Rule(0.5, power=0.5),
    "after_accept": "rescaled",
}


class _Numbers:
    """Each feature's usual spread, which is its `unit`, and whether it is `wandering`."""

    def __init__(self, series: Series) -> None:
        self.owners, self.sketch = series.layout.numeric, series.profiles.sketch
        self.moments = moments = series.profiles.moments.transpose(2, 0, 1)
        self.sound = sound = series.sound[:, self.owners]
        self._stepping = series.stepping[self.owners]
        self.means, self.spreads = means, spreads = moments[[profile.MEAN, profile.SPREAD]]
        lowest, highest = moments[[profile.LOWEST, profile.HIGHEST]]
        # Just after an accept, the new period would be half of what sets the unit.
        unit = median(spreads[:-1], (sound & (spreads > 0))[:-1])
        unit = np.where(unit > 0, unit, median(spreads, sound & (spreads > 0)))
        unit = np.where(unit > 0, unit, median(highest - lowest, sound & (highest > lowest)))
        # Values that differ only by the rounding of float32 are ties.
        self.rounding = _FLOAT32_ROUNDING * np.abs(median(means, sound))
        unit = np.fmax(unit, self.rounding)
        self.unit = np.where(unit > 0, unit, np.nan)
        kurtosis = np.nan_to_num(median(moments[profile.KURTOSIS], sound))
        self.spread_error = np.sqrt(np.fmax(kurtosis - 1, 2) / 4)
        # The mean of such a column, a temperature for one, moves more between periods than within.
        self.wandering = median(np.abs(means - median(means, sound)), sound) > 0.5 * self.unit
        # A total that only grows crosses every fixed threshold in the end.
        steps = (sound[1:] & sound[:-1])[:-1]
        n_steps, n_rises = steps.sum(0), (steps & (np.diff(highest, axis=0) > 0)[:-1]).sum(0)
        self.wandering |= (n_steps >= _FEWEST_STEPS) & (n_rises >= NEARLY_ALL * n_steps)

    def measured(
        self, values: Floats, where: Any = True, *, of_one_row: bool = False, **noise: Any
    ) -> Measurements:
        rows = None if of_one_row else self.moments[profile.COUNT]
        return measured(values, rows, self.owners, **noise).take(where & ~self._stepping)


@measure("the mean", changes=MOVED, units=NUMBER, after_accept="rescaled")
def mean(series: Series) -> Measurements:
    found = series.shared(_Numbers)
    return found.measured(found.means, sampling=found.unit, floor=found.rounding)


@measure(
    "the standard deviation", changes=("spread", *ANY_CHANGE), units=LOGARITHM, rule=Rule(1.15)
)
def spread(series: Series) -> Measurements:
    found = series.shared(_Numbers)
    with np.errstate(over="ignore"):
        # No spread at all is for the measure of ties to judge.
        logs = np.log(np.where(found.spreads > 0, found.spreads, np.nan) + 0.1 * found.unit)
    return found.measured(logs, sampling=found.spread_error)


@measure("the root mean square", changes=MOVED, units=LOGARITHM, rule=Rule(0.85), unitless=True)
def size(series: Series) -> Measurements:
    found = series.shared(_Numbers)
    sizes = np.hypot(found.means, np.nan_to_num(found.spreads))
    error = found.spread_error * found.unit / median(sizes, found.sound & (sizes > 0))
    return found.measured(np.log(np.where(sizes > 0, sizes, np.nan)), sampling=error, floor=1e-6)


def _extreme_noise(series: Series) -> Floats:
    """Between counts or grades, one step further than ever is no surprise."""
    found = series.shared(_Numbers)
    steps = np.diff(found.sketch, axis=2)
    smallest = np.where(steps > 0, steps, np.inf).min(axis=2)
    return np.fmax(found.unit, median(smallest, found.sound & np.isfinite(smallest)))


@measure("the lowest value", sharp=True, **_EXTREME)
def lowest(series: Series) -> Measurements:
    found, noise = series.shared(_Numbers), series.shared(_extreme_noise)
    return found.measured(found.moments[profile.LOWEST], of_one_row=True, sampling=noise)


@measure("the highest value", **_EXTREME)
def highest(series: Series) -> Measurements:
    found, noise = series.shared(_Numbers), series.shared(_extreme_noise)
    return found.measured(found.moments[profile.HIGHEST], of_one_row=True, sampling=noise)


def _thresholds(series: Series) -> tuple[Floats, Floats]:
    """The typical quantiles of each half, and one value far beyond them."""
    found = series.shared(_Numbers)
    quantiles = np.where(found.sound[..., None], found.sketch[..., _POSITIONS], np.nan)  # (N, F, 7)
    typical = median(quantiles)
    # Far means far for most periods, or a column would cross it whole now and then.
    low, high = quantile(quantiles[..., :1], 0.1), quantile(quantiles[..., -1:], 0.9)
    reach = (high - low) / 2
    slack = np.minimum(
        _FLOAT32_ROUNDING * np.abs(typical), np.where(reach > 0, 1e-4 * reach, np.inf)
    )
    half = len(_SHARES) // 2
    lower = np.hstack([low - reach - slack[:, :1], (typical - slack)[:, : half + 1]])
    return lower, np.hstack([(typical + slack)[:, half:], high + reach + slack[:, -1:]])


def _beyond(found: _Numbers, thresholds: Floats, compare: Callable[..., Any]) -> Measurements:
    known = ~np.isnan(found.sketch[..., 0]) & ~np.isnan(thresholds[:, 0])
    parts = []
    for index, threshold in enumerate(thresholds.T):
        counts = np.count_nonzero(compare(found.sketch, threshold[:, None]), axis=2)
        angles = np.where(known, counts * (np.pi / SKETCH), np.nan)
        chosen = ~found.wandering & (threshold != thresholds[:, index - 1] if index else True)
        floor = 0.5 * np.pi / SKETCH
        parts.append(found.measured(angles, chosen, floor=floor, parameters=threshold))
    return join(parts)


@measure("the share of values below {0.value}", rule=Rule(0.85, borrowed=1))
def below(series: Series) -> Measurements:
    return _beyond(series.shared(_Numbers), series.shared(_thresholds)[0], np.less)


@measure("the share of values above {0.value}", rule=Rule(0.85, borrowed=1))
def above(series: Series) -> Measurements:
    return _beyond(series.shared(_Numbers), series.shared(_thresholds)[1], np.greater)


@measure(
    "the share of zeros",
    changes=("pile", "levels"),
    rule=Rule(1.4, borrowed=1),
    unitless=True,
    sharp=True,
)
def zeros(series: Series) -> Measurements:
    found = series.shared(_Numbers)
    return found.measured(angle(found.moments[profile.ZEROS]))


@measure("the share of integers", changes=("shape",), rule=Rule(0.75, borrowed=0.4))
def integers(series: Series) -> Measurements:
    found = series.shared(_Numbers)
    return found.measured(angle(found.moments[profile.INTEGERS]))


@measure(
    "the share of negative values",
    changes=("shape", "pile"),
    rule=Rule(1.4, borrowed=0.4),
    unitless=True,
    sharp=True,
)
def negatives(series: Series) -> Measurements:
    found = series.shared(_Numbers)
    return found.measured(angle(found.moments[profile.NEGATIVES]), ~found.wandering)
