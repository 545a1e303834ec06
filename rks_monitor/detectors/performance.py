"""A model that does worse than was expected of it, beyond sampling error and its own record.

A batch's shortfall is the sum of the estimate's bias, of that batch's own luck, and of sampling
error. The sound batches show the first two. A fall is a stretch of the latest batches whose mean
shortfall they cannot explain, so small batches add up.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from rks_monitor.detectors.base import Anomaly
from rks_monitor.impact.scoring import is_loss
from rks_monitor.render.performance_chart import figure, metric_name
from rks_monitor.render.words import counted

# These three are in points of a score. For a loss, a point is 4% of its usual size.
_LEAST_FALL = 0.02
_BIAS = 0.015  # how far off an estimate may be before there is a record, as a standard deviation
_BETWEEN = 0.015  # the least by which real batches vary, beyond their sampling error
_BRIEF = 3  # batches; a fall that has passed after so few is part of the record
_FEWEST_ROWS = 100  # for a mean to be about normal
_POOLED_BATCHES, _POOLED_ROWS = 8, 2_000  # the longest stretch has both
_LATEST_ROWS = 600  # may be the start of a fall, so they are no part of the record
_FEWEST_OF_A_RECORD, RECORD = 3, 120  # batches
_LASTING = 0.3  # the share of a batch's own variance that its neighbours have in common with it
_WILD = 3.5  # times the median error
_CLEAR = 1.0  # standard errors


class Labelled(NamedTuple):
    """One batch. `variance` is that of `value`, and `model` changes with each new reference.

    A batch that `is_normal` was said to be so by a person.
    """

    value: float
    expected: float | None
    variance: float
    n_rows: int
    model: int = 0
    is_normal: bool = False


def detect(
    batches: Sequence[Labelled], *, label: str, metric: str, alpha: float, n_reference: int
) -> list[Anomaly | None]:
    """For each batch, in time order. The estimates rest on `n_reference` labelled rows."""
    found: list[Anomaly | None] = [None] * len(batches)
    if not batches:
        return found
    series = _Shortfalls(batches, metric, n_reference)
    threshold = NormalDist().inv_cdf(1 - min(alpha, 0.5) / 2)
    sound: list[int] = []
    first_free = 0  # of the batches that a new fall may take in
    fall: _Fall | None = None
    for at, batch in enumerate(batches):
        if fall is None:
            sound.append(at)
            fall = series.fall(sound[-2 * RECORD :], first_free, threshold)
        elif (recovered := series.recovery(fall, at, threshold)) is not None:
            found[recovered:at] = [None] * (at - recovered)
            sound += range(fall.start if recovered - fall.start <= _BRIEF else recovered, at + 1)
            fall, first_free = None, at + 1
        if fall is None:
            continue
        del sound[bisect_left(sound, fall.start) :]
        summary = series.summary(range(fall.start, at + 1), fall.record)
        anomaly = Anomaly(
            column=label, topic="values", change="performance", summary=summary, sentence=summary
        )
        found[fall.start : at + 1] = [one or anomaly for one in found[fall.start : at + 1]]
        if batch.is_normal:
            series.take_as_normal(range(fall.start, at + 1))
            fall, sound, first_free = None, [], at + 1
    return found


@dataclass(frozen=True)
class _Record:
    """The usual shortfall with the variance of that figure, and how much batches vary about it."""

    bias: float
    uncertainty: float
    between: float


class _Fall(NamedTuple):
    start: int
    record: _Record


class _Shortfalls:
    """How much worse than expected each batch did. With no estimate, only the record is left."""

    def __init__(self, batches: Sequence[Labelled], metric: str, n_reference: int) -> None:
        self._metric, self._sign = metric, -1 if is_loss(metric) else 1
        self._values = np.array([one.value for one in batches])
        self._rows = np.array([one.n_rows for one in batches], dtype=float)
        known = [one.expected for one in batches if one.expected is not None]
        self._is_estimated, stand_in = bool(known), float(np.median(known)) if known else 0.0
        self._expected = np.array([stand_in if b.expected is None else b.expected for b in batches])
        self._gaps = self._sign * (self._expected - self._values)
        self._models = np.array([one.model * self._is_estimated for one in batches])
        self._point = 4 * float(np.median(self._values)) if is_loss(metric) else 1.0
        # A batch's own variance shows a wild row or a rare class, but is itself noisy.
        own = np.array([one.variance for one in batches])
        per_row = max(float(np.median(own * self._rows)), 1e-6 * self._point**2, 1e-300)
        self._variances = (own + per_row / self._rows) / 2
        self._per_row = per_row
        prior = (_BIAS * self._point) ** 2 + per_row / max(n_reference, 1)
        self._prior = 0.0, prior if known else math.inf

    def take_as_normal(self, stretch: range) -> None:
        self._prior = self._mean(stretch, 0.0)

    def fall(self, sound: Sequence[int], first: int, threshold: float) -> _Fall | None:
        """The stretch that ends with the last sound batch and stands out most, if any does."""
        n_latest = 1 + int(np.searchsorted(self._rows[sound[::-1]].cumsum(), _LATEST_ROWS))
        record = self._record(sound[:-n_latest][-RECORD:], self._models[sound[-1]])
        scores = {
            stretch.start: score
            for stretch in self._stretches(first, sound[-1])
            for excess, score in [self._excess(stretch, record)]
            if excess >= _LEAST_FALL * self._point and score >= threshold
            if not self._is_estimated or excess + record.bias >= _LEAST_FALL * self._point
        }
        return _Fall(max(scores, key=scores.__getitem__), record) if scores else None

    def recovery(self, fall: _Fall, last: int, threshold: float) -> int | None:
        """From which batch the metric is back, and plainly better than it was in the fall."""
        record, scores = fall.record, {}
        for stretch in self._stretches(fall.start + 1, last):
            before, noise_before = self._mean(range(fall.start, stretch.start), record.between)
            after, noise_after = self._mean(stretch, record.between)
            excess, score = self._excess(stretch, record)
            is_back = score < _CLEAR or excess < _LEAST_FALL * self._point
            if is_back and excess < (before - record.bias) / 2:
                scores[stretch.start] = (before - after) / math.sqrt(noise_before + noise_after)
        start = max(scores, key=scores.__getitem__, default=None)
        # A fall that was chance is never plainly left. It fades as more batches come.
        has_faded = self._excess(range(fall.start, last + 1), record)[1] < threshold / 2
        if start is not None and (scores[start] >= threshold or has_faded):
            return start
        return None

    def summary(self, stretch: range, record: _Record) -> str:
        rows = self._rows[stretch]
        value = float(np.average(self._values[stretch], weights=rows))
        expected = float(np.average(self._expected[stretch], weights=rows))
        if not self._is_estimated:
            expected -= self._sign * record.bias
        return (
            f"{metric_name(self._metric)} is {figure(value)}, where {figure(expected)} "
            f"{'was expected' if self._is_estimated else 'is usual'}, on "
            f"{counted(int(rows.sum()), 'labelled row')} of "
            f"{counted(len(rows), 'batch', 'batches')}"
        )

    def _stretches(self, first: int, last: int) -> list[range]:
        """Those that end at `last`. Over small batches they grow by a quarter at a time."""
        stretches, n_rows, enough = [], 0.0, _FEWEST_ROWS
        for start in range(last, first - 1, -1):
            n_rows += self._rows[start]
            if n_rows >= enough or (n_rows >= _FEWEST_ROWS and last - start < _POOLED_BATCHES):
                stretches.append(range(start, last + 1))
                enough = round(1.25 * n_rows)
            if n_rows >= _POOLED_ROWS and last + 1 - start >= _POOLED_BATCHES:
                break
        return stretches

    def _excess(self, stretch: range, record: _Record) -> tuple[float, float]:
        """Over the usual shortfall: in the metric's units, and in standard errors."""
        mean, noise = self._mean(stretch, (1 - _LASTING) * record.between)
        error = math.sqrt(noise + _LASTING * record.between + record.uncertainty)
        return mean - record.bias, (mean - record.bias) / error

    def _mean(self, chosen: Sequence[int], between: float) -> tuple[float, float]:
        """With its variance. The weights ignore a batch's own variance, which follows its value."""
        weights = 1 / (self._per_row / self._rows[chosen] + between)
        weights /= weights.sum()
        noise = weights**2 @ (self._variances[chosen] + between)
        return float(weights @ self._gaps[chosen]), float(noise)

    def _record(self, sound: Sequence[int], model: int) -> _Record:
        """A new model has a bias of its own, but batches vary as much as they did."""
        chosen, between = np.array(sound, dtype=np.intp), 0.0
        models = self._models[chosen]
        if (n_free := len(chosen) - len(set(models))) >= 2:
            errors = self._gaps[chosen]
            for one in set(models):
                errors[models == one] -= self._mean(list(chosen[models == one]), 0.0)[0]
            weights = self._rows[chosen] / self._rows[chosen].sum()
            noise = weights @ self._variances[chosen]
            # One stormy day must not blunt the test for months.
            most = _WILD * max(np.median(np.abs(errors)), 0.7 * math.sqrt(noise))
            spread = weights @ errors.clip(-most, most) ** 2 * len(chosen) / n_free
            # Less half its own standard error, or chance alone would often make it positive.
            between = max(spread - noise * (1 + math.sqrt(0.5 / n_free)), 0.0)
            between *= 1 + 4 / n_free  # as Student's t allows for a short record
        between = max(between, (_BETWEEN * self._point) ** 2)
        bias, uncertainty = self._prior
        own = list(chosen[models == model])
        if len(own) >= _FEWEST_OF_A_RECORD:
            mean, noise = self._mean(own, between)
            trust = 1 / (1 + noise / uncertainty)
            bias, uncertainty = bias + trust * (mean - bias), trust * noise
        return _Record(bias, uncertainty, between)
