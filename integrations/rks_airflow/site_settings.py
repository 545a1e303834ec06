"""The section of Airflow's configuration that puts a store's site into its UI."""

from __future__ import annotations

from airflow.configuration import conf

from rks_airflow.compatibility import PAGES_HAVE_A_LOGIN

PREFIX = "/rks-monitor"
_SECTION = "rks_monitor"


def store() -> str | None:
    """None if there is to be no page."""
    return (conf.get(_SECTION, "store", fallback="") or None) if PAGES_HAVE_A_LOGIN else None


def store_conn_id() -> str | None:
    return conf.get(_SECTION, "store_conn_id", fallback="") or None


def airflow_url() -> str:
    """Without a last slash. It is only a path unless `base_url` names a host."""
    return (conf.get("api", "base_url", fallback="") or "").rstrip("/")


def site_url() -> str:
    return airflow_url() + PREFIX
