"""Stored reports as a frame, and as the rows behind the report page's charts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import pandas as pd

from rks_monitor.checks import incidents
from rks_monitor.impact.performance import Performance
from rks_monitor.reference.versions import acceptances
from rks_monitor.store import Entry, Store
from rks_monitor.tables.frames import typed_frame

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
_CHARTED_BATCHES = 90
_CHARTED_COLUMNS = 50


def as_frame(entries: Sequence[Entry]) -> pd.DataFrame:
    rows = [{**entry.summary, "batch_id": entry.batch_id, "at": entry.at} for entry in entries]
    return typed_frame(rows, _TYPES)


def chart_rows(
    store: Store, last: Entry, performance: Callable[[Sequence[Entry]], list[dict[str, Any]]]
) -> list[dict[str, Any]]:
    """The batches up to `last`, with each column's p-value and effect, and their performance.

    An incident is listed in the row of its last batch. It has `ended` if it had by `last`.
    """
    before = last.at + timedelta(microseconds=1)
    entries = [entry for entry in store.entries(window=last.window, before=before) if entry <= last]
    rows = {entry: _chart_row(store.report(entry)) for entry in entries[-_CHARTED_BATCHES:]}
    for row, figures in zip(rows.values(), performance(list(rows)), strict=True):
        row["performance"] = {name: figures[name] for name in Performance._fields}
    accepted = [one for one in acceptances(store, last.window) if one.at <= last.at]
    for run in incidents.runs(entries, accepted):
        if run.since is not None and run.last in rows:
            rows[run.last]["incidents"].append(
                {**describe_incident(run), "until": run.last.batch_id, "ended": run.ended}
            )
    return list(rows.values())


def describe_incident(run: incidents.Run) -> dict[str, Any]:
    assert run.since is not None
    return {
        "column": run.opening.column,
        "change": run.opening.change,
        "since": run.since.batch_id,
        "n_batches": run.n_batches,
        "summary": run.opening.summary,
    }


def _chart_row(report: Mapping[str, Any]) -> dict[str, Any]:
    columns = report["columns"][:_CHARTED_COLUMNS]
    calibrated = report["details"].get("period", {}).get("columns", {})

    def p_value(column: Mapping[str, Any]) -> float:
        exact = min(column["p_value"] or 1.0, column["relation_p_value"] or 1.0)
        return calibrated.get(column["name"], 1.0) if calibrated else exact

    return {
        **{name: report[name] for name in (*_TYPES, "notify", "reason")},
        "columns": {column["name"]: p_value(column) for column in columns},
        "effects": {column["name"]: column["effect"] for column in columns},
        "incidents": [],
    }
