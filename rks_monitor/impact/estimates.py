"""A model's performance on rows that have no labels yet, if what changed in them is real.

It assumes that a row's outcome depends on its values as it did in the reference.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rks_monitor.impact.autologging import unpatched
from rks_monitor.impact.scoring import Outputs, Scorer
from rks_monitor.stats import Floats
from rks_monitor.tables.encoding import Encoder
from rks_monitor.tables.typed import TypedTable

FEWEST_LABELS = 30
_TREES, _LEAVES = 40, 15
_SCALINGS = 200


class Estimator:
    """Fitted on the labelled reference, whose `truth` and `outputs` are all given.

    Probabilities are calibrated. Classes and numbers carry no confidence, so each row's loss is
    learnt from its values in `table`.
    """

    def __init__(
        self, scorer: Scorer, truth: Floats, outputs: Outputs, table: TypedTable | None
    ) -> None:
        self._scorer = scorer
        if scorer.task == "probabilities":
            self._calibrators = _calibrators(truth, outputs)
            return
        from sklearn.ensemble import HistGradientBoostingRegressor

        assert table is not None
        self._encoder = Encoder.fit(table)
        if scorer.task == "regression":
            losses = np.abs(truth - outputs) ** (2 if scorer.metric == "rmse" else 1)
        else:
            chosen, n_classes = scorer.positions(outputs), len(scorer.classes or ())
            losses = (chosen != truth).astype(float)
            mistakes = np.full((n_classes + 1, n_classes), 1e-6)  # the last row is of a new class
            np.add.at(mistakes, (chosen, truth.astype(np.intp)), losses)
            np.fill_diagonal(mistakes, 0)
            self._mistakes = mistakes / mistakes.sum(axis=1, keepdims=True).clip(1e-12)
        self._losses = HistGradientBoostingRegressor(
            max_iter=_TREES, max_leaf_nodes=_LEAVES, early_stopping=False, random_state=0
        )
        # On a busy machine OpenMP's threads wait for each other, and a second becomes a minute.
        with threadpool_limits(1, "openmp"):
            unpatched(self._losses.fit)(self._features(outputs, table), losses)

    def estimate(
        self, outputs: Outputs, table: TypedTable, truth: Floats | None = None
    ) -> float | None:
        """None if the batch lacks the predictions, or a column that the estimate rests on.

        With `truth`, it is for rows that have as many of each class as these.
        """
        scorer, given = self._scorer, np.flatnonzero(self._scorer.is_given(outputs))
        outputs, truth = outputs[given], None if truth is None else truth[given]
        if not len(given):
            return None
        if scorer.task == "probabilities":
            return self._expected(outputs, _with_classes_of(truth, self._calibrated(outputs)))
        if any(block.column not in table.columns for block in self._encoder.blocks):
            return None
        with threadpool_limits(1, "openmp"):
            features = self._features(outputs, table.take(given))
            losses = unpatched(self._losses.predict)(features).clip(0)
        if scorer.task == "regression":
            return float(losses.mean() ** (0.5 if scorer.metric == "rmse" else 1))
        chosen = scorer.positions(outputs)
        wrong = np.where(chosen < 0, 1, losses.clip(max=1))
        probabilities = self._mistakes[chosen] * wrong[:, None]
        probabilities[np.arange(len(chosen)), chosen] += 1 - wrong
        return self._expected(outputs, _with_classes_of(truth, probabilities))

    def _calibrated(self, outputs: Outputs) -> Floats:
        probabilities = np.column_stack(
            [unpatched(fit.predict)(outputs[:, at]) for at, fit in self._calibrators]
        )
        if outputs.shape[1] == 2:
            return np.hstack([1 - probabilities, probabilities])
        return (probabilities + 1e-9) / (probabilities + 1e-9).sum(axis=1, keepdims=True)

    def _expected(self, outputs: Outputs, probabilities: Floats) -> float | None:
        """Each row counts once for each class, with the chance that it has that class."""
        rows, classes = np.nonzero(probabilities > 1e-6)
        return self._scorer.score(
            classes.astype(float), outputs[rows], probabilities[rows, classes]
        )

    def _features(self, outputs: Outputs, table: TypedTable) -> Floats:
        own = self._scorer.positions(outputs) if self._scorer.task == "classes" else outputs
        return np.column_stack([self._encoder.transform(table), own])


def _with_classes_of(truth: Floats | None, probabilities: Floats) -> Floats:
    """Each row's chances, given that it is among rows that were picked by their class alone."""
    if truth is None:
        return probabilities
    counts = np.bincount(truth.astype(np.intp), minlength=probabilities.shape[1])
    chances = probabilities + 1e-6
    for _ in range(_SCALINGS):
        chances = chances * counts / chances.sum(axis=0).clip(1e-12)
        chances /= chances.sum(axis=1, keepdims=True)
    return chances


def _calibrators(truth: Floats, outputs: Outputs) -> list[tuple[int, Any]]:
    from sklearn.isotonic import IsotonicRegression

    return [
        (at, unpatched(IsotonicRegression(out_of_bounds="clip").fit)(outputs[:, at], truth == at))
        for at in (range(outputs.shape[1]) if outputs.shape[1] > 2 else [1])
    ]


def fit_estimator(
    scorer: Scorer, truth: Floats, outputs: Outputs, table: TypedTable | None
) -> Estimator | None:
    """On the rows that have a label and a prediction; None if they are too few."""
    rows = np.flatnonzero(~np.isnan(truth) & scorer.is_given(outputs))
    if len(rows) < FEWEST_LABELS:
        return None
    return Estimator(scorer, truth[rows], outputs[rows], table and table.take(rows))
