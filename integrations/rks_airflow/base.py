"""What the operators share: finding the monitor and the table. Nothing here runs at parse time."""

from __future__ import annotations

import os
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airflow.sdk import BaseOperator, Context, ObjectStoragePath

if TYPE_CHECKING:
    from rks_monitor import Monitor


def run_time(context: Context) -> datetime:
    """The run's logical date. Manual and asset-triggered runs may have none."""
    moment = context.get("logical_date") or context["dag_run"].run_after
    return datetime.fromtimestamp(moment.timestamp(), UTC)


class MonitorOperator(BaseOperator):
    """Base of the operators. Its parameters are described under `RKSDriftOperator`."""

    template_fields: Sequence[str] = (
        *("config", "store", "window", "sql", "parameters", "conn_id", "store_conn_id"),
    )
    template_ext: Sequence[str] = (".sql",)
    template_fields_renderers = {"sql": "sql", "parameters": "json"}  # noqa: RUF012
    ui_color = "#d7ebf5"

    def __init__(
        self,
        *,
        config: str | os.PathLike[str],
        store: str | os.PathLike[str] | None = None,
        window: str | None = None,
        sql: str | None = None,
        parameters: Any = None,
        conn_id: str | None = None,
        store_conn_id: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.config = config
        self.store = store
        self.window = window
        self.sql = sql
        self.parameters = parameters
        self.conn_id = conn_id
        self.store_conn_id = store_conn_id

    def render_template(self, content: Any, context: Context, *args: Any, **kwargs: Any) -> Any:
        """Render as Airflow does, with `ds` and its kin defined on every kind of run."""
        if isinstance(content, Path):
            content = str(content)
        return super().render_template(content, self._dated(context), *args, **kwargs)

    @staticmethod
    def _dated(context: Context) -> Context:
        if "ds" in context or "dag_run" not in context:
            return context
        moment = run_time(context)
        return {
            **context,
            "ds": f"{moment:%Y-%m-%d}",
            "ds_nodash": f"{moment:%Y%m%d}",
            "ts": moment.isoformat(),
            "ts_nodash": f"{moment:%Y%m%dT%H%M%S}",
        }

    def _require_one_source(self, name: str, table: Any) -> None:
        if (table is None) == (self.sql is None):
            raise ValueError(f"Task {self.task_id!r} needs either {name} or sql, and not both.")
        if self.sql is not None and self.conn_id is None:
            raise ValueError(f"Task {self.task_id!r} needs conn_id, the database to run sql on.")

    def _monitor(self) -> Monitor:
        from rks_airflow import connections
        from rks_monitor import InputError, Monitor
        from rks_monitor.config import load_config

        config = self._located(self.config)
        store = self._located(self.store) if self.store else load_config(config).store
        if store is None:
            raise InputError(
                f"{config} names no store, and a task keeps nothing in memory. Add one."
            )
        conn_id = self.store_conn_id or getattr(self.store, "conn_id", None)
        options = conn_id and connections.storage_options(store, conn_id)
        overrides = {"storage_options": options} if options else {}
        return Monitor.from_yaml(config, store=store, **overrides)

    def _table(self, table: Any, monitor: Monitor) -> Any:
        from rks_airflow import connections
        from rks_monitor.readers.opening import open_table

        conn_id = self.conn_id or getattr(table, "conn_id", None)
        if self.sql is not None:
            return connections.query(str(conn_id), self.sql, self.parameters)
        if not isinstance(table, str | os.PathLike | ObjectStoragePath):
            return table
        url = self._located(table)
        options = connections.storage_options(url, conn_id) if conn_id else None
        return open_table(url, monitor.settings, label=url, storage_options=options)

    def _located(self, path: Any) -> str:
        """A relative path starts at the DAG's file, unless only the working directory has it."""
        if isinstance(path, ObjectStoragePath):
            return f"{path.protocol}://{path.path}" if path.protocol else path.path
        text = os.path.expanduser(path)
        if "://" in text or not text:
            return text
        beside = os.path.join(self.dag.folder, text)
        return (
            os.path.abspath(text) if os.path.exists(text) and not os.path.exists(beside) else beside
        )
