"""What kind of thing a model predicts, and how its predictions are scored against labels."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rks_monitor.errors import InputError
from rks_monitor.impact.autologging import unpatched
from rks_monitor.impact.class_order import classes_of
from rks_monitor.impact.texts import Texts, as_numbers, as_texts, in_order
from rks_monitor.stats import Z_95, Floats, Mask

Task = Literal["classes", "probabilities", "regression"]
# By task: (n,) texts; (n, K) probabilities of each class; or (n,) numbers.
Outputs = NDArray[Any]

OF_PROBABILITIES = ("roc_auc", "log_loss")
_OF_CLASSES = ("accuracy", "balanced_accuracy", "f1", "precision", "recall")
_METRICS: dict[Task, tuple[str, ...]] = {  # the first is the default
    "classes": _OF_CLASSES,
    "probabilities": (*OF_PROBABILITIES, *_OF_CLASSES),
    "regression": ("mae", "rmse"),
}
_LOSSES = {"log_loss": "log_loss", "mae": "mean_absolute_error", "rmse": "root_mean_squared_error"}
_MOST_CLASSES = 20  # more distinct numbers than this are quantities, unless `metric` says otherwise
_MATERIAL = 0.2  # of the standard deviation of the predictions
_RESAMPLES = 40


@dataclass(frozen=True)
class Scorer:
    """`classes` are in the order of the probabilities, or None if the labels do not show it.

    Predictions that are not `graded` may be classes in another form: one-hot, or many codes.
    """

    task: Task
    metric: str
    classes: tuple[str, ...] | None
    graded: bool

    @classmethod
    def of(cls, predictions: pd.DataFrame, labels: Texts | None, metric: str | None) -> Scorer:
        labels = np.empty(0, object) if labels is None else labels
        task = _task(predictions, in_order(labels), metric)
        if metric is not None and metric not in _METRICS[task]:
            needs = "Give probabilities to use it. " if metric in OF_PROBABILITIES else ""
            raise InputError(
                f"`metric` is {metric!r}, which does not fit predictions that are {task}. "
                f"{needs}Choose from: {', '.join(_METRICS[task])}."
            )
        graded = task != "classes" and (
            metric in _METRICS["regression"] or _has_fractions(_numbers(predictions))
        )
        return cls(task, metric or _METRICS[task][0], _classes(task, predictions, labels), graded)

    def outputs(self, predictions: pd.DataFrame) -> Outputs:
        if self.task == "classes":
            return as_texts(predictions.iloc[:, 0])
        if self.task == "regression":
            return _numbers(predictions)[:, 0]
        return _probabilities(predictions)

    def truth(self, labels: Texts) -> Floats:
        """Each label as a number, or as its class's position. NaN where it is not usable."""
        if self.task == "regression":
            return as_numbers(labels)
        positions = self.positions(labels)
        return np.where(positions >= 0, positions, np.nan)

    def positions(self, texts: Texts) -> NDArray[np.intp]:
        """Among the classes; -1 for any other."""
        return pd.Index(self.classes or (), dtype=object).get_indexer(texts)

    def is_given(self, outputs: Outputs) -> Mask:
        return ~pd.isna(outputs.reshape(len(outputs), -1)).any(axis=1)

    def material(self, outputs: Outputs, labels: Texts | None) -> Any:
        """How far one of these predictions must move to count as altered."""
        if self.task == "classes":
            return 0
        least = _MATERIAL * np.nanstd(outputs, axis=0)
        if self.task == "regression" and labels is not None:
            # A precise model is spoilt by less.
            errors = np.abs(self.truth(labels) - outputs)
            least = min(least, np.nanmean(errors)) if np.isfinite(errors).any() else least
        return least

    def altered(self, before: Outputs, after: Outputs, least: Any) -> Mask:
        if self.task == "classes":
            return before != after
        moved = np.abs(after - before) > least + 1e-6 * np.abs(before)
        altered = moved.reshape(len(after), -1).any(axis=1)
        if self.task == "probabilities":
            altered |= before.argmax(axis=1) != after.argmax(axis=1)
        return altered | (self.is_given(before) != self.is_given(after))

    def score(self, truth: Floats, outputs: Outputs, weights: Floats | None = None) -> float | None:
        """Of the rows that have both. None if the metric is not defined on them."""
        used = ~np.isnan(truth) & self.is_given(outputs)
        if not used.any():
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                weights = None if weights is None else weights[used]
                value = float(self._score(truth[used], outputs[used], weights))
            except ValueError:  # a class that no row has
                return None
        return value if np.isfinite(value) else None

    def interval(self, truth: Floats, outputs: Outputs, value: float) -> tuple[float, float]:
        """At 95%, for independent rows: Wilson's for accuracy, and else from a bootstrap."""
        n = int((~np.isnan(truth) & self.is_given(outputs)).sum())
        if self.metric == "accuracy":
            from scipy.stats import binomtest

            low, high = binomtest(round(value * n), n).proportion_ci(method="wilson")
        else:
            rng = np.random.default_rng(0)
            draws = (rng.exponential(size=len(truth)) for _ in range(_RESAMPLES))
            scores = [self.score(truth, outputs, weights) for weights in draws]
            margin = Z_95 * np.std([value if one is None else one for one in scores], ddof=1)
            low, high = value - margin, value + margin
        top = np.inf if is_loss(self.metric) else 1
        return float(np.clip(low, 0, value)), float(np.clip(high, value, top))

    def _score(self, truth: Floats, outputs: Outputs, weights: Floats | None) -> Any:
        score = _function_of(self.metric)
        if self.task == "regression":
            return score(truth, outputs, sample_weight=weights)
        actual, n_classes = truth.astype(np.intp), len(self.classes or ())
        if self.metric == "roc_auc":  # of each class against the rest, averaged
            areas = [
                score(actual == one, outputs[:, one], sample_weight=weights)
                for one in (range(n_classes) if n_classes > 2 else [1])
            ]
            return np.mean(areas)
        if self.metric == "log_loss":
            return score(actual, outputs, sample_weight=weights, labels=range(n_classes))
        chosen = self.positions(outputs) if self.task == "classes" else outputs.argmax(axis=1)
        if self.metric in ("accuracy", "balanced_accuracy"):
            return score(actual, chosen, sample_weight=weights)
        classes = self.classes or ()
        # The later of two classes is the positive one.
        of = [classes.index(in_order(classes)[1])] if n_classes == 2 else None
        return score(actual, chosen, sample_weight=weights, labels=of, average="macro")


