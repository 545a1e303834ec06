"""The rows that a report points to, with their stored values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.errors import RKSError
from rks_monitor.render import findings
from rks_monitor.report import stored_report
from rks_monitor.store import Entry, Store
from rks_monitor.tables import names
from rks_monitor.tables.schema import Schema

_MOST_ROWS, _MOST_COLUMNS = 20, 12


@dataclass(frozen=True, kw_only=True)
class RowTable:
    """A missing value is None. `positions` are known only if the store holds the whole batch.

    Unless the fault `is_placed`, as in an earlier release's report, they are the witness's highest.
    """

    columns: list[str]
    cells: list[list[str | None]]
    positions: list[int] | None
    blamed: str | None
    is_placed: bool
    n_stored: int
    n_other_columns: int


def rows_to_look_at(
    store: Store, entry: Entry, column: str | None, change: str | None = None
) -> RowTable | None:
    """For a fault of an alarm. None if the report points to no rows, or they cannot be read.

    Without `change`, the fault is whichever the report has in `column`.
    """
    try:
        report = store.report(entry)
        frame = store.sample(entry) if report["alarm"] else None
        if frame is None:
            return None
        private = _private(store, entry.window)
        is_whole = len(frame) == report["n_batch"]
        places = findings.places(report)
        own = (one for one in places if one["column"] == column and change in (None, one["change"]))
        chosen = _at_fault(frame, report, place) if (place := next(own, None)) else []
        if not places and _is_witnessed(report, column, change):
            listed = [row["position"] for row in report["details"].get("top_rows", ())]
            chosen = listed if is_whole and listed else _scored_highest(frame, report)
    except RKSError:
        return None
    chosen, columns = chosen[:_MOST_ROWS], _columns(frame, report, column, private)
    shown = frame.iloc[chosen][columns[:_MOST_COLUMNS]].astype(object)
    table = RowTable(
        columns=list(shown.columns),
        cells=[list(map(_text, row)) for row in shown.itertuples(index=False)],
        positions=chosen if is_whole else None,
        blamed=column,
        is_placed=bool(places),
        n_stored=len(frame),
        n_other_columns=len(columns) - shown.shape[1],
    )
    return table if chosen and columns else None


def _private(store: Store, window: str) -> list[str]:
    """The columns that are private now. Rows that were stored before that hold their values."""
    with store.ledger() as ledger:
        last = ledger.reports[ledger.last_report_id() or ""]
    reference = store.reference(window)
    of_reference = Schema.from_dict(reference.meta["schema"]).private if reference else {}
    return [*of_reference, *store.report(last)["settings"].get("private", ())]


def _is_witnessed(report: Mapping[str, Any], column: str | None, change: str | None) -> bool:
    """The witness is about the column most to blame, unless that one could not be tested."""
    broken = {one["column"] for one in report["schema_changes"]}
    return change == "joint" or (column == report["top_column"] and column not in broken)


def _at_fault(
    frame: pd.DataFrame, report: Mapping[str, Any], place: Mapping[str, Any]
) -> list[int]:
    """Where the store holds a sample, the report's own positions are not those of its rows."""
    if len(frame) == report["n_batch"] and place["rows"]:
        return place["rows"]
    if place["extent"] != "some":
        return []
    alone = {**report, "details": {**report["details"], "places": [place]}}
    return np.flatnonzero(stored_report(alone).locate(frame)).tolist()


def _scored_highest(frame: pd.DataFrame, report: Mapping[str, Any]) -> list[int]:
    if (witness := stored_report(report).witness) is None:
        return []
    scores = witness.score(frame)
    return [int(row) for row in np.argsort(-scores, kind="stable")[:_MOST_ROWS] if scores[row] > 0]


def _columns(
    frame: pd.DataFrame, report: Mapping[str, Any], first: str | None, private: list[str]
) -> list[str]:
    """The column at fault, then the table's first ones. What the user left out stays out."""
    settings, stored = report["settings"], list(frame.columns)

    def covered(wanted: list[str]) -> list[str]:
        return [name for parts in names.covered(wanted, stored).values() for name in parts]

    allowed = stored
    if settings.get("columns"):
        allowed = covered([column["name"] for column in report["columns"]])
    hidden = set(
        covered([*(settings.get("exclude") or ()), *(settings.get("private") or ()), *private])
    )
    blamed = covered([first] if first else [])
    return [name for name in dict.fromkeys([*blamed, *allowed]) if name not in hidden]


def _text(value: Any) -> str | None:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, float):  # an integer column with missing values is of floats
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e16 else f"{value:.6g}"
    return str(value)
