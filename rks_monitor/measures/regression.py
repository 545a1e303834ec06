"""Each column against what all the others predict of it.

One ridge regression on the pooled rows gives every column's prediction. Every period is in the
fit, the new one too, so none is treated differently. Shapes: M pooled rows, D features that are
predicted, P that predict.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rks_monitor.measures.features import Features, Matrix, fitted_rows
from rks_monitor.stats import Floats, Indices, Mask, median, ridge_on_others

_KNOTS = (0.25, 0.5, 0.75)
_MOST_BENT = 40  # numbers that also predict through hinges
_HARMONICS = 3  # of the time within the period
_RIDGE_ROWS = 5.0
_LEAST_RIDGE = 1e-4
_LEAST_EXPLAINED = 0.1
# Of standardised features. Below these, a period's values or their predictions count as constant.
LEAST_VARIANCE, _LEAST_PREDICTED_VARIANCE = 1e-4, 1e-5
_FEWEST_ROWS = 4


class Regression(NamedTuple):
    targets: Features
    predicted: Matrix  # (D, M)
    reliance: Floats  # (D, C) how much of a target's variance each column explains

    def partners(self, column: int) -> list[int]:
        """Up to three columns that explain most of this one."""
        shares = self.reliance[self.targets.owners == column].sum(axis=0)
        top = np.argsort(-shares)[:3]
        return top[shares[top] > max(shares[top[0]] / 4, 0.01)].tolist()


def regress(features: Features, phases: Matrix, n_columns: int) -> Regression:
    extra, extra_owners = _hinges_and_clock(features, phases, n_columns)
    inputs = np.vstack([features.values, extra])  # (P, M)
    inputs -= inputs.mean(axis=1, keepdims=True)
    # Clipping a number breaks its relations, so such a row is left to the column's own measures.
    clipped = features.clipped_rows()
    inputs[:, clipped] = 0
    features = features._replace(values=features.values * ~clipped, known=features.known & ~clipped)
    owners, n_rows = np.concatenate([features.owners, extra_owners]), inputs.shape[1]
    covariance = (inputs @ inputs.T).astype(np.float64) / n_rows
    ridge = max(_RIDGE_ROWS / n_rows, _LEAST_RIDGE)
    size = len(features.owners)
    coefficients = ridge_on_others(covariance, ridge, owners)[:size]
    by_column = (owners[:, None] == np.arange(n_columns)).astype(float)
    reliance = (coefficients * covariance[:size]) @ by_column
    return Regression(features, coefficients.astype(np.float32) @ inputs, reliance)


class Residuals(NamedTuple):
    """In each of N periods, the errors of the R columns that the others predict."""

    columns: Indices  # (R,)
    is_number: Mask  # (R,)
    usual: Floats  # (R,) the mean of `variance`
    rows: Floats  # (N, R)
    variance: Floats  # (N, R)
    mean: Floats  # (N, R)


def residuals(regression: Regression, firsts: Indices) -> Residuals:
    """Of the periods whose rows begin at `firsts`."""
    targets = regression.targets
    columns, starts = np.unique(targets.owners, return_index=True)

    def total(values: Matrix | Mask) -> Floats:  # (D, M) -> (N, D)
        return np.add.reduceat(values, firsts, axis=1, dtype=np.float32).T.astype(np.float64)

    def by_column(values: Floats) -> Floats:  # (N, D) -> (N, columns)
        return np.add.reduceat(values, starts, axis=1)

    actual, predicted = targets.values, regression.predicted * targets.known
    rows = total(targets.known)
    some = np.where(rows >= _FEWEST_ROWS, rows, np.nan)
    means = total(actual) / some, total(predicted) / some
    variance = by_column(total(actual * actual) / some - means[0] ** 2)
    explained = by_column(total(predicted * predicted) / some - means[1] ** 2)
    shared = by_column(total(actual * predicted) / some - means[0] * means[1])
    residual = np.maximum(variance + explained - 2 * shared, 0)

    usual = np.nansum(residual, axis=0) / np.maximum((~np.isnan(residual)).sum(axis=0), 1)
    whole = by_column(actual[:, fitted_rows(actual.shape[1])].var(axis=1)[None])[0]
    related = usual < (1 - _LEAST_EXPLAINED) * np.nanmean(np.vstack([variance, whole]), axis=0)
    # A column with one value a period, such as the month, has no relation within a period.
    related &= median(variance) > LEAST_VARIANCE
    by_period = rows[:, starts], residual, (means[0] - means[1])[:, starts]
    fields = columns, targets.is_number[starts], usual, *by_period
    return Residuals._make(field[..., related] for field in fields)


def _hinges_and_clock(features: Features, phases: Matrix, clock: int) -> tuple[Matrix, Indices]:
    """More inputs, so that a prediction can bend, and can follow the time of day."""
    inputs: list[Matrix] = []
    owners: list[int] = []
    rows = fitted_rows(len(phases))
    numbers = np.flatnonzero(features.is_number)
    for index in numbers if len(numbers) <= _MOST_BENT else ():
        ordered = np.sort(features.values[index, rows])
        for knot in np.unique(ordered[(np.array(_KNOTS) * len(ordered)).astype(int)]):
            if ordered[0] < knot < ordered[-1]:
                inputs.append(np.maximum(features.values[index] - knot, 0))
                owners.append(features.owners[index])
    phases = np.nan_to_num(phases)
    if np.ptp(phases[rows]) > 0.1:
        for harmonic in range(1, _HARMONICS + 1):
            turns = np.float32(2 * np.pi * harmonic) * phases
            inputs += [np.sin(turns), np.cos(turns)]
            owners += [clock, clock]
    stacked = np.array(inputs, dtype=np.float32).reshape(-1, len(phases))
    return stacked, np.array(owners, dtype=np.intp)
