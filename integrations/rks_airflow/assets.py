"""One asset event for an alarm.

A plain outlet would emit on every success, so the event goes through an alias. The alias is an
inlet too, which shows a cleared task what it has emitted before.
"""

from __future__ import annotations

from itertools import islice
from typing import TYPE_CHECKING, Any

from airflow.providers.common.compat.sdk import AssetAlias

from rks_airflow.compatibility import AIRFLOW_2, EVENTS_HOLD_LISTS

if TYPE_CHECKING:
    from airflow.sdk import Asset, Context

_MOST_SEARCHED = 1_000


def with_alias(declared: Any, asset: Asset) -> list[Any]:
    """A task's inlets or outlets, with the asset's alias among them once."""
    listed = list(declared) if isinstance(declared, list | tuple | set) else [declared]
    listed = [one for one in listed if one is not None]
    return listed if _alias(asset) in listed else [*listed, _alias(asset)]


def is_declared(context: Context, asset: Asset) -> bool:
    """Whether Airflow knew of the alias when it parsed the DAG."""
    return _alias(asset) in list(context["inlet_events"])


def emit(context: Context, asset: Asset, summary: dict[str, Any]) -> None:
    """Emit one event for a report, however often its task is cleared."""
    alias = _alias(asset)
    events: Any = context["inlet_events"][alias]
    if hasattr(events, "limit"):
        latest = events.ascending(False).limit(_MOST_SEARCHED)
    else:
        latest = islice(reversed(events), _MOST_SEARCHED)
    if any((event.extra or {}).get("report_id") == summary["report_id"] for event in latest):
        return
    if not EVENTS_HOLD_LISTS:
        summary = {
            key: value for key, value in summary.items() if not isinstance(value, list | dict)
        }
    context["outlet_events"][alias].add(asset, extra=summary)


def _alias(asset: Asset) -> AssetAlias:
    return AssetAlias(f"rks-alarm:{asset.uri if AIRFLOW_2 else asset.name}")
