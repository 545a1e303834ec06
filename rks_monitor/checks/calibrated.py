"""The signal of a monitor that has periods: what is unusual, and not merely different."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rks_monitor.checks import segments
from rks_monitor.checks.evidence import Evidence
from rks_monitor.checks.signals import Signal, led_by, most_of_all
from rks_monitor.comparison.results import ColumnResult
from rks_monitor.explain import Description, describe, histogram, relation
from rks_monitor.periods import tails
from rks_monitor.periods.calibration import Blame
from rks_monitor.periods.judgement import Judgement
from rks_monitor.periods.rows import Segment
from rks_monitor.report import SegmentResult

_DESCRIBED = 12


def calibrated_signal(evidence: Evidence, judgement: Judgement) -> Signal:
    whole, segment, finding = evidence.whole(), judgement.segment, judgement.finding
    unusual = judgement.unusual_columns()
    results = {column.name: column for column in whole.columns}
    blamed = [blame for blame in finding.columns if blame.name in results]
    leaders = [
        _described(results[blame.name], blame, segment, evidence, judgement)
        for blame in blamed
        if blame.name in unusual[:_DESCRIBED]
    ]
    columns = led_by(
        leaders, led_by([results[b.name] for b in blamed], whole.columns, None), segment
    )
    few_rows = judgement.few_rows

    among = f"among the {judgement.n_periods} past periods"
    effect_upper = whole.effect_upper if segment is None else evidence.segment(segment).effect_upper
    if leaders:
        words = f"The batch is unusual {among}, {most_of_all(leaders[0].name, segment)}"
    elif few_rows:
        words = f"The batch has unusually few rows {among}"
    elif whole.p_value is not None and whole.p_value <= judgement.alpha:
        words = f"The batch differs from the reference, but that is usual {among}"
    else:
        words = f"The batch is ordinary {among}"
    details = {
        **whole.details,
        "histograms": _histograms(leaders, segment, evidence),
        "period": _details(judgement, blamed, unusual),
    }
    return Signal(
        comparison=replace(whole, columns=columns, details=details),
        raised=judgement.unusual,
        finding=words,
        effect_upper=float("inf") if few_rows else effect_upper,
        top_column=columns[0].name if columns and (leaders or not few_rows) else None,
        segments=_segments(evidence, judgement),
        period_p_value=judgement.p_value(judgement.calibration.score),
        moved=(*judgement.moved_columns(), *([None] if few_rows else [])),
        passing=judgement.passing,
    )


def _described(
    column: ColumnResult,
    blame: Blame,
    segment: Segment | None,
    evidence: Evidence,
    judgement: Judgement,
) -> ColumnResult:
    change, summary = _description(blame, segment, evidence, judgement)
    return replace(column, change=change, summary=summary)


def _description(
    blame: Blame, segment: Segment | None, evidence: Evidence, judgement: Judgement
) -> Description:
    if blame.partners and not judgement.is_unusual(blame.alone):
        return relation(blame.partners)
    if blame.kind == tails.KIND and blame.name in judgement.calibration.rare:
        return judgement.calibration.rare[blame.name]
    old, new = (rows.table.columns[blame.name] for rows in evidence.within(segment))
    found = describe(old, new)
    if blame.kind == "whole":
        return found._replace(summary=f"{found.summary}; its share of whole numbers changed")
    return found


def _histograms(
    leaders: list[ColumnResult], segment: Segment | None, evidence: Evidence
) -> dict[str, Any]:
    """Of the unusual columns, in the rows where they are unusual; on a quiet day, none."""
    old, new = (rows.table.columns for rows in evidence.within(segment))
    return {leader.name: histogram(old[leader.name], new[leader.name]) for leader in leaders}


def _details(judgement: Judgement, blamed: list[Blame], unusual: list[str]) -> dict[str, Any]:
    return {
        "columns": {blame.name: judgement.p_value(blame.score) for blame in blamed},
        "scores": {blame.name: round(blame.score, 2) for blame in blamed},
        "unusual": unusual,
        "n_periods": judgement.n_periods,
        "level": judgement.level,
    }


def _segments(evidence: Evidence, judgement: Judgement) -> list[SegmentResult]:
    found, findings = segments.survey(evidence), judgement.calibration.segments
    flagged = []
    for segment, result in found.items():
        if result.status in ("new", "gone"):
            continue
        if segment not in findings:
            found[segment] = replace(result, status="small", summary="too few rows to calibrate")
            continue
        finding = findings[segment]
        result = replace(result, status="tested", p_value=judgement.p_value(finding.score))
        top = next(iter(finding.columns), None)
        if top and judgement.is_unusual(top.score) and top.name in evidence.reference.table.columns:
            words = _description(top, segment, evidence, judgement).summary
            result = replace(result, top_column=top.name, summary=f"{top.name}: {words}")
            flagged.append(segment)
        found[segment] = result
    flagged.sort(key=lambda segment: -findings[segment].score)
    return segments.most_telling_first(found, flagged)
