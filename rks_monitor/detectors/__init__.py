"""Each detector is a module whose `detect` turns a `Case` into anomalies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from importlib import import_module

from rks_monitor.detectors.base import Anomaly, Case

# Their anomalies are listed in this order.
_MODULES = (
    "schema",
    "rules",
    "freshness",
    "volume",
    "repeats",
    "other_dates",
    "two_sample",
    "history",
)

DETECTORS: dict[str, Callable[[Case], Iterator[Anomaly]]] = {
    name: import_module(f"{__name__}.{name}").detect for name in _MODULES
}
