"""What one column usually holds in a row, given the row's other columns.

A long flight is no fault on a long route, and an agent is usually missing from a direct booking.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rks_monitor.stats import Floats, Indices, Mask
from rks_monitor.tables.typed import Column

# m past rows, n of the batch, D features

_FOLDS = 4
_FEWEST_OF_A_PERIOD = 8  # rows
_EXTREME_PERIODS = 5
_RIDGE = 0.01  # of each standardised feature's variance
_MOST_CATEGORIES, _MOST_FEATURES = 24, 120
_CHANCES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95])


class Context(NamedTuple):
    """The features of the past's rows, and then of the batch's. `periods` numbers the past's."""

    features: Floats  # (m + n, D)
    periods: Indices  # (m,)

    @classmethod
    def of(cls, columns: Sequence[Column], periods: Indices, n_rows: int) -> Context:
        """Each column has the past's rows and then the batch's."""
        m = len(periods)
        found = [feature for column in columns for feature in _features(column, m)]
        features = np.array(found, dtype=float).reshape(len(found), n_rows).T
        scales = features[:m].std(axis=0)
        varied = features[:, scales > 0] - features[:m, scales > 0].mean(axis=0)
        return cls(varied / scales[scales > 0], periods)

    def predict(self, target: Floats) -> Floats:
        """Of every row, from the past's `target`, less its NaN.

        A past row is predicted without its own period, as the batch is.
        """
        m, known = len(self.periods), np.flatnonzero(~np.isnan(target))
        centre = target[known].mean()
        y, features = target[known] - centre, self.features
        features = features - features[known].mean(axis=0)
        most = min(_MOST_FEATURES, len(known) // 4)
        features = features[:, np.argsort(-np.abs(y @ features[known]), kind="stable")[:most]]
        folds = (self.periods if self.periods.max() >= _FOLDS else np.arange(m)) % _FOLDS
        parts = [(features[known[own]], y[own]) for own in folds[known] == np.c_[:_FOLDS]]
        grams = np.array([x.T @ x for x, _ in parts])  # (folds, D, D)
        moments = np.array([own @ x for x, own in parts])  # (folds, D)
        penalty = (_RIDGE * len(known) + np.sqrt(most)) * np.eye(features.shape[1])
        weights = np.linalg.solve(
            grams.sum(axis=0) - grams + penalty, (moments.sum(axis=0) - moments)[..., None]
        )[..., 0]
        by_fold = features @ weights.T  # (m + n, folds)
        return centre + np.append(by_fold[np.arange(m), folds], by_fold[m:].mean(axis=1))

    def chances(self, members: Mask) -> Floats:
        """For each of the batch's rows, that it is one of a kind whose past `members` are these."""
        m, n_members = len(members), members.sum()
        least = 0.5 / (m + 1)
        if n_members < 2 * _FOLDS:
            return np.full(len(self.features) - m, n_members / m + least)
        predicted = self.predict(members.astype(float))
        bins = _CHANCES.searchsorted(predicted)
        hits, rows = (np.bincount(bins[:m], w, len(_CHANCES) + 1) for w in (members, None))
        prior = np.clip(predicted[m:], n_members / m / 2, 1)
        return np.clip((hits[bins[m:]] + 2 * prior) / (rows[bins[m:]] + 2), least, 1)

    def burst(self, codes: Indices) -> float:
        """The share of an ordinary period that one code can have, beyond its share of them all.

        The rows of a period are no independent draws: one group books forty rooms, and it rains
        all day. Negative codes do not count.
        """
        sizes, counted = np.bincount(self.periods), codes >= 0
        if not counted.any():
            return 0.0
        width = codes.max() + 1
        cells, counts = np.unique((self.periods * width + codes)[counted], return_counts=True)
        usual = np.bincount(codes[counted])[cells % width] / len(codes)
        excess = np.zeros(len(sizes))
        np.maximum.at(excess, cells // width, (counts - 1) / sizes[cells // width] - usual)
        telling = excess[sizes >= _FEWEST_OF_A_PERIOD]
        return float(np.sort(telling)[-1 - len(telling) // 25]) if len(telling) > 1 else 0.0

    def usual_range(self, past: Floats) -> tuple[float, float]:
        """The past's range, and as much again as its most extreme periods lie beyond the next."""
        ends = []
        for sign in (-1, 1):
            extremes = np.full(self.periods.max() + 1, -np.inf)
            np.fmax.at(extremes, self.periods, sign * past)
            last = np.sort(extremes[np.isfinite(extremes)])[-_EXTREME_PERIODS:]
            ends.append(sign * (2 * last[-1] - last[0]))
        return ends[0], ends[1]


def _features(column: Column, m: int) -> Iterator[np.ndarray]:
    values = column.values
    if column.kind == "categorical":
        commonest = np.argsort(-np.bincount(values[:m] + 1), kind="stable")[:_MOST_CATEGORIES]
        yield from (values + 1 == code for code in commonest)
        return
    missing = np.isnan(values)
    past = np.sort(values[:m][np.isfinite(values[:m])])
    if not len(past):
        return
    filled = np.where(missing, past[len(past) // 2], values).clip(past[0], past[-1])
    yield missing
    yield filled.clip(past[len(past) // 500], past[-1 - len(past) // 500]).clip(-1e100, 1e100)
    yield past.searchsorted(filled)
    sizes = np.abs(past[past != 0])
    if len(sizes) and past[0] >= 0:
        yield np.log(filled + sizes.min() * (past[0] == 0))