def is_loss(metric: str) -> bool:
    return metric in _LOSSES


def _function_of(metric: str) -> Callable[..., Any]:
    from sklearn import metrics

    return unpatched(getattr(metrics, _LOSSES.get(metric, f"{metric}_score")))


def _task(predictions: pd.DataFrame, labels: list[str], metric: str | None) -> Task:
    """`labels` are the distinct ones."""
    if predictions.shape[1] > 1:
        totals = predictions.apply(pd.to_numeric, errors="coerce").sum(axis=1, skipna=False)
        if not totals.notna().any() or not np.allclose(totals.dropna(), 1, atol=0.02):
            raise InputError(
                f"The predictions have {predictions.shape[1]:,} columns that are not the "
                "probabilities of classes. Give one output, or probabilities that sum to 1."
            )
        return "probabilities"
    values = pd.to_numeric(predictions.iloc[:, 0].dropna().astype(object), errors="coerce")
    numbers = values.to_numpy(dtype=float)
    if np.isnan(numbers).any():
        return "classes"
    if metric in _METRICS["regression"]:
        return "regression"
    if ((numbers >= 0) & (numbers <= 1)).all() and len(labels) <= 2:
        return "probabilities" if _has_fractions(numbers) else "classes"
    are_few = max(len(np.unique(numbers)), len(labels)) <= _MOST_CLASSES
    are_codes = (numbers % 1 == 0).all() and (are_few or metric in _OF_CLASSES)
    return "classes" if are_codes else "regression"


def _classes(task: Task, predictions: pd.DataFrame, labels: Texts) -> tuple[str, ...] | None:
    if task == "regression":
        return None
    if task == "classes":
        seen = in_order([*labels, *as_texts(predictions.iloc[:, 0])])
        return ("0", "1") if set(seen) <= {"0", "1"} else tuple(seen)
    return classes_of([*map(str, predictions)], _probabilities(predictions), labels)


def _numbers(predictions: pd.DataFrame) -> Floats:
    numbers = predictions.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _probabilities(predictions: pd.DataFrame) -> Floats:
    numbers = _numbers(predictions)
    return np.hstack([1 - numbers, numbers]) if numbers.shape[1] == 1 else numbers


def _has_fractions(numbers: Floats) -> bool:
    return bool((numbers % 1 > 0).any())
