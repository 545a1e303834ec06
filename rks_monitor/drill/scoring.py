"""What a fault does to a model's predictions, by scoring the same rows with it and without."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rks_monitor.errors import InputError
from rks_monitor.impact.models import Model, ModelError
from rks_monitor.impact.performance import labels_in, prediction_names
from rks_monitor.impact.scoring import Scorer
from rks_monitor.reference.baseline import Baseline
from rks_monitor.tables import names


class Rescorer:
    """Of some periods' rows. `scored` has them with the predictions that the monitor expects."""

    def __init__(self, model: Model, baseline: Baseline, frames: Sequence[pd.DataFrame]) -> None:
        settings, reference = baseline.settings, baseline.last_whole.frame
        self._model, self._private = model, baseline.schema.private
        self._outputs = prediction_names(reference, baseline.predictions)
        label = names.locate([settings.label or ""], frames[0].columns).values()
        self._others = [*self._outputs, *label]
        try:
            predictions = [self._predicted(frame) for frame in frames]
        except ModelError as error:
            raise InputError(f"The model cannot score the table's own rows: {error}.") from None
        labels = labels_in(pd.concat(frames), settings)
        self._scorer = Scorer.of(pd.concat(predictions), labels, settings.metric)
        self._before = [self._scorer.outputs(one) for one in predictions]
        self._least = self._scorer.material(np.concatenate(self._before), labels)
        self.scored = list(map(self._beside, frames, predictions))

    def after(
        self, number: int, rows: pd.DataFrame, column: str | None
    ) -> tuple[pd.DataFrame, float]:
        """A faulty copy of a period with its predictions, and the share of them that it alters.

        A row that is lost, or that the model fails on, has lost its prediction.
        """
        before = self._before[number]
        if len(rows) != len(before):
            return rows, max(1 - len(rows) / len(before), 0)
        if column in self._private:  # the model was never given its values
            return rows, np.nan
        try:
            predictions = self._predicted(rows)
        except ModelError:
            return rows, 1.0
        altered = self._scorer.altered(before, self._scorer.outputs(predictions), self._least)
        return self._beside(rows, predictions), float(altered.mean())

    def _predicted(self, rows: pd.DataFrame) -> pd.DataFrame:
        return self._model.predict(rows.drop(columns=self._others, errors="ignore"))

    def _beside(self, rows: pd.DataFrame, predictions: pd.DataFrame) -> pd.DataFrame:
        if predictions.shape[1] != len(self._outputs):
            return rows
        columns = predictions.set_axis(self._outputs, axis=1).set_axis(rows.index)
        return pd.concat([rows.drop(columns=self._outputs, errors="ignore"), columns], axis=1)
