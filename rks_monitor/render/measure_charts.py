"""The measure that alarmed, laid out over past periods with its usual range."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from rks_monitor import formatting
from rks_monitor.render import charts
from rks_monitor.render.charts import Tick

Result = Mapping[str, Any]


class Track(NamedTuple):
    """`band` and `line` are the steps of SVG paths, and `x` and `y` place the batch."""

    label: str
    band: list[str]
    line: list[str]
    x: float
    y: float | None
    ticks: list[Tick]
    ends: list[str]
    figures: str


def of_column(result: Result, name: str | None) -> list[Track]:
    """The measures that were unusual in a column, or for None in the whole table."""
    period = (result.get("details") or {}).get("period") or {}
    chosen = {one["label"]: one for one in period.get("measures", ()) if one["column"] == name}
    return [track(one) for one in chosen.values() if any(v is not None for v in one["values"])]


def track(data: Mapping[str, Any]) -> Track:
    is_share = data["is_share"]
    values, lows, highs = (
        [x if x is None or not is_share else min(max(x, 0), 1) for x in data[name]]
        for name in ("values", "low", "high")
    )
    known = [x for x in (*values, lows[-1], highs[-1]) if x is not None]
    axis, width = [min(known), max(known)], 100 / len(values)

    def y(value: float) -> float:
        return round(100 - charts.position(value, axis), 1)

    band = [
        f"M{index * width:.1f} {y(low)}H{(index + 1) * width:.1f}V{y(high)}H{index * width:.1f}z"
        for index, (low, high) in enumerate(zip(lows, highs, strict=True))
        if low is not None and high is not None
    ]
    # The line breaks where a period has no value.
    line = [
        f"{'M' if before is None else 'L'}{(index + 0.5) * width:.1f} {y(value)}h0"
        for index, (before, value) in enumerate(zip([None, *values], values, strict=False))
        if value is not None
    ]
    figure = formatting.percent if is_share else formatting.tick
    now, low, high = ("n/a" if x[-1] is None else figure(x[-1]) for x in (values, lows, highs))
    return Track(
        label=data["label"][:1].upper() + data["label"][1:],
        band=band,
        line=line,
        x=100 - width / 2,
        y=None if values[-1] is None else y(values[-1]),
        ticks=charts.upright_ticks(*axis, is_share=is_share),
        ends=data["ends"],
        figures=f"{now}, where {low if low == high else f'{low} to {high}'} is usual",
    )
