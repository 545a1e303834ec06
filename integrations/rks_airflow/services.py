"""What a job needs of Airflow while it runs: connections and notifiers."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from airflow.providers.common.compat.sdk import BaseNotifier

from rks_airflow import connections
from rks_airflow.dag_runs import with_dates

if TYPE_CHECKING:
    from airflow.sdk import Context

Notifier = Callable[[Any], None]


class TaskServices:
    """The `Services` of one task. With `plain`, its answers are for another interpreter."""

    def __init__(self, context: Context, notifiers: Sequence[Notifier], *, plain: bool) -> None:
        self._context = context
        self._notifiers = notifiers
        self._plain = plain

    def storage_options(self, url: str, conn_id: str) -> dict[str, Any]:
        if self._plain:
            return connections.plain_storage_options(url, conn_id)
        return connections.storage_options(url, conn_id)

    def notify(self, position: int, summary: dict[str, Any]) -> None:
        """Call a notifier with the task's context and, under `rks`, the report's summary."""
        context: Any = with_dates(self._context)
        context["rks"] = summary
        # A notifier renders its templates in place, and may have several reports to send.
        notifier = copy.copy(self._notifiers[position])
        if type(notifier).__call__ is not BaseNotifier.__call__:
            notifier(context)
            return
        # The steps of that `__call__`, which in Airflow 2.11 and 3.0 hides a failure.
        assert isinstance(notifier, BaseNotifier)
        context.update({name: getattr(notifier, name) for name in notifier.template_fields})
        notifier.render_template_fields(context)
        notifier.notify(context)
