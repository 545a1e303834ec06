"""How each monitor stands, as Prometheus gauges."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.metrics_core import GaugeMetricFamily
from prometheus_client.registry import Collector

from rks_monitor.checks.overview import Standing
from rks_monitor.render import printable

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def _seconds(time: str | None) -> float | None:
    return None if time is None else datetime.fromisoformat(time).timestamp()


def _last(monitor: Standing, name: str) -> Any:
    return (monitor.last_batch or {}).get(name)


# A gauge whose value is None has no sample for that monitor.
_GAUGES: dict[str, tuple[str, Callable[[Standing], float | None]]] = {
    "damaged": ("1 if the monitor cannot be read.", lambda one: one.problem is not None),
    "last_check_timestamp_seconds": (
        "When the latest batch was checked.",
        lambda one: _seconds(_last(one, "checked_at")),
    ),
    "last_batch_timestamp_seconds": (
        "The time of the latest batch.",
        lambda one: _seconds(_last(one, "at")),
    ),
    "last_batch_alarm": ("1 if the latest batch alarmed.", lambda one: _last(one, "alarm")),
    "last_batch_rows": ("The rows in the latest batch.", lambda one: _last(one, "n_batch")),
    "due_timestamp_seconds": ("When the next batch is due.", lambda one: _seconds(one.due)),
    "overdue": (
        "1 if the next batch is late by over half the time between two.",
        lambda one: None if one.problem else one.overdue_seconds > 0,
    ),
    "open_incidents": (
        "How many incidents are open.",
        lambda one: None if one.problem else len(one.incidents),
    ),
}
_INCIDENT_LABELS = ("window", "column", "change")


def exposition(monitors: Sequence[Standing]) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Standings(monitors))
    return generate_latest(registry)


class _Standings(Collector):
    def __init__(self, monitors: Sequence[Standing]) -> None:
        self._monitors = monitors

    def collect(self) -> Iterator[GaugeMetricFamily]:
        # A copied folder has its original's name, and Prometheus drops a repeated series.
        labels = ["monitor", "folder"]
        for name, (meaning, value_of) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"rks_monitor_{name}", meaning, labels=labels)
            for one in self._monitors:
                if (value := value_of(one)) is not None:
                    gauge.add_metric([printable(one.name), one.folder], float(value))
            yield gauge
        meaning = "The open incidents of one column and kind. No column means the whole table."
        labels += _INCIDENT_LABELS
        gauge = GaugeMetricFamily("rks_monitor_incident", meaning, labels=labels)
        counts = Counter(
            (printable(one.name), one.folder, *(printable(it[k] or "") for k in _INCIDENT_LABELS))
            for one in self._monitors
            for it in one.incidents
        )
        for values, count in counts.items():
            gauge.add_metric(values, count)
        yield gauge
