"""Where a chart's marks go, in percent of its box.

Templates draw them as SVG with no view box, so marks stretch to any screen and text does not.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from rks_monitor import formatting
from rks_monitor.render import words

_LEAST = 2.0  # the height of a bar that holds anything: a few far rows are often the finding


class Tick(NamedTuple):
    at: float
    label: str


class Bin(NamedTuple):
    left: float
    width: float
    reference: float
    batch: float
    tip: str


class Histogram(NamedTuple):
    bins: list[Bin]
    ticks: list[Tick]
    mark: float | None


class Pair(NamedTuple):
    """A labelled share of each sample, and the length of the bar that shows it."""

    label: str
    reference: float
    batch: float
    scale: float


class Axis(NamedTuple):
    name: str
    ticks: list[Tick]


def histogram(data: Mapping[str, Any], mark: float | None = None, power: float = 1) -> Histogram:
    """Both samples over common bins. A `power` below 1 lifts the tails."""
    edges, pairs = data["edges"], list(zip(data["reference"], data["batch"], strict=True))
    top = max((max(pair) for pair in pairs), default=0)
    bins = [
        Bin(
            100 * index / len(pairs),
            100 / len(pairs),
            _height(reference, top, power),
            _height(batch, top, power),
            f"{_span(edges, index)}: "
            f"{formatting.percent(batch)} of the batch, "
            f"{formatting.percent(reference)} of the reference",
        )
        for index, (reference, batch) in enumerate(pairs)
        if reference or batch
    ]
    if not bins:
        return Histogram([], [], None)
    return Histogram(bins, _ticks(edges), None if mark is None else position(mark, edges))


def null(data: Mapping[str, Any]) -> Histogram:
    """A statistic over the permutations, on an axis that reaches its observed value."""
    edges, counts, observed = data["edges"], data["counts"], data["observed"]
    axis = [min(edges[0], observed), max(edges[-1], observed)]
    margin = (axis[1] - axis[0]) / 25 or 1.0
    axis = [axis[0] - margin, axis[1] + margin]
    bins = [
        Bin(
            position(low, axis),
            max(position(high, axis) - position(low, axis), 0.5),
            _height(count, max(counts)),
            0,
            words.counted(count, "shuffle"),
        )
        for (low, high), count in zip(pairwise(edges), counts, strict=True)
        if count
    ]
    return Histogram(bins, _ticks(axis, 4), position(observed, axis))


def categories(data: Mapping[str, Any]) -> list[Pair]:
    rows = list(zip(data["labels"], data["reference"], data["batch"], strict=True))
    return _pairs(rows + _missing(data))


def missing(data: Mapping[str, Any]) -> list[Pair]:
    return _pairs(_missing(data), top=1)


def _missing(data: Mapping[str, Any]) -> list[tuple[str, float, float]]:
    sides = data.get("missing") or {}
    shares = sides.get("reference", 0), sides.get("batch", 0)
    return [("(missing)", *shares)] if any(shares) else []


def axis(data: Mapping[str, Any], *, upright: bool = False) -> Axis:
    """One axis of a scatter plot. Along the bottom, many categories leave room for little text."""
    if "labels" not in data:
        return Axis(
            data["name"], upright_ticks(*data["range"]) if upright else _ticks(data["range"], 3)
        )
    count = len(data["labels"])
    room = 8 if upright else max(24 // max(count, 1), 3)
    return Axis(
        data["name"],
        [
            Tick(100 * (index + 0.5) / count, words.printable(label, room))
            for index, label in enumerate(data["labels"])
        ],
    )


def dots(points: Sequence[Sequence[int]]) -> list[str]:
    """The steps of an SVG path whose round line ends are the points."""
    return [f"M{x} {100 - y}h0" for x, y in points]


def upright_ticks(low: float, high: float, *, is_share: bool = False) -> list[Tick]:
    """Round values up an axis, whose labels cannot collide."""
    values, step = _round_values(low, high, 4)
    return [
        Tick(
            position(value, [low, high]),
            f"{formatting.tick(100 * value, 100 * step)}%"
            if is_share
            else formatting.tick(value, step),
        )
        for value in values
    ]


def _pairs(rows: list[tuple[str, float, float]], top: float | None = None) -> list[Pair]:
    top = top or max((max(row[1:]) for row in rows), default=0) or 1
    return [Pair(*row, scale=100 / top) for row in rows]


def _span(edges: Sequence[float], index: int) -> str:
    """The outermost bins also hold the few values beyond them."""
    step = (edges[index + 1] / 20) - (edges[index] / 20)
    low, high = (formatting.tick(edge, step) for edge in edges[index : index + 2])
    if index == 0:
        return f"Below {high}" if len(edges) > 2 else "All values"
    return f"From {low}" if index == len(edges) - 2 else f"{low} to {high}"


def _height(value: float, top: float, power: float = 1) -> float:
    return max(100 * (value / top) ** power, _LEAST) if value > 0 else 0


def position(value: float, edges: Sequence[float]) -> float:
    """Bins are drawn equally wide, whatever they span."""
    index = min(max(bisect.bisect_right(edges, value) - 1, 0), len(edges) - 2)
    # Halved, so that the span of two huge numbers does not overflow.
    span = edges[index + 1] / 2 - edges[index] / 2
    within = (value / 2 - edges[index] / 2) / span if span else 0.5
    return 100 * (index + min(max(within, 0), 1)) / (len(edges) - 1)


def _ticks(edges: Sequence[float], most: int = 6) -> list[Tick]:
    """Round values along the axis, less those whose labels would collide."""
    values, step = _round_values(edges[0], edges[-1], most)
    if not step:
        return [Tick(50, formatting.tick(edges[0]))]
    ticks: list[Tick] = []
    for value in values:
        tick = Tick(position(value, edges), formatting.tick(value, step))
        if not ticks or tick.at - ticks[-1].at >= 3 * max(len(tick.label), 3) + 3:
            ticks.append(tick)
    return ticks


def _round_values(low: float, high: float, most: int) -> tuple[list[float], float]:
    """About `most` of them between two ends, and their step; which is 0 if the ends are one."""
    rough = (high / most) - (low / most)
    if rough < 1e-300:
        return [low], 0.0
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough * 0.8)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)], step
