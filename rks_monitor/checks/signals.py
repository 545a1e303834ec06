"""Whether a batch stands out, and on what, before persistence and cooldown have their say."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from rks_monitor.batches.rows import Segment
from rks_monitor.checks import segments
from rks_monitor.checks.evidence import Evidence, held_columns
from rks_monitor.comparison.results import CLEAR, ColumnResult, Comparison
from rks_monitor.errors import quoted
from rks_monitor.faults import Fault, Topic
from rks_monitor.report import SegmentResult
from rks_monitor.stats import bonferroni

_DIFFERS = "The batch differs from the reference"
_SECOND_COLUMN = 5  # times as small as alpha


@dataclass(frozen=True)
class Symptom:
    """A fault and its sentence. An `outright` one alarms without waiting for persistence.

    `segment` is set if the fault was found only there.
    """

    fault: Fault
    sentence: str
    outright: bool = False
    segment: Segment | None = None

    @classmethod
    def unchanged(cls, fault: Fault, *, outright: bool = False) -> Symptom:
        """For an open incident of which a batch shows nothing.

        Whether its notice must wait is decided afresh for each batch.
        """
        sentence = "The batch cannot show whether an earlier fault has ended"
        return cls(replace(fault, postponed=False), sentence + "." * outright, outright)


@dataclass(frozen=True, kw_only=True)
class Signal:
    """What the tests found.

    Attributes
    ----------
    symptoms : list
        Most to blame first. Their sentences, like `finding`, lack the full stop.
    finding : str
        What to say if there are none.
    effect_upper : float
        Of the test that found them, for `min_effect`.
    top_column : str or None
        The column to look at, where no symptom names one.
    """

    comparison: Comparison
    finding: str
    symptoms: list[Symptom] = field(default_factory=list)
    effect_upper: float = 0.0
    top_column: str | None = None
    segments: list[SegmentResult] = field(default_factory=list)
    period_p_value: float | None = None


def exact_signal(evidence: Evidence) -> Signal:
    """From permutation tests alone. Segments share half of `alpha`, and the whole has the rest."""
    alpha, muted = evidence.settings.alpha, evidence.baseline.muted
    found = segments.survey(evidence)
    testable = [segment for segment, result in found.items() if result.status == "tested"]
    weight = 2 if testable else 1
    level = alpha / weight if testable else None
    whole = rest = evidence.whole(level=level)
    if whole.p_value is None:
        return Signal(comparison=whole, finding="Nothing could be tested")
    drifted = _adjusted(whole, weight) <= alpha
    going_on = list(_going_on(evidence, whole, drifted))
    # A new fault must show in the rest: the columns that are neither muted nor already at fault.
    apart = muted | (evidence.held if evidence.settings.rolling else _columns_of(going_on))
    if apart and (drifted or evidence.settings.rolling):
        # Leaving the columns out is the only way to keep them from the joint statistics too.
        rest = evidence.whole(without=apart, level=level)
    has_new_fault = _adjusted(rest, weight) <= alpha and (drifted or bool(evidence.held))

    flagged = _test_segments(evidence, testable, found, _columns_of(going_on))
    p_values = [result.p_value for result in found.values() if result.p_value is not None]
    p_value = min([_adjusted(whole, weight), *p_values])
    segment = next(iter(flagged), None)
    if has_new_fault and 2 * len(flagged) > len(testable):  # it is everywhere, so name no segment
        segment = None
    columns, symptoms = whole.columns, []
    if segment is not None:
        columns = led_by(flagged[segment].columns[:1], columns, segment)
        symptoms = [_symptom(columns[0], segment)]
    elif has_new_fault:
        columns = led_by(rest.columns, columns, None)
        symptoms = _culprits(rest, alpha, evidence.open_faults)

    finding = "The batch differs from the reference no more than chance allows"
    if drifted and muted:
        finding = f"The drift is confined to what is muted ({quoted(sorted(muted))})"
    elif drifted:
        finding = "The batch differs from the reference only in what has just recovered"
    causes = [*flagged.values(), *([rest] if has_new_fault else []), *([whole] if going_on else [])]
    return Signal(
        comparison=replace(whole, p_value=p_value, columns=columns),
        finding=finding,
        symptoms=symptoms + going_on,
        effect_upper=max((cause.effect_upper for cause in causes), default=0.0),
        top_column=columns[0].name,
        segments=segments.most_telling_first(found, list(flagged)),
    )


def _symptom(column: ColumnResult, segment: Segment | None = None) -> Symptom:
    topic: Topic = "missing" if column.change == "gaps" else "values"
    fault = Fault(column=column.name, topic=topic, change=column.change, summary=column.summary)
    return Symptom(fault, f"{_DIFFERS}, {most_of_all(column.name, segment)}", segment=segment)


def _columns_of(symptoms: Sequence[Symptom]) -> set[str]:
    return held_columns([symptom.fault for symptom in symptoms])


def _culprits(result: Comparison, alpha: float, open_faults: Sequence[Fault]) -> list[Symptom]:
    """The column most to blame and any other that plainly changed alone, or else all together."""
    first, *others = result.columns
    # A second column needs stronger evidence than an alarm, but no more than the splits can give.
    plain = max(alpha / _SECOND_COLUMN, 2 / (result.n_permutations + 1))
    # While a joint drift lasts, the column that comes first is a matter of chance.
    joint = any(fault.topic == "joint" for fault in open_faults)
    if first.change == "none" or (joint and (first.p_value or 1) > plain):
        summary = f"several columns moved together, most of all {quoted([first.name])}"
        if region := result.details.get("region"):
            summary = region["summary"]
        fault = Fault(column=None, topic="joint", change="joint", summary=summary)
        return [Symptom(fault, f"{_DIFFERS}, {most_of_all(first.name, None)}")]
    alone = [column for column in others if (column.p_value or 1) <= plain]
    return [_symptom(column) for column in (first, *alone) if column.change != "none"]


def _going_on(evidence: Evidence, whole: Comparison, drifted: bool) -> Iterator[Symptom]:
    """The columns with an open incident that still differ from what they were before it."""
    level = max(evidence.settings.alpha, CLEAR if drifted else 0)
    for column in whole.columns:
        faults = [f for f in evidence.open_faults if f.column == column.name and not f.marginal]
        p_value = column.p_value or 1
        if any(fault.change == "relation" for fault in faults):
            p_value = min(p_value, column.relation_p_value or 1)
        if faults and p_value <= level and column.name not in evidence.baseline.muted:
            yield _symptom(column)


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
    return bonferroni(comparison.p_value, n_tests)


def _test_segments(
    evidence: Evidence,
    testable: list[Segment],
    found: dict[Segment, SegmentResult],
    without: set[str],
) -> dict[Segment, Comparison]:
    """Fill in `found`, and return the segments that drifted, the clearest first."""
    alpha, n_tests = evidence.settings.alpha, 2 * len(testable)
    flagged = {}
    for segment in testable:
        result = evidence.segment(segment, without, alpha / n_tests)
        found[segment] = replace(found[segment], p_value=_adjusted(result, n_tests))
        if _adjusted(result, n_tests) <= alpha:
            flagged[segment], top = result, result.columns[0]
            summary = f"{top.name}: {top.summary}"
            found[segment] = replace(found[segment], top_column=top.name, summary=summary)
    order = sorted(flagged, key=lambda s: (flagged[s].p_value, -flagged[s].effect))
    return {segment: flagged[segment] for segment in order}
