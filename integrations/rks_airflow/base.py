"""What the operators share: turning their arguments into a job. Nothing here runs at parse time."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airflow.providers.common.compat.sdk import BaseOperator, ObjectStoragePath

from rks_airflow import hooks
from rks_airflow.dag_bundles import replaced_folder
from rks_airflow.dag_runs import with_dates
from rks_airflow.interpreter import Interpreter
from rks_airflow.jobs import Job
from rks_airflow.services import Notifier, TaskServices
from rks_monitor.errors import InputError

if TYPE_CHECKING:
    from airflow.sdk import Context

# An ObjectStoragePath that a template made into text. In other schemes, "@" follows a real name.
_WITH_CONN_ID = re.compile(r"^(?P<scheme>(?:s3[an]?|gc?s)://)(?P<conn_id>[^/@:]+)@")
_TEXT_FIELDS = (
    *("batch", "reference", "labels", "at", "window", "config", "store"),
    *("conn_id", "store_conn_id", "mlflow_conn_id", "webhook_conn_id"),
)


class MonitorOperator(BaseOperator):
    """Base of the operators. Its parameters are described under `RKSDriftOperator`."""

    template_fields: Sequence[str] = (
        *("config", "store", "window", "sql", "parameters", "conn_id", "store_conn_id", "python"),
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
        python: str | os.PathLike[str] | None = None,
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
        self.python = python
        self._interpreter: Interpreter | None = None

    def render_template(self, content: Any, context: Context, *args: Any, **kwargs: Any) -> Any:
        """Render as Airflow does, with `batch_time`, and with `ds` on every kind of run."""
        if isinstance(content, Path) and not isinstance(content, ObjectStoragePath):
            content = str(content)
        return super().render_template(content, with_dates(context), *args, **kwargs)

    def on_kill(self) -> None:
        if self._interpreter is not None:
            self._interpreter.kill()

    def _restore_text(self) -> None:
        """`render_template_as_native_obj` makes a number of "20240601"."""
        for name in _TEXT_FIELDS:
            if type(value := getattr(self, name, None)) is int:
                setattr(self, name, str(value))

    def _require_one_source(self, name: str, table: Any) -> None:
        if (table is None) == (self.sql is None):
            raise ValueError(f"Task {self.task_id!r} needs either {name} or sql, and not both.")
        if self.sql is not None and self.conn_id is None:
            raise ValueError(f"Task {self.task_id!r} needs conn_id, the database to run sql on.")

    def _job(self, context: Context, field: str) -> Job:
        """`field` names the argument that holds the table."""
        self._restore_text()
        conn_id, table = self.conn_id, getattr(self, field)
        if self.sql is not None:
            table = hooks.query(str(conn_id), self.sql, self.parameters)
        elif isinstance(table, str | os.PathLike | ObjectStoragePath):
            conn_id = conn_id or _conn_id_of(table)
            table = self._located(table)
        return Job(
            config=self._located(self.config),
            store=self._located(self.store) if self.store else None,
            store_conn_id=self.store_conn_id or _conn_id_of(self.store),
            table=table,
            conn_id=conn_id,
            window=str(self.window) if self.window else None,
            replaced_folder=replaced_folder(context),
        )

    def _carry_out(
        self, job: Job, context: Context, notifiers: Sequence[Notifier] = ()
    ) -> dict[str, Any]:
        services = TaskServices(context, notifiers, plain=bool(self.python))
        if self.python:
            python = os.path.expanduser(self.python)
            self._interpreter = Interpreter(
                python, services, lambda line: self.log.info("%s", line)
            )
            try:
                return self._interpreter.carry_out(job)
            finally:
                self._interpreter = None
        try:
            from rks_airflow.work import carry_out

            if job.run is not None:
                import_module("torch")  # a check would load it only after reading its batch
        except ModuleNotFoundError as error:
            raise InputError(
                f"This worker lacks {error.name}, which a check needs. Install rks-monitor with "
                f"its dependencies, or set `python` of task {self.task_id!r} to an interpreter "
                "that has them."
            ) from None
        return carry_out(job, services)

    def _push(self, context: Context, summary: dict[str, Any]) -> None:
        """Keep the summary in XCom when `execute` will raise, and so return nothing."""
        if self.do_xcom_push:
            context["ti"].xcom_push(key="return_value", value=summary)

    def _located(self, path: Any) -> str:
        """A relative path starts at the DAG's file, unless only the working directory has it."""
        if isinstance(path, ObjectStoragePath):
            return f"{path.protocol}://{path.path}" if path.protocol else path.path
        text = os.path.expanduser(path)
        if "://" in text or not text:
            return _WITH_CONN_ID.sub(r"\g<scheme>", text)
        beside = os.path.join(self.dag.folder, text)
        return (
            os.path.abspath(text) if os.path.exists(text) and not os.path.exists(beside) else beside
        )


def _conn_id_of(path: Any) -> str | None:
    """An ObjectStoragePath's connection, which only later versions offer as an attribute."""
    if isinstance(path, ObjectStoragePath):
        return path.serialize()["conn_id"]
    found = _WITH_CONN_ID.match(path) if isinstance(path, str) else None
    return found["conn_id"] if found else None
