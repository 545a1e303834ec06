"""How far a column's numbers lie from what their rows' other columns predict."""

from __future__ import annotations

import numpy as np

from rks_monitor.slices.expected import Context
from rks_monitor.stats import Floats, Indices, Mask

# n rows of the batch, H hypotheses

_GRID = np.linspace(-12, 12, 481)  # of standardised residuals, on which their density is kept
_BANDWIDTH = 0.3
_ORDINARY = np.log(0.1)  # such a density
_WILD = 0.01  # the share of it that is spread far beyond the past's rows
_ORDINARY_PERIOD = 3  # standard deviations of the periods' own levels


class Deviations:
    """`past` and `batch` are NaN where a row has no number.

    Attributes
    ----------
    unusual : array
        The batch's residuals, less as much of its own level as an ordinary period has.
    scales : array
        Their usual size, in each row.
    """

    def __init__(self, values: Floats, context: Context, least_scale: float, beyond: Mask) -> None:
        """`values` has the past's and then the batch's, whose rows `beyond` their range are."""
        m, self._beyond = len(context.periods), beyond
        low, high = np.nanquantile(values[:m], [0.002, 0.998])
        predicted = context.predict(values[:m].clip(low, high))
        self.past, self.batch = np.split(values - predicted.clip(low, high), [m])
        known = ~np.isnan(self.past)
        self._known = _winsorised(self.past[known], self.past[known].std())
        periods = np.unique(context.periods[known], return_inverse=True)[1]
        self._between, levels = _levels(self._known, periods)
        within = self.past.copy()
        within[known] -= levels[periods]

        own, reach = self.batch[~np.isnan(self.batch)], _ORDINARY_PERIOD * np.sqrt(self._between)
        level = np.median(own) - np.median(self._known)
        level *= _weight(self._between, self._known.var(), len(own))
        self.unusual = self.batch - np.clip(level, -reach, reach)
        typical = max(float(np.nanmean(np.abs(within))), least_scale)
        scales = context.predict(np.abs(within).clip(0, 4 * typical))
        scales = scales.clip(max(typical / 2, least_scale), 4 * typical)
        self.scales, self._density = scales[m:], _density((within / scales[:m])[known])

    def log_ratios(self, shifts: Floats, stretches: Floats) -> Floats:
        """(n, H): how much likelier each row is if its residual was changed so; 0 for a NaN.

        A value beyond all the past's says as much as one row can, if the change explains it.
        """
        shifts, stretches = np.broadcast_arrays(shifts, stretches)
        stretches = np.append(1, stretches)
        moved = (self.unusual[:, None] - np.append(0, shifts)) / self.scales[:, None] / stretches
        density = np.interp(moved, _GRID, self._density, 0, 0)
        logs = np.log((density + _WILD / (1 + np.minimum(np.abs(moved), 1e6) ** 2)) / stretches)
        most = np.log(len(self.past))
        usual = np.where(self._beyond, np.minimum(logs[:, 0], _ORDINARY - most), logs[:, 0])
        return np.nan_to_num(np.minimum(logs[:, 1:] - usual[:, None], most))

    def shift(self, rows: Mask) -> tuple[float, float]:
        """By how much these rows of the batch have moved, and the standard error of that."""
        past = self._known
        own = _winsorised(self.batch[rows & ~np.isnan(self.batch)], past.std())
        error = np.sqrt(self._between + past.var() * (1 / len(own) + 1 / len(past)))
        return float(own.mean() - past.mean()), float(error)

    def moved_alike(self, rows: Mask) -> bool:
        """Whether these rows are scattered about as much as usual."""
        own, scales = (one[rows & ~np.isnan(self.batch)] for one in (self.batch, self.scales))
        return bool((np.abs(own - np.median(own)) / scales).mean() < 2)


def _winsorised(values: Floats, deviation: float) -> Floats:
    return values.clip(np.median(values) - 2.5 * deviation, np.median(values) + 2.5 * deviation)


def _levels(residuals: Floats, periods: Indices) -> tuple[float, Floats]:
    """The variance of the periods' own levels, and an estimate of each one."""
    centred, sizes = residuals - residuals.mean(), np.bincount(periods)
    sums = np.bincount(periods, centred)
    covariance = ((sums**2).sum() - (centred**2).sum()) / max((sizes * (sizes - 1)).sum(), 1)
    between = max(float(covariance), 0.0)
    return between, sums / sizes * _weight(between, centred.var(), sizes)


def _weight(between: float, total: float, n_rows: Indices | int) -> Floats:
    """How much of the mean of so many rows is their period's level."""
    return between / (between + max(total - between, 1e-300) / np.asarray(n_rows))


def _density(standardised: Floats) -> Floats:
    step = _GRID[1] - _GRID[0]
    counts = np.histogram(standardised, np.append(_GRID, _GRID[-1] + step) - step / 2)[0]
    kernel = np.exp(-0.5 * (_GRID / _BANDWIDTH) ** 2)
    return np.convolve(counts, kernel / kernel.sum(), "same") / (len(standardised) * step)
