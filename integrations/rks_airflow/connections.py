"""Turning Airflow connections into tables, storage options and MLflow settings."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from airflow.sdk import BaseHook, Connection
from airflow.sdk.io import get_fs, has_fs
from fsspec.utils import get_protocol

from rks_mlflow import MlflowSink
from rks_monitor import InputError

if TYPE_CHECKING:
    from rks_monitor import Monitor


def query(conn_id: str, sql: str, parameters: Any) -> Any:
    """The rows of a query, with its parameters bound by the database's driver."""
    hook = BaseHook.get_hook(conn_id)
    if not hasattr(hook, "get_df"):
        raise InputError(f"Connection {conn_id!r} is not to a SQL database, so it cannot run sql.")
    return hook.get_df(sql, parameters=parameters)


def storage_options(url: str, conn_id: str) -> dict[str, Any]:
    """fsspec's options for a URL: from its Airflow provider if installed, else from the fields."""
    scheme = get_protocol(url)
    if has_fs(scheme):
        return dict(get_fs(scheme, conn_id).storage_options)
    connection = Connection.get(conn_id)
    extra = connection.extra_dejson
    if scheme not in ("s3", "s3a"):
        return extra
    return {
        "key": connection.login,
        "secret": connection.password,
        "token": extra.get("aws_session_token"),
        "endpoint_url": extra.get("endpoint_url"),
        "client_kwargs": {"region_name": extra.get("region_name")},
    }


@contextmanager
def logging_to_mlflow(monitor: Monitor, conn_id: str) -> Iterator[None]:
    """Point the monitor's MLflow sink, or a new one, at the connection's server."""
    connection = Connection.get(conn_id)
    if not any(isinstance(sink, MlflowSink) for sink in monitor.sinks):
        monitor.sinks.append(MlflowSink())
    for sink in monitor.sinks:
        if isinstance(sink, MlflowSink):
            sink.tracking_uri = _server_url(connection)
    # MLflow's client takes credentials from the environment alone.
    login, password = connection.login, connection.password
    before = _set_environment(
        MLFLOW_TRACKING_USERNAME=login,
        MLFLOW_TRACKING_PASSWORD=password if login else None,
        MLFLOW_TRACKING_TOKEN=None if login else password,
    )
    try:
        yield
    finally:
        _set_environment(**before)


def _server_url(connection: Connection) -> str:
    if not connection.host:
        raise InputError(f"Connection {connection.conn_id!r} has no host. Give MLflow's.")
    url = connection.host
    if "://" not in url:
        secure = "https" in (connection.schema, connection.conn_type)
        url = f"{'https' if secure else 'http'}://{url}"
    scheme, _, rest = url.partition("://")
    host, slash, path = rest.partition("/")
    port = f":{connection.port}" if connection.port else ""
    return f"{scheme}://{host}{port}{slash}{path}"


def _set_environment(**values: str | None) -> dict[str, str | None]:
    """Set or unset variables, and return what they were."""
    before = {name: os.environ.pop(name, None) for name in values}
    os.environ.update({name: value for name, value in values.items() if value})
    return before
