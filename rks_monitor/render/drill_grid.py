"""A drill's rows as a grid of columns and faults, for the terminal and for its page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from rks_monitor.formatting import percent
from rks_monitor.render import words

Row = Mapping[str, Any]

_HARMFUL = 0.05  # of the predictions


def grid(rows: Sequence[Row]) -> tuple[list[str], dict[str, list[Row | None]]]:
    """The faults, and each column's row for each of them; None where it had no trial."""
    faults = sorted({row["fault"] for row in rows})
    found = {(subject(row), row["fault"]): row for row in rows}
    return faults, {name: [found.get((name, fault)) for fault in faults] for name, _ in found}


def subject(row: Row) -> str:
    return "(whole table)" if row["column"] is None else row["column"]


def score(row: Row | None) -> str:
    return "" if row is None else f"{round(row['found'] * row['n_trials'])}/{row['n_trials']}"


def misses(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row["found"] < 1]


def is_harmful(row: Row) -> bool:
    return row["found"] < 1 and (row.get("changed") or 0) >= _HARMFUL


def tally(rows: Sequence[Row]) -> str:
    n_trials = sum(row["n_trials"] for row in rows)
    share = sum(row["found"] * row["n_trials"] for row in rows) / max(n_trials, 1)
    sentence = f"{percent(round(share, 9))} of {words.counted(n_trials, 'trial')} would alarm."
    if not any("changed" in row for row in rows):
        return sentence
    harmful = words.counted(sum(map(is_harmful, rows)), "miss changes", "misses change")
    return f"{sentence} {harmful} {percent(_HARMFUL)} of predictions or more."
