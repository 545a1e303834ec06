"""Log drift reports to MLflow, and keep a model's reference beside the model."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rks_mlflow.model import MonitoredModel
    from rks_mlflow.reference import load_monitor, log_reference
    from rks_mlflow.sink import MlflowSink

__all__ = ["MlflowSink", "MonitoredModel", "load_monitor", "log_reference"]

# Loaded on first use: MLflow takes seconds to import, and reading a monitor's history needs none.
_HOMES = {
    "MlflowSink": "sink",
    "MonitoredModel": "model",
    "load_monitor": "reference",
    "log_reference": "reference",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
