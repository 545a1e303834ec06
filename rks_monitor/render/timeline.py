"""A monitor's history, laid out as a chart above a column-by-batch heat map."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from rks_monitor.render import findings, words
from rks_monitor.render.charts import Tick

Row = Mapping[str, Any]

MOST_BATCHES = 90
_MOST_COLUMNS = 20
_MOST_INCIDENTS = 20
# Cohen's h at which a cell turns one shade darker.
SHADES = (0.1, 0.2, 0.35, 0.5, 0.8)


class Point(NamedTuple):
    """One batch. `p_height` is None where it could not be tested."""

    left: float
    p_height: float | None
    alarm: bool
    current: bool
    tip: str
    batch_id: str


class Cell(NamedTuple):
    left: float
    shade: int
    blamed: bool
    tip: str


class Span(NamedTuple):
    """An incident, from the middle of its first batch in the chart to the middle of its last."""

    subject: str
    start: float
    end: float
    incident: Row


class Lane(NamedTuple):
    name: str
    cells: list[Cell]
    spans: list[Span]


class TimelineChart(NamedTuple):
    """`incidents` has the open ones first, and then the latest.

    `drift` has the distances from the stored reference, and `renewals` are where that changed.
    """

    points: list[Point]
    width: float
    p_ticks: list[Tick]
    alpha_height: float
    calibrated: bool
    labels: list[str]
    heat: list[Lane]
    columns_left_out: int
    incidents: list[Row]
    incidents_left_out: int
    drift: list[Lane]
    renewals: list[tuple[float, str]]


def timeline(history: Sequence[Row], result: Row) -> TimelineChart:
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
            row["batch_id"],
        )
        for index, (row, p_value) in enumerate(zip(rows, p_values, strict=True))
    ]
    spans = _spans(rows, width)
    faults = [span for span in spans if span.incident["change"] != "trend"]
    names = list(dict.fromkeys([*(span.subject for span in faults), *_by_blame(rows)]))
    lanes = [
        Lane(name, _cells(name, rows, width), [span for span in faults if span.subject == name])
        for name in names[:_MOST_COLUMNS]
    ]
    return TimelineChart(
        points=points,
        width=width,
        p_ticks=[Tick(100 * n / decades, words.p_value(10.0**-n)) for n in range(int(decades) + 1)],
        alpha_height=height(alpha),
        calibrated=any(row.get("period_p_value") is not None for row in rows),
        labels=[rows[index]["batch_id"] for index in sorted({0, len(rows) - 1})],
        heat=lanes,
        columns_left_out=max(len(names) - _MOST_COLUMNS, 0),
        incidents=[span.incident for span in spans[:_MOST_INCIDENTS]],
        incidents_left_out=max(len(spans) - _MOST_INCIDENTS, 0),
        drift=_drift(rows, [span for span in spans if span not in faults], width),
        renewals=[
            (index * width, f"Reference version {after['reference_version']}")
            for index, (before, after) in enumerate(pairwise(rows), 1)
            if before.get("reference_version") != after.get("reference_version")
        ],
    )


def _drift(rows: Sequence[Row], trends: Sequence[Span], width: float) -> list[Lane]:
    """The columns that have a trend first, and then those that are furthest now."""
    furthest = (name for row in reversed(rows) for name in row.get("distances", ()))
    names = list(dict.fromkeys([*(span.subject for span in trends), *furthest]))
    return [
        Lane(name, _cells(name, rows, width, "distance"), [s for s in trends if s.subject == name])
        for name in names[:_MOST_COLUMNS]
    ]


def _spans(rows: Sequence[Row], width: float) -> list[Span]:
    """A row lists the incidents whose last batch it is, as far as the history goes."""
    places = {row["batch_id"]: (index + 0.5) * width for index, row in enumerate(rows)}
    spans = [
        Span(words.subject(one), places.get(one["since"], 0), places[row["batch_id"]], one)
        for row in rows
        for one in row.get("incidents", ())
    ]
    return sorted(spans, key=_by_urgency)


def _by_urgency(span: Span) -> tuple[bool, bool, float]:
    return span.incident["change"] == "trend", span.incident["ended"] is not None, -span.start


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


def _cells(name: str, rows: Sequence[Row], width: float, what: str = "effect") -> list[Cell]:
    return [
        Cell(
            index * width,
            sum(effect >= shade for shade in SHADES),
            what == "effect" and _blamed(name, row),
            f"{words.printable(row['batch_id'], 24)}: {what} {effect:.2f}",
        )
        for index, row in enumerate(rows)
        if (effect := (row.get(f"{what}s") or {}).get(name)) is not None
    ]
