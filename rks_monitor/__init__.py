"""A data-drift monitor for ML pipelines, built on the Radon-Kolmogorov-Smirnov test."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rks_monitor.errors import DriftError, InputError, RKSError, StoreError

if TYPE_CHECKING:
    from rks_monitor.comparison.api import rks_test
    from rks_monitor.comparison.results import Comparison, Witness
    from rks_monitor.comparison.statistic import rks_statistic
    from rks_monitor.monitor import Monitor
    from rks_monitor.readers.query import Query
    from rks_monitor.report import Report, Sink

__all__ = [
    "Comparison",
    "DriftError",
    "InputError",
    "Monitor",
    "Query",
    "RKSError",
    "Report",
    "Sink",
    "StoreError",
    "Witness",
    "rks_statistic",
    "rks_test",
]

# Loaded on first use, so that parsing a DAG or printing --help loads neither pandas nor torch.
_HOMES = {
    "Comparison": "comparison.results",
    "Monitor": "monitor",
    "Query": "readers.query",
    "Report": "report",
    "Sink": "report",
    "Witness": "comparison.results",
    "rks_statistic": "comparison.statistic",
    "rks_test": "comparison.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
