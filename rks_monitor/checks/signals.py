"""Whether a batch stands out, and on what, before persistence and cooldown have their say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from rks_monitor.checks import segments
from rks_monitor.checks.evidence import Evidence
from rks_monitor.comparison.results import ColumnResult, Comparison
from rks_monitor.errors import quoted
from rks_monitor.periods.rows import Segment
from rks_monitor.report import SegmentResult


@dataclass(frozen=True, kw_only=True)
class Signal:
    """What the tests found. `finding` says it in a sentence, less the full stop.

    Attributes
    ----------
    raised : bool
        The p-value that decides has reached its level.
    effect_upper : float
        Of the test that raised it, for `min_effect`.
    moved : tuple
        The columns that accepting the batch would give a new normal; None is the row count.
    passing : bool
        A rolling reference may take the batch in, even if it alarms.
    """

    comparison: Comparison
    raised: bool
    finding: str
    effect_upper: float = 0.0
    top_column: str | None = None
    segments: list[SegmentResult] = field(default_factory=list)
    period_p_value: float | None = None
    moved: tuple[str | None, ...] = ()
    passing: bool = False


def exact_signal(evidence: Evidence) -> Signal:
    """From permutation tests alone. Segments share half of `alpha`, and the whole has the rest."""
    alpha, muted = evidence.settings.alpha, evidence.baseline.muted
    found = segments.survey(evidence)
    testable = [segment for segment, result in found.items() if result.status == "tested"]
    weight = 2 if testable else 1
    level = alpha / weight if testable else None
    whole = audible = evidence.whole(level=level)
    if whole.p_value is None:
        return Signal(comparison=whole, raised=False, finding="Nothing could be tested")
    drifted = _adjusted(whole, weight) <= alpha
    if drifted and muted:
        # Leaving the columns out is the only way to keep them from the joint statistics too.
        audible = evidence.whole(without=muted, level=level)
    raised = drifted and _adjusted(audible, weight) <= alpha

    flagged = _test_segments(evidence, testable, found)
    p_values = [result.p_value for result in found.values() if result.p_value is not None]
    p_value = min([_adjusted(whole, weight), *p_values])
    segment = next(iter(flagged), None)
    if raised and 2 * len(flagged) > len(testable):
        segment = None
    columns = whole.columns
    if segment is not None:
        columns = led_by(flagged[segment].columns[:1], columns, segment)
    elif raised and muted:
        columns = led_by(audible.columns, columns, None)

    if raised or flagged:
        finding = f"The batch differs from the reference, {most_of_all(columns[0].name, segment)}"
    elif drifted:
        finding = f"The drift is confined to what is muted ({quoted(sorted(muted))})"
    else:
        finding = "The batch differs from the reference no more than chance allows"
    causes = [*flagged.values(), *([audible] if raised else [])]
    return Signal(
        comparison=replace(whole, p_value=p_value, columns=columns),
        raised=bool(causes),
        finding=finding,
        effect_upper=max((cause.effect_upper for cause in causes), default=0.0),
        top_column=columns[0].name,
        segments=segments.most_telling_first(found, list(flagged)),
    )


def led_by(
    leaders: Sequence[ColumnResult], columns: Sequence[ColumnResult], segment: Segment | None
) -> list[ColumnResult]:
    """`columns`, beginning with `leaders` and in their words."""
    rest = {column.name: column for column in columns}
    where = "" if segment is None else f"in {segments.named(segment)}: "
    first = [
        replace(rest.pop(leader.name), change=leader.change, summary=where + leader.summary)
        for leader in leaders
        if leader.name in rest
    ]
    return [*first, *rest.values()]


def most_of_all(column: str, segment: Segment | None) -> str:
    where = "" if segment is None else f" within {segments.named(segment)}"
    return f"most clearly in {quoted([column])}{where}"


def _adjusted(comparison: Comparison, n_tests: int) -> float:
    if comparison.p_value is None or n_tests == 1:
        return 1.0 if comparison.p_value is None else comparison.p_value
    # To twelve figures, so that the smallest p-value times the number of tests can equal alpha.
    return min(float(f"{comparison.p_value * n_tests:.12g}"), 1.0)


def _test_segments(
    evidence: Evidence, testable: list[Segment], found: dict[Segment, SegmentResult]
) -> dict[Segment, Comparison]:
    """Fill in `found`, and return the segments that drifted, the clearest first."""
    alpha, n_tests = evidence.settings.alpha, 2 * len(testable)
    flagged = {}
    for segment in testable:
        result = evidence.segment(segment, alpha / n_tests)
        found[segment] = replace(found[segment], p_value=_adjusted(result, n_tests))
        if _adjusted(result, n_tests) <= alpha:
            flagged[segment], top = result, result.columns[0]
            summary = f"{top.name}: {top.summary}"
            found[segment] = replace(found[segment], top_column=top.name, summary=summary)
    order = sorted(flagged, key=lambda s: (flagged[s].p_value, -flagged[s].effect))
    return {segment: flagged[segment] for segment in order}
