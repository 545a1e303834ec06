"""A batch's performance from its own predictions: estimated at once, and realised with labels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from rks_monitor.batches.batch import Batch
from rks_monitor.batches.rows import past_rows
from rks_monitor.errors import InputError, quoted
from rks_monitor.impact.estimates import Estimator, fit_estimator
from rks_monitor.impact.scoring import Scorer
from rks_monitor.impact.texts import Texts, as_texts, in_order
from rks_monitor.readers.predictions import NAME
from rks_monitor.reference.baseline import Baseline, Version
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables import names
from rks_monitor.tables.sampling import sample
from rks_monitor.tables.source import FrameSource

_CALIBRATING_ROWS = 100_000
_COMPLETE = 0.98  # of a batch's rows have a label


class Performance(NamedTuple):
    """`value` is realised on `n_labelled` rows, with a 95% interval from `low` to `high`."""

    metric: str | None = None
    estimated: float | None = None
    value: float | None = None
    low: float | None = None
    high: float | None = None
    n_labelled: int = 0


def prediction_names(frame: pd.DataFrame, given: Sequence[str] = ()) -> list[str]:
    """The columns that came as `predictions`, or else those that are named as such."""
    if given or NAME in frame:
        return [name for name in given or [NAME] if name in frame]
    return [name for name in frame if name.startswith(f"{NAME}_")]


def labels_in(frame: pd.DataFrame, settings: MonitorSettings) -> Texts | None:
    """None if the table has none."""
    found = names.locate([settings.label] if settings.label else [], list(frame.columns))
    labels = as_texts(frame[found[settings.label]]) if settings.label in found else None
    return None if labels is None or pd.isna(labels).all() else labels


class Tracker:
    """Scores batches as their reference's predictions are scored. It may raise `InputError`."""

    def __init__(self, baseline: Baseline) -> None:
        self._baseline, self._settings = baseline, baseline.settings

    def of_batch(self, batch: Batch) -> Performance | None:
        """None if the batch has no predictions."""
        predictions = self.predictions(batch.frame)
        if predictions is None:
            return None
        rows = sample(batch.source, self._settings.max_rows, self._settings, side="batch").frame
        realised = self.realised(rows, labels_in(rows, self._settings))
        if self._fitted is None or predictions.shape[1] != self._width:
            return realised
        scorer, estimator = self._fitted
        estimated = estimator.estimate(scorer.outputs(predictions), batch.rows.table)
        return realised._replace(metric=scorer.metric, estimated=estimated)

    def of_part(self, frame: pd.DataFrame, labels: Texts) -> float | None:
        """The estimate for just the labelled rows, where many have no label yet.

        The first labels may be those of the hard rows, or of one outcome.
        """
        predictions = self.predictions(frame)
        if pd.notna(labels).mean() >= _COMPLETE or predictions is None or self._fitted is None:
            return None
        (scorer, estimator), baseline = self._fitted, self._baseline
        truth = scorer.truth(labels)
        rows = np.flatnonzero(~np.isnan(truth))
        if predictions.shape[1] != self._width or not len(rows):
            return None
        table = past_rows(frame.take(rows), baseline.schema, baseline.settings).table
        return estimator.estimate(scorer.outputs(predictions)[rows], table, truth[rows])

    @property
    def n_reference(self) -> int:
        """About how many rows the estimates were learnt from."""
        return min(self._version.reference.n_rows, _CALIBRATING_ROWS)

    def predictions(self, frame: pd.DataFrame) -> pd.DataFrame | None:
        chosen = prediction_names(frame, self._baseline.predictions)
        return frame[chosen] if chosen and len(frame) else None

    def realised(self, frame: pd.DataFrame, labels: Texts | None) -> Performance:
        predictions = self.predictions(frame)
        n_labelled = 0 if labels is None else int(pd.notna(labels).sum())
        if predictions is None or labels is None or not n_labelled:
            return Performance(n_labelled=n_labelled)
        # With the reference's rows, so that every batch is taken for the same task and classes.
        known, known_labels = self._known
        if known is not None and known.shape[1] == predictions.shape[1]:
            pooled = pd.concat([known, predictions.set_axis(known.columns, axis=1)])
        else:
            pooled = predictions
        scorer = Scorer.of(pooled, np.concatenate([known_labels, labels]), self._settings.metric)
        truth, outputs = scorer.truth(labels), scorer.outputs(predictions)
        value = scorer.score(truth, outputs)
        low, high = (None, None) if value is None else scorer.interval(truth, outputs, value)
        n_scored = int((pd.notna(labels) & scorer.is_given(outputs)).sum())
        return Performance(scorer.metric, None, value, low, high, n_scored)

    def require_known_classes(self, labels: Texts) -> None:
        """Refuse labels in another coding than the reference's, which would all count as wrong."""
        predictions, known_labels = self._known
        if predictions is None or not len(known_labels):
            return
        known = Scorer.of(predictions, known_labels, self._settings.metric).classes
        if known and not set(known) & set(labels):
            raise InputError(
                f"The labels in {quoted([self._settings.label or ''])} are "
                f"{quoted(in_order(labels))}, but the reference's classes are {quoted(known)}. "
                "Write them as the reference does."
            )

    @property
    def _width(self) -> int:
        return 0 if self._known[0] is None else self._known[0].shape[1]

    @cached_property
    def _version(self) -> Version:
        """The latest that has labels. An accepted batch seldom does."""
        labelled = (
            v for v in self._baseline.in_use if labels_in(v.frame, self._settings) is not None
        )
        return next(labelled, self._baseline.latest)

    @cached_property
    def _known(self) -> tuple[pd.DataFrame | None, Texts]:
        labels = labels_in(self._version.frame, self._settings)
        if labels is None:
            labels = np.empty(0, object)
        return self.predictions(self._version.frame), labels

    @cached_property
    def _fitted(self) -> tuple[Scorer, Estimator] | None:
        (predictions, labels), version = self._known, self._version
        if predictions is None or not len(labels):
            return None
        scorer = Scorer.of(predictions, labels, self._settings.metric)
        inputs = [name for name in version.rows.table.columns if name not in predictions]
        table = version.rows.table.select(inputs) if inputs else version.rows.table
        if scorer.task == "probabilities" and len(labels) < version.reference.n_rows:
            predictions, labels = self._more_rows()
        estimator = fit_estimator(
            scorer,
            scorer.truth(labels),
            scorer.outputs(predictions),
            None if scorer.task == "probabilities" else table,
        )
        return None if estimator is None else (scorer, estimator)

    def _more_rows(self) -> tuple[pd.DataFrame, Texts]:
        """A calibration's error goes into every estimate, so it gets more than the usual sample."""
        version, settings = self._version, self._settings
        wanted = [*prediction_names(version.frame, self._baseline.predictions)]
        wanted += names.locate([settings.label or ""], list(version.frame.columns)).values()
        share, pieces = _CALIBRATING_ROWS / version.reference.n_rows, []
        for piece in version.reference.rows.frames():
            size = max(round(share * len(piece)), 1)
            source = FrameSource(piece[wanted], "the reference")
            pieces.append(sample(source, size, settings, side="reference").frame)
        frame = pd.concat(pieces, ignore_index=True)
        return frame[wanted[:-1]], as_texts(frame[wanted[-1]])
