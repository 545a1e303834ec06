"""A monitor's history, laid out as a chart above a column-by-batch heat map."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rks_monitor.render import findings, words
from rks_monitor.render.charts import Tick

Row = Mapping[str, Any]

MOST_BATCHES = 90
_MOST_COLUMNS = 20
# Cohen's h at which a cell turns one shade darker.
SHADES = (0.1, 0.2, 0.35, 0.5, 0.8)


class Point(NamedTuple):
    """One batch. `p_height` is None where it could not be tested."""

    left: float
    p_height: float | None
    alarm: bool
    current: bool
    tip: str


class Cell(NamedTuple):
    left: float
    shade: int
    blamed: bool
    tip: str


class Timeline(NamedTuple):
    points: list[Point]
    width: float
    p_ticks: list[Tick]
    alpha_height: float
    calibrated: bool
    labels: list[str]
    heat: list[tuple[str, list[Cell]]]
    columns_left_out: int


def timeline(history: Sequence[Row], result: Row) -> Timeline:
    rows = list(history)[-MOST_BATCHES:]
    width = 100 / len(rows)
    alpha = findings.level(result)
    p_values = [_deciding_p_value(row) for row in rows]
    smallest = min([p for p in (*p_values, alpha) if p] + [0.1])
    decades = min(0.2 - math.log10(smallest), 5)

    def height(p_value: float) -> float:
        return 100 * min(-math.log10(max(p_value, 1e-300)) / decades, 1)

    points = [
        Point(
            index * width,
            None if p_value is None else height(p_value),
            bool(row["alarm"]),
            row["batch_id"] == result.get("batch_id"),
            _tip(row, p_value),
        )
        for index, (row, p_value) in enumerate(zip(rows, p_values, strict=True))
    ]
    names = _by_blame(rows)
    return Timeline(
        points=points,
        width=width,
        p_ticks=[Tick(100 * n / decades, words.p_value(10.0**-n)) for n in range(int(decades) + 1)],
        alpha_height=height(alpha),
        calibrated=any(row.get("period_p_value") is not None for row in rows),
        labels=[rows[index]["batch_id"] for index in sorted({0, len(rows) - 1})],
        heat=[(name, _cells(name, rows, width)) for name in names[:_MOST_COLUMNS]],
        columns_left_out=max(len(names) - _MOST_COLUMNS, 0),
    )


def _deciding_p_value(row: Row) -> float | None:
    period = row.get("period_p_value")
    return row.get("p_value") if period is None else period


def _tip(row: Row, p_value: float | None) -> str:
    state = "alarm" if row["alarm"] else "no alarm"
    if row["alarm"] and row.get("top_column"):
        state += f" on {words.printable(row['top_column'], 40)}"
    return (
        f"{words.printable(row['batch_id'], 40)}: {state}, p = {words.p_value(p_value)}, "
        f"{words.counted(row['n_batch'], 'row')}"
    )


def _by_blame(rows: Sequence[Row]) -> list[str]:
    """The columns behind the most alarms first, then those that moved most."""
    totals: dict[str, tuple[int, float]] = {}
    for row in rows:
        for name, effect in (row.get("effects") or {}).items():
            alarms, moved = totals.get(name, (0, 0.0))
            totals[name] = alarms + _blamed(name, row), moved + effect
    return sorted(totals, key=lambda name: totals[name], reverse=True)


def _blamed(name: str, row: Row) -> bool:
    return bool(row["alarm"]) and row.get("top_column") == name


def _cells(name: str, rows: Sequence[Row], width: float) -> list[Cell]:
    return [
        Cell(
            index * width,
            sum(effect >= shade for shade in SHADES),
            _blamed(name, row),
            f"{words.printable(row['batch_id'], 24)}: effect {effect:.2f}",
        )
        for index, row in enumerate(rows)
        if (effect := (row.get("effects") or {}).get(name)) is not None
    ]
