"""Stored reports as a frame, and as the rows behind the report page's charts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import pandas as pd

from rks_monitor.advisories import timelines
from rks_monitor.alerting.incidents import all_runs, incidents
from rks_monitor.answers import Answer
from rks_monitor.checks.incident_records import corrected_records, incident_records
from rks_monitor.impact.performance import Performance
from rks_monitor.records import Timeline
from rks_monitor.reference.stored import acceptances
from rks_monitor.store import Entry, Store
from rks_monitor.store.labels import stored_labels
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
_INCIDENT_TYPES = {
    **dict.fromkeys(("column", "change", "since", "until"), "object"),
    "n_batches": "int64",
    "summary": "object",
}
_CORRECTED_TYPES = {"corrected": "bool", "told_at": _TYPES["at"], "corrected_at": _TYPES["at"]}
_CHARTED_BATCHES = 90
_CHARTED_COLUMNS = 50


def as_frame(entries: Sequence[Entry], answers: Sequence[Answer] = ()) -> pd.DataFrame:
    """Where there are `answers`, a last column says which batches were expected or dismissed."""
    rows = [{**entry.summary, "batch_id": entry.batch_id, "at": entry.at} for entry in entries]
    frame = typed_frame(rows, _TYPES)
    if not answers:
        return frame
    return frame.assign(answer=pd.Series([answer_to(e, answers) for e in entries], dtype=object))


def drift_rows(store: Store, last: int | None = None) -> dict[str, dict[str, Any]]:
    """By batch id, from the index alone: its furthest columns, and the model's figures."""
    labels, rows = stored_labels(store), {}
    for entry in store.entries(last=last):
        summary, late = entry.summary, labels.get(entry.batch_id)
        figures = Performance(**summary.get("performance", {}))
        if late and late.summary["of"][0] == entry.report_id and late.summary["metric"]:
            estimated = figures.estimated if late.summary["metric"] == figures.metric else None
            realised = {name: late.summary[name] for name in Performance._fields}
            figures = Performance(**realised)._replace(estimated=estimated)
        rows[entry.batch_id] = {"distances": summary.get("distances", {}), **figures._asdict()}
    return rows


def answer_to(entry: Entry, answers: Sequence[Answer]) -> str | None:
    own = (answer for one in Timeline([entry], answers).after() for answer in one.answers)
    return next((f"{answer.kind}ed" for answer in own), None)


def incident_frame(store: Store, *, corrected: bool = False) -> pd.DataFrame:
    records = [one for window in store.windows() for one in incident_records(store, window)]
    if corrected:
        records += [one for window in store.windows() for one in corrected_records(store, window)]

    def checked_at(entry: Entry | None) -> pd.Timestamp | None:
        return pd.Timestamp(store.report(entry)["checked_at"]) if entry and corrected else None

    rows = [
        {name: getattr(one, name) for name in ("column", "change", "since", "summary")}
        | {
            "until": one.entries[-1].batch_id if one.ended else None,
            "n_batches": len(one.entries),
            "corrected": one.corrected_in is not None,
            "told_at": checked_at(next(iter(one.told_in), None)),
            "corrected_at": checked_at(one.corrected_in),
        }
        for one in sorted(records, key=lambda one: (one.start, one.entries[0].sequence))
    ]
    return typed_frame(rows, _INCIDENT_TYPES | (_CORRECTED_TYPES if corrected else {}))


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
    kinds = timelines(store, last.window, entries)
    for run in incidents([run for timeline in kinds for run in all_runs(timeline, accepted)]):
        if (entry := run.last.entry) in rows:
            ending = {"until": entry.batch_id, "ended": run.ended}
            rows[entry]["incidents"].append(run.to_dict() | ending)
    return list(rows.values())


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
        "distances": report["details"].get("distances", {}),
        "incidents": [],
    }
