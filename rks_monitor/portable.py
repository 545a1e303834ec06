"""References that arrive again and again: with a saved model, a pipeline or a retried task."""

from __future__ import annotations

from typing import Any

import pandas as pd

from rks_monitor.monitor import Monitor, store_of
from rks_monitor.readers.predictions import open_scored
from rks_monitor.store.objects import parquet_bytes, parquet_table
from rks_monitor.tables.arrow import to_arrow, to_frame
from rks_monitor.tables.sampling import fingerprint


def pack(rows: pd.DataFrame) -> bytes:
    return parquet_bytes(to_arrow(rows))


def unpack(data: bytes) -> pd.DataFrame:
    return to_frame(parquet_table(data))


def has_reference(monitor: Monitor) -> bool:
    return bool(store_of(monitor).windows())


def ensure_reference(monitor: Monitor, table: Any, window: str = "default") -> int:
    """`set_reference`, unless these are the current rows: a new version would redo every report."""
    source = open_scored(table, None, monitor.settings, "the reference")
    current = store_of(monitor).reference(window)
    if current is not None and fingerprint(current.rows) == fingerprint(source):
        return current.version
    return monitor.set_reference(source, window=window)


def portable_settings(monitor: Monitor) -> dict[str, Any]:
    """The settings under which `monitor.reference()`, predictions and all, is tested the same."""
    settings = monitor.settings.model_dump(mode="json", exclude_unset=True)
    if settings.get("columns") and (current := store_of(monitor).reference("default")):
        settings["columns"] = list(dict.fromkeys(settings["columns"] + current.meta["predictions"]))
    return settings
