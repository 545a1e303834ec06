"""A pyfunc model that checks what it scores."""

from __future__ import annotations

from functools import partial
from typing import Any

import mlflow
from mlflow.exceptions import MlflowException
from mlflow.models import Model, ModelSignature
from mlflow.pyfunc import PythonModel, PythonModelContext

from rks_mlflow.predictor import Predictor
from rks_mlflow.reference import load_monitor, no_model
from rks_monitor import Monitor, Report
from rks_monitor.impact.autologging import is_being_logged
from rks_monitor.watch import OnAlarm, OnError, Watcher, callers, check_options, guarded, replayer


class MonitoredModel(PythonModel):
    """Score with a model that carries its reference, and check each input and prediction.

    Parameters
    ----------
    model_uri : str
        A model given to `log_reference`. When this wrapper is logged with
        ``artifacts={"model": uri}``, that copy is used and serving needs no registry.
    on_alarm, min_rows, on_error, impact
        Those of `Monitor.watch`.
    **options
        Those of `load_monitor`, such as `store` and `sinks`.
    """

    _skip_type_hint_validation = True  # the inner model enforces its own signature
    _impact = False  # here too, for a model that an earlier version saved

    def __init__(
        self,
        model_uri: str,
        *,
        on_alarm: OnAlarm = "warn",
        min_rows: int = 200,
        on_error: OnError = "log",
        impact: bool = False,
        **options: Any,
    ) -> None:
        check_options(on_alarm, min_rows, on_error, impact)
        self._impact = impact
        self._uri = model_uri
        self._on_alarm = on_alarm
        self._min_rows = min_rows
        self._on_error = on_error
        self._options = options
        self._model: Any = None
        self._watcher: Watcher | None = None

    def load_context(self, context: PythonModelContext | None) -> None:
        uri = (context and context.artifacts and context.artifacts.get("model")) or self._uri
        # One download serves both, so an alias that moves cannot part a model from its reference.
        try:
            self._folder = mlflow.artifacts.download_artifacts(uri)
        except (MlflowException, OSError) as error:
            raise no_model(uri, error) from None
        self._model = mlflow.pyfunc.load_model(self._folder)
        self._watcher = None
        if not is_being_logged(callers()):
            guarded(self._on_error, self._watching)

    # No annotations, because MLflow would take them for the model's signature.
    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        if self._model is None:
            self.load_context(context)
        watcher = None if is_being_logged(callers()) else guarded(self._on_error, self._watching)
        if watcher is None:
            return self._model.predict(model_input, params=params)
        model_input, rows = watcher.before(model_input)
        predictions = self._model.predict(model_input, params=params)
        replay = None
        if self._impact:
            replay = replayer(partial(Predictor(self._model), params=params), model_input, rows)
        watcher.observe(rows, predictions, replay)
        return predictions

    @property
    def signature(self) -> ModelSignature | None:
        """The inner model's signature, to pass to ``log_model``. Unity Catalog requires one."""
        try:
            return Model.load(self._uri).signature
        except (MlflowException, OSError) as error:
            raise no_model(self._uri, error) from None

    @property
    def monitor(self) -> Monitor:
        """For `history` and `report`."""
        return self._watching().monitor

    def flush(self) -> Report | None:
        """Check the rows gathered so far, however few."""
        return self._watching().flush()

    def _watching(self) -> Watcher:
        if self._model is None:
            self.load_context(None)
        if self._watcher is None:
            monitor = load_monitor(self._folder, **self._options)
            self._watcher = Watcher(
                monitor, self._on_alarm, min_rows=self._min_rows, on_error=self._on_error
            )
        return self._watcher

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_model": None, "_folder": None, "_watcher": None}
