"""Airflow's notifiers as sinks, so that the monitor's outbox makes each fire once."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from rks_monitor.delivery.summary import summarise

if TYPE_CHECKING:
    from airflow.sdk import Context

    from rks_monitor import Report


class NotifierSink:
    """Calls a notifier with the task's context and, under `rks`, the report's summary."""

    def __init__(self, notifier: Callable[[Any], None], context: Context, position: int) -> None:
        self.name = f"airflow:{context['ti'].dag_id}.{context['ti'].task_id}:{position}"
        self._notifier = notifier
        self._context = context

    def send(self, report: Report) -> None:
        if report.notify:
            # A notifier renders its templates in place, and may have several reports to send.
            copy.copy(self._notifier)({**self._context, "rks": summarise(report)})
