"""Turning Airflow connections into tables, storage options and URLs."""

from __future__ import annotations

import json
import re
from typing import Any

from airflow.providers.common.compat.sdk import BaseHook
from fsspec.utils import get_protocol

from rks_airflow.compatibility import get_fs, has_fs
from rks_monitor.errors import InputError, quoted

_WEB = ("http://", "https://")
_SLACK = "slackwebhook"
_PAGERDUTY = ("pagerduty_events", "pagerduty")
_EVENTS = "/v2/enqueue"
_S3 = ("s3", "s3a", "s3n")


def storage_options(url: str, conn_id: str) -> dict[str, Any]:
    """fsspec's options for a URL: from its Airflow provider if installed, else from the fields."""
    scheme = get_protocol(url)
    if has_fs(scheme):
        return dict(get_fs(scheme, conn_id).storage_options)
    connection = BaseHook.get_connection(conn_id)
    extra = connection.extra_dejson
    if scheme not in _S3:
        return extra
    return _s3_options(connection.login, connection.password, extra.get("aws_session_token"), extra)


def plain_storage_options(url: str, conn_id: str) -> dict[str, Any]:
    """The same as JSON values, for another interpreter."""
    scheme = get_protocol(url)
    if scheme in _S3 and has_fs(scheme):
        # Amazon's provider gives fsspec a live session. Its hook gives the keys, also of a role.
        hook = BaseHook.get_hook(conn_id)
        keys, extra = hook.get_credentials(), BaseHook.get_connection(conn_id).extra_dejson
        return _s3_options(keys.access_key, keys.secret_key, keys.token, extra)
    options = storage_options(url, conn_id)
    try:
        json.dumps(options)
    except TypeError:
        raise InputError(
            f"Connection {conn_id!r} gives credentials that cannot leave the task's process. With "
            "`python`, leave the connection out, and set credentials in the worker's environment."
        ) from None
    return options


def _s3_options(key: Any, secret: Any, token: Any, extra: dict[str, Any]) -> dict[str, Any]:
    of_s3 = extra.get("service_config", {}).get("s3", {})
    return {
        "key": key,
        "secret": secret,
        "token": token,
        "endpoint_url": of_s3.get("endpoint_url") or extra.get("endpoint_url"),
        "client_kwargs": {"region_name": extra.get("region_name"), "verify": extra.get("verify")},
    }


def web_url(connection: Any, default_scheme: str) -> str:
    """Put together what Airflow took apart. Its `schema` holds a scheme, or else a URI's path."""
    schema = connection.schema or ""
    scheme, path = (schema, "") if schema in ("http", "https") else ("", schema)
    if not scheme:
        secure = connection.conn_type == "https" or connection.port == 443
        scheme = "https" if secure else default_scheme
    host = connection.host.strip()
    if "://" in host:
        scheme, _, host = host.partition("://")
    host, _, start_of_path = host.partition("/")
    if host.count(":") > 1 and "[" not in host and "@" not in host:  # IPv6
        host = f"[{host}]"
    if connection.port and not re.search(r":\d+$", host):
        host = f"{host}:{connection.port}"
    return _joined(f"{scheme}://{host}", start_of_path, path)


def webhook_url(conn_id: str) -> str:
    """The URL in a connection's password, or else its host followed by the password as a path."""
    connection = BaseHook.get_connection(conn_id)
    secret = (connection.password or "").strip()
    if secret.startswith(_WEB):
        return secret
    remedy = "Put the webhook's whole URL in its password."
    is_slack = connection.conn_type == _SLACK
    if is_slack and secret and not connection.host:
        return _joined("https://hooks.slack.com/services", secret)
    if not connection.host:
        raise InputError(f"Connection {conn_id!r} has no URL. {remedy}")
    # Airflow moves a URI's query to the extras, where it cannot be told from HTTP headers.
    unused = [*(["login"] if connection.login else []), *connection.extra_dejson]
    if unused and not is_slack:
        raise InputError(
            f"A webhook cannot use {quoted(unused)} of connection {conn_id!r}. {remedy}"
        )
    return _joined(web_url(connection, "https" if is_slack else "http"), secret)


def webhook_options(conn_id: str) -> dict[str, Any]:
    """A webhook's secrets, and the format that the connection's type calls for."""
    connection = BaseHook.get_connection(conn_id)
    if connection.conn_type not in _PAGERDUTY:
        format = "slack" if connection.conn_type == _SLACK else "json"
        return {"format": format, "url": webhook_url(conn_id)}
    # The password of the other type is a token for PagerDuty's REST API.
    is_for_events = connection.conn_type == _PAGERDUTY[0]
    key = connection.password if is_for_events else connection.extra_dejson.get("routing_key")
    if not key:
        raise InputError(
            f"Connection {conn_id!r} has no integration key. Give it the type "
            f"{_PAGERDUTY[0]}, with the key as its password."
        )
    options = {"format": "pagerduty", "routing_key": key}
    if is_for_events and connection.host:
        options["url"] = _joined(web_url(connection, "https").removesuffix(_EVENTS), _EVENTS)
    return options


def _joined(url: str, *paths: str) -> str:
    for path in filter(None, paths):
        url = f"{url.rstrip('/')}/{path.lstrip('/')}"
    return url
