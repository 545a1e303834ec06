"""The MLflow connection type, and the rows that a database's hook gives."""

from __future__ import annotations

import re
from collections.abc import Generator
from contextlib import closing
from functools import cached_property
from typing import Any

from airflow.providers.common.compat.sdk import BaseHook

from rks_airflow.connections import web_url
from rks_monitor.errors import InputError
from rks_monitor.readers.query import QUOTED

__all__ = ["MlflowHook"]

_PERCENT = re.compile(rf"{QUOTED}|%%|(?P<placeholder>%(\(\w+\))?s)|%", re.DOTALL)
_PLAIN_SELECT = re.compile(r"(?is)(?!.*(;|\b(insert|update|delete|merge|into)\b))(select|with)\b.*")


class MlflowHook(BaseHook):
    """Where a connection says MLflow is, and how to sign in. It does not import MLflow.

    Connections of the types ``http``, ``databricks`` and ``sqlite`` are understood too.
    """

    conn_name_attr = "mlflow_conn_id"
    default_conn_name = "mlflow_default"
    conn_type = "mlflow"
    hook_name = "MLflow"

    def __init__(self, mlflow_conn_id: str = default_conn_name, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.mlflow_conn_id = mlflow_conn_id

    @classmethod
    def get_ui_field_behaviour(cls) -> dict[str, Any]:
        """The labels of Airflow's connection form."""
        return {
            "hidden_fields": ["extra"],
            "relabeling": {
                "host": "Tracking URI",
                "schema": "Path",
                "password": "Password or token",
            },
            "placeholders": {"host": "https://mlflow.example.com, databricks, or an ARN"},
        }

    @cached_property
    def _connection(self) -> Any:
        return self.get_connection(self.mlflow_conn_id)

    def tracking_uri(self) -> str:
        """The URI to give MLflow's client."""
        connection = self._connection
        host = (connection.host or "").strip()
        if connection.conn_type == "databricks":
            return "databricks"
        if connection.conn_type == "sqlite" and "://" not in host and (host or connection.schema):
            return f"sqlite:///{host or connection.schema}"
        if host == "databricks" or host.startswith(("arn:", "file:", "sqlite:", "/")):
            return host
        if not host:
            raise InputError(
                f"Connection {self.mlflow_conn_id!r} has no host. Put MLflow's tracking URI there."
            )
        return web_url(connection, "azureml" if connection.conn_type == "azureml" else "http")

    def environment(self) -> dict[str, str | None]:
        """The variables from which MLflow's client takes credentials. None means unset."""
        connection = self._connection
        login, password = connection.login or None, connection.password or None
        if self.tracking_uri() == "databricks":
            return self._databricks_environment(login, password)
        return {
            "MLFLOW_TRACKING_USERNAME": login,
            "MLFLOW_TRACKING_PASSWORD": password if login else None,
            "MLFLOW_TRACKING_TOKEN": None if login else password,
        }

    def _databricks_environment(
        self, login: str | None, password: str | None
    ) -> dict[str, str | None]:
        """What the connection leaves out is left to the worker's own Databricks settings."""
        connection = self._connection
        extra = connection.extra_dejson
        environment: dict[str, str | None] = {}
        if connection.conn_type == "databricks" and connection.host:
            environment["DATABRICKS_HOST"] = web_url(connection, "https")
        if extra.get("service_principal_oauth"):
            environment |= {"DATABRICKS_CLIENT_ID": login, "DATABRICKS_CLIENT_SECRET": password}
        elif token := password or extra.get("token"):
            environment["DATABRICKS_TOKEN"] = token
        return environment


def query(conn_id: str, sql: str, parameters: Any) -> Any:
    """The rows of a query as a table, with its parameters bound by the database's driver.

    A hook's own `get_df` makes floats of long integers, and BigQuery's drops the parameters.
    """
    hook = BaseHook.get_hook(conn_id)
    if not hasattr(hook, "get_df"):
        raise InputError(f"Connection {conn_id!r} is not to a SQL database, so it cannot run sql.")
    try:
        from rks_monitor.readers import cursors
        from rks_monitor.tables.arrow import to_arrow
    except ImportError as error:
        raise InputError(
            f"For `sql`, the worker needs pandas and pyarrow ({error}). Install them."
        ) from None
    is_bigquery = getattr(hook, "conn_type", None) == "gcpbigquery"
    if is_bigquery and not parameters:
        return hook.get_df(sql)  # in the connection's dialect, and with exact types

    def tables() -> Generator[Any, None, None]:
        with closing(_bigquery_connection(hook) if is_bigquery else hook.get_conn()) as connection:
            if not hasattr(connection, "cursor"):  # such as Exasol's
                yield to_arrow(hook.get_df(sql, parameters=parameters))
                return
            cursors.allow_endless_times(connection)
            with closing(_cursor(connection, sql)) as cursor:
                if parameters:
                    cursor.execute(_with_percents_kept(sql), parameters)
                else:  # even with no values, a driver would look for placeholders
                    cursor.execute(sql)
                if cursor.description is None and getattr(cursor, "name", None):
                    cursor.fetchmany(0)  # psycopg2 learns the columns from a fetch
                names = [str(column[0]) for column in cursor.description or ()]
                yield from cursors.cursor_tables(names, cursor, cursor.fetchmany)

    return cursors.Fetching(tables)


def _cursor(connection: Any, sql: str) -> Any:
    """Postgres's drivers stream only from a named cursor, which takes only one plain SELECT."""
    bare = re.sub(QUOTED, " ", sql, flags=re.DOTALL).strip().rstrip(";")
    is_postgres = type(connection).__module__.startswith("psycopg")
    if is_postgres and not connection.autocommit and _PLAIN_SELECT.fullmatch(bare):
        return connection.cursor("rks_monitor")
    return connection.cursor()


def _bigquery_connection(hook: Any) -> Any:
    """Google's own. The hook's pastes parameters in, and gives timestamps as floats."""
    from google.cloud.bigquery import dbapi

    return dbapi.connect(hook.get_client(project_id=hook.project_id, location=hook.location))


def _with_percents_kept(sql: str) -> str:
    """Double each % that is no placeholder, if the placeholders are %s or %(name)s."""
    if not any(token["placeholder"] for token in _PERCENT.finditer(sql)):
        return sql

    def respelt(token: re.Match[str]) -> str:
        return token["placeholder"] or re.sub("%%?", "%%", token[0])

    return _PERCENT.sub(respelt, sql)
