"""The rows that a report points to, with their stored values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.errors import RKSError
from rks_monitor.report import stored_report
from rks_monitor.store import Entry, Store
from rks_monitor.tables import names

_MOST_ROWS, _MOST_COLUMNS = 20, 12


@dataclass(frozen=True, kw_only=True)
class RowTable:
    """A missing value is None. `positions` are known only if the store holds the whole batch."""

    columns: list[str]
    cells: list[list[str | None]]
    positions: list[int] | None
    n_stored: int
    n_other_columns: int


def rows_to_look_at(store: Store, entry: Entry, report: Mapping[str, Any]) -> RowTable | None:
    """Of an alarm. None if it points to no rows, or they cannot be read."""
    if not report["alarm"] or not report["witness"]:
        return None
    try:
        frame = store.sample(entry)
        if frame is None:
            return None
        is_whole = len(frame) == report["n_batch"]
        chosen = [row["position"] for row in report["details"].get("top_rows", ())]
        if not (is_whole and chosen):
            chosen = _scored_highest(frame, report)
    except RKSError:
        return None
    chosen, columns = chosen[:_MOST_ROWS], _columns(frame, report)
    shown = frame.iloc[chosen][columns[:_MOST_COLUMNS]].astype(object)
    table = RowTable(
        columns=list(shown.columns),
        cells=[list(map(_text, row)) for row in shown.itertuples(index=False)],
        positions=chosen if is_whole else None,
        n_stored=len(frame),
        n_other_columns=len(columns) - shown.shape[1],
    )
    return table if chosen else None


def _scored_highest(frame: pd.DataFrame, report: Mapping[str, Any]) -> list[int]:
    witness = stored_report(report).witness
    assert witness is not None
    scores = witness.score(frame)
    return [int(row) for row in np.argsort(-scores, kind="stable")[:_MOST_ROWS] if scores[row] > 0]


def _columns(frame: pd.DataFrame, report: Mapping[str, Any]) -> list[str]:
    """The column most to blame, then the table's first ones. What the user left out stays out."""
    settings, stored = report["settings"], list(frame.columns)

    def covered(wanted: list[str]) -> list[str]:
        return [name for parts in names.covered(wanted, stored).values() for name in parts]

    allowed = stored
    if settings.get("columns"):
        allowed = covered([column["name"] for column in report["columns"]])
    hidden = set(covered(settings.get("exclude") or []))
    blamed = covered([report["top_column"]] if report["top_column"] else [])
    return [name for name in dict.fromkeys([*blamed, *allowed]) if name not in hidden]


def _text(value: Any) -> str | None:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, float):  # an integer column with missing values is of floats
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e16 else f"{value:.6g}"
    return str(value)
