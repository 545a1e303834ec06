"""A loaded pyfunc model as the `model` of a check."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from mlflow.pyfunc import PyFuncModel

from rks_mlflow.signatures import ModelInputs
from rks_monitor.impact.models import CHOSEN_CLASS


class Predictor:
    """A classifier gives its probabilities too, since its classes may hide any amount of harm."""

    def __init__(self, model: PyFuncModel) -> None:
        self._model, self._estimator = model, _estimator_of(model)
        self._inputs = ModelInputs(model.metadata.get_input_schema(), self._estimator)

    def __call__(self, table: Any, params: dict[str, Any] | None = None) -> Any:
        if isinstance(table, pd.DataFrame):
            table = self._inputs.of(table)
        if not _has_probabilities(self._estimator):
            return self._model.predict(table, params=params)
        metadata = self._model.metadata
        twin = PyFuncModel(metadata, self._estimator, predict_fn="predict_proba")
        outputs = pd.DataFrame(np.asarray(twin.predict(table)), columns=self._estimator.classes_)
        if metadata.flavors["python_function"].get("predict_fn", "predict") == "predict":
            classes: Any = np.asarray(self._model.predict(table, params=params))
            if classes.size == len(outputs):
                outputs[CHOSEN_CLASS] = classes.ravel()
        return outputs


def _estimator_of(model: PyFuncModel) -> Any:
    try:
        return model.get_raw_model()
    except NotImplementedError:
        return None


def _has_probabilities(estimator: Any) -> bool:
    classes: Any = getattr(estimator, "classes_", ())
    is_one_output = len(classes) > 1 and np.ndim(classes[0]) == 0
    return is_one_output and hasattr(estimator, "predict_proba")
