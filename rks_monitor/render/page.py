"""The HTML pages: templates, and the one place where users' text enters them."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cache
from typing import Any

import jinja2

from rks_monitor import formatting
from rks_monitor.render import (
    charts,
    drill_grid,
    findings,
    lead,
    measure_charts,
    overview_words,
    performance_chart,
    timeline,
    words,
)

_LONGEST_TEXT = 1_000


def fill(
    template: str,
    result: Mapping[str, Any],
    history: Sequence[Mapping[str, Any]] | None = None,
    **of_the_site: Any,
) -> str:
    blamed, echoes = findings.blame(result)
    return (
        _environment()
        .get_template(template)
        .render(
            result=result,
            details=result.get("details") or {},
            verdict=findings.verdict(result),
            blamed=blamed,
            echoes=echoes,
            past=timeline.timeline(history, result) if history else None,
            scores=performance_chart.of_batch(result, history),
            score_chart=performance_chart.chart(history, result),
            **{"links": None, "rows": None, **of_the_site},
        )
    )


def fill_overview(
    monitors: Sequence[Mapping[str, Any]], now: datetime, *, links: Any = None
) -> str:
    template = _environment().get_template("overview.html")
    return template.render(monitors=monitors, now=now, links=links)


def fill_drill(name: str, rows: Sequence[Mapping[str, Any]]) -> str:
    return _environment().get_template("drill.html").render(name=name, rows=rows, drill=drill_grid)


def fill_site(template: str, **values: Any) -> str:
    return _environment().get_template(f"site/{template}").render(values)


def _shown(value: Any) -> Any:
    """Applied to all that a template prints, before it is escaped."""
    if isinstance(value, float):
        return f"{value:.2f}".rstrip("0").rstrip(".")
    if isinstance(value, str) and not hasattr(value, "__html__"):
        return words.printable(value, _LONGEST_TEXT)
    return value


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rks_monitor.render"),
        autoescape=True,
        auto_reload=False,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.globals.update(
        charts=charts,
        findings=findings,
        lead=lead,
        measures=measure_charts,
        overview=overview_words,
        performance=performance_chart,
        shades=timeline.SHADES,
    )
    environment.filters.update(
        counted=words.counted,
        listed=words.listed,
        side_effects=words.side_effects,
        number=formatting.tick,
        p=words.p_value,
        share=formatting.percent,
        short=words.printable,
        subject=words.subject,
        moment=words.moment,
        setting=lambda value: json.dumps(value, ensure_ascii=False),
    )
    return environment
