"""Stored reports as a frame, and as the rows behind the report page's charts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import pandas as pd

from rks_monitor.store import Entry, Store

_TYPES = {
    "batch_id": "object",
    "at": "datetime64[us, UTC]",
    "n_batch": "int64",
    "p_value": "float64",
    "period_p_value": "float64",
    "effect": "float64",
    "drift": "bool",
    "alarm": "bool",
    "top_column": "object",
    "reference_version": "int64",
}
HISTORY = tuple(_TYPES)
_CHARTED_BATCHES = 90
_CHARTED_COLUMNS = 50


def as_frame(entries: Sequence[Entry]) -> pd.DataFrame:
    rows = [{**entry.summary, "batch_id": entry.batch_id, "at": entry.at} for entry in entries]
    columns = {name: pd.Series([row[name] for row in rows], dtype=t) for name, t in _TYPES.items()}
    return pd.DataFrame(columns)


def chart_rows(store: Store, last: Entry) -> list[dict[str, Any]]:
    """The batches up to `last`, with each column's p-value and effect."""
    before = last.at + timedelta(microseconds=1)
    entries = [entry for entry in store.entries(window=last.window, before=before) if entry <= last]
    return [_chart_row(store.report(entry)) for entry in entries[-_CHARTED_BATCHES:]]


def _chart_row(report: Mapping[str, Any]) -> dict[str, Any]:
    columns = report["columns"][:_CHARTED_COLUMNS]
    calibrated = report["details"].get("period", {}).get("columns", {})

    def p_value(column: Mapping[str, Any]) -> float:
        exact = min(column["p_value"] or 1.0, column["relation_p_value"] or 1.0)
        return calibrated.get(column["name"], 1.0) if calibrated else exact

    return {
        **{name: report[name] for name in (*HISTORY, "notify", "reason")},
        "columns": {column["name"]: p_value(column) for column in columns},
        "effects": {column["name"]: column["effect"] for column in columns},
    }
