"""A model's estimated and realised performance over batches, as a chart and in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rks_monitor import formatting
from rks_monitor.render import charts, words
from rks_monitor.render.timeline import MOST_BATCHES

Row = Mapping[str, Any]

_DRAWN = ("estimated", "value", "low", "high")
_ABBREVIATIONS = {"roc_auc": "ROC AUC", "f1": "F1", "mae": "MAE", "rmse": "RMSE"}


class Mark(NamedTuple):
    """One batch. `y` has each figure that is known, in percent from the top."""

    x: float
    y: dict[str, float]
    alarm: bool
    current: bool
    tip: str


class Chart(NamedTuple):
    """`line` has the steps of a path through the estimates, broken where a batch has none."""

    metric: str
    marks: list[Mark]
    line: list[str]
    width: float
    ticks: list[charts.Tick]
    labels: list[str]


def metric_name(metric: str) -> str:
    return _ABBREVIATIONS.get(metric, metric.replace("_", " "))


def figure(value: float | None) -> str:
    """
    >>> [figure(value) for value in (None, 0.8, 0.01234, 1234.5)]
    ['n/a', '0.800', '0.0123', '1234']
    """
    if value is None:
        return "n/a"
    return f"{value:.3f}" if 0.1 <= value <= 1 else formatting.number(value)


def interval(figures: Row) -> str:
    return "n/a" if figures["low"] is None else " to ".join(figure(figures[e]) for e in _DRAWN[2:])


def of_batch(result: Row, history: Sequence[Row] | None) -> Row | None:
    """The batch's own figures. The history has the labels that came after its report."""
    rows = (row for row in history or () if row["batch_id"] == result.get("batch_id"))
    found = next(rows, {}).get("performance") or (result.get("details") or {}).get("performance")
    return found if _known(found) else None


def chart(history: Sequence[Row] | None, result: Row) -> Chart | None:
    """Of the batches that have the latest metric, since two metrics share no axis."""
    rows = list(history or ())[-MOST_BATCHES:]
    scored = {n: row["performance"] for n, row in enumerate(rows) if _known(row.get("performance"))}
    if len(rows) < 2 or not scored:
        return None
    metric = scored[max(scored)]["metric"]
    scored = {n: figures for n, figures in scored.items() if figures["metric"] == metric}
    values = [value for figures in scored.values() for value in _known(figures).values()]
    margin = (max(values) - min(values)) / 10 or 0.01
    axis, width = (max(min(values) - margin, 0), max(values) + margin), 100 / len(rows)
    marks = {
        n: Mark(
            (n + 0.5) * width,
            {name: 100 - charts.position(value, axis) for name, value in _known(figures).items()},
            bool(rows[n]["alarm"]),
            rows[n]["batch_id"] == result.get("batch_id"),
            _tip(rows[n]["batch_id"], figures),
        )
        for n, figures in scored.items()
    }
    estimated = {n: mark for n, mark in marks.items() if "estimated" in mark.y}
    line = [
        f"{'L' if n - 1 in estimated else 'M'}{mark.x:.2f} {mark.y['estimated']:.2f}"
        for n, mark in estimated.items()
    ]
    labels = [rows[0]["batch_id"], rows[-1]["batch_id"]]
    return Chart(metric, list(marks.values()), line, width, charts.upright_ticks(*axis), labels)


def _known(figures: Row | None) -> dict[str, float]:
    return {name: figures[name] for name in _DRAWN if figures and figures[name] is not None}


def _tip(batch_id: str, figures: Row) -> str:
    parts = [] if figures["estimated"] is None else [f"estimated {figure(figures['estimated'])}"]
    if figures["value"] is not None:
        n_rows = words.counted(figures["n_labelled"], "labelled row")
        parts.append(f"realised {figure(figures['value'])} ({interval(figures)}) on {n_rows}")
    return f"{words.printable(batch_id, 40)}: {', '.join(parts)}"
