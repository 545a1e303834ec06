"""An MLflow model as the `model` of a check. It is loaded only when an alarm calls it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from functools import cached_property
from importlib.util import find_spec
from typing import Any

from rks_mlflow.environment import environment
from rks_mlflow.sink import MlflowSink
from rks_monitor.errors import InputError

_URI = re.compile(r"models:/+[^/].*|runs:/+[^/]+/.+|(?!models:|runs:)[a-z][a-z0-9+-]+:/.+")
_TRACKING_URI, _RETRIES = "MLFLOW_TRACKING_URI", "MLFLOW_HTTP_REQUEST_MAX_RETRIES"


def is_uri(location: str) -> bool:
    return _URI.fullmatch(location) is not None


def tracking_uri_for(sinks: Iterable[object]) -> str | None:
    """Where a monitor's models are looked up: MLflow's own setting, or else its sink's."""
    own = (sink.tracking_uri for sink in sinks if isinstance(sink, MlflowSink))
    return os.environ.get(_TRACKING_URI) or next(own, None)


class LazyModel:
    """A function from a table to predictions. What can be refused without loading is, at once."""

    def __init__(self, location: str, tracking_uri: str | None = None) -> None:
        if not is_uri(location) and not os.path.isfile(os.path.join(location, "MLmodel")):
            raise InputError(
                f"There is no MLflow model at {location}. Give a URI such as "
                "models:/delay@champion, or the folder that holds the file MLmodel."
            )
        if find_spec("mlflow") is None:
            raise InputError("An MLflow model needs MLflow. Run: pip install mlflow")
        self._location, self._tracking_uri = location, tracking_uri

    def __call__(self, table: Any) -> Any:
        return self._model(table)

    @cached_property
    def _model(self) -> Any:
        import mlflow

        from rks_mlflow.predictor import Predictor
        from rks_mlflow.target import without_credentials

        # By default MLflow tries a server that is down for minutes, while the alarm waits.
        values = {_RETRIES: os.environ.get(_RETRIES, "1")}
        values |= {_TRACKING_URI: self._tracking_uri} if self._tracking_uri else {}
        try:
            with environment(values):
                return Predictor(mlflow.pyfunc.load_model(self._location))
        except Exception as error:  # its text goes into the report
            message = f"Cannot load {self._location}: {str(error).rstrip('.')}"
            raise InputError(without_credentials(message)) from None
