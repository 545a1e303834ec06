"""What a report shows of a batch: its columns in the order of blame, its charts and its witness."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rks_monitor.checks.examine import Examined
from rks_monitor.comparison.results import ColumnResult, Comparison
from rks_monitor.detectors import segments
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.detectors.history import AmongPeriods
from rks_monitor.detectors.row_tests import RowTests
from rks_monitor.detectors.two_sample import TwoSample, led_by
from rks_monitor.detectors.wording import Account
from rks_monitor.errors import quoted
from rks_monitor.explain.values import without_unit_hint
from rks_monitor.measures.categories import category_fall
from rks_monitor.measures.joint import rks_degree
from rks_monitor.measures.table import row_count
from rks_monitor.report import SegmentResult

_CHARTED = 12
_HINT = 0.5  # of the threshold: enough to say where lost rows went
_EXPECTED_ROWS = 3  # of a category, among those that are left, for its absence to be no chance
_LEFT = 0.1  # of its usual share, at most
_WITNESS_KEYS = ("projection", "top_rows")


@dataclass(frozen=True)
class Display:
    """`finding` is the reason of a batch with no anomaly, and `top_column` the one to look at."""

    comparison: Comparison
    finding: str
    top_column: str | None = None
    segments: list[SegmentResult] = field(default_factory=list)
    period_p_value: float | None = None


def display(found: Examined) -> Display:
    case, tests = found.leading, found.tests
    if case.is_calibrated:
        shown = _among_periods(case.shared(AmongPeriods), tests)
    elif tests.settings.period is None or case.period is not None:
        shown = _of_two_samples(case)
    else:
        shown = Display(tests.whole(), "Nothing could be judged")
    if not tests.batch.n_rows:
        shown = replace(shown, finding="The batch has no rows, as is usual at this time")
    sides = tests.past.history.periods, found.periods
    old, new = (sum(period.tails.rows for period in side if period.tails) for side in sides)
    counted = {"counts": {"reference": old, "batch": new}} if new else {}
    rows_used = shown.comparison.rows_used | counted
    return replace(shown, comparison=replace(shown.comparison, rows_used=rows_used))


def led_by_faults(
    columns: Sequence[ColumnResult], faults: Sequence[Anomaly], found: Examined
) -> list[ColumnResult]:
    results = {column.name: column for column in columns}
    for one in reversed(faults) if len(found.outcomes) > 1 else ():
        # All the rows together say little of a fault in one period.
        if one.column in results and not one.outright:
            own = results[one.column]
            results[own.name] = replace(own, change=one.change, summary=one.summary)
    return led_by([results[one.column] for one in faults if one.column in results], columns)


def _of_two_samples(case: Case) -> Display:
    found, muted = case.shared(TwoSample), case.past.isolated
    if found.comparison.p_value is None:
        return Display(found.comparison, "Nothing could be tested")
    finding = "The batch differs from the reference no more than chance allows"
    if found.drifted and muted:
        finding = f"The drift is confined to what is muted ({quoted(sorted(muted))})"
    elif found.drifted:
        finding = "The batch differs from the reference only in what has just recovered"
    return Display(found.comparison, finding, found.comparison.columns[0].name, found.segments)


def _among_periods(found: AmongPeriods, tests: RowTests) -> Display:
    whole, attribution = tests.whole(), found.attribution
    leaders: dict[str, Account] = {}
    for suspect, account in found.explained:
        if suspect.key.column and account:
            leaders.setdefault(suspect.key.column, account)
    # A column that moved as it always does has not changed its unit, however far it has come.
    results = {c.name: replace(c, summary=without_unit_hint(c.summary)) for c in whole.columns}
    for name in leaders.keys() & results.keys():
        results[name] = replace(results[name], **leaders[name].description._asdict())
    hint, names = _column_to_look_at(found), attribution.layout.names
    order = dict.fromkeys([*leaders, hint, *(names[at] for at in attribution.blame)])
    columns = led_by([results[name] for name in order if name in results], whole.columns)
    comparison = replace(whole, columns=columns)
    if not tests.brief:
        comparison = _with_witness(comparison, tests, found, leaders)

    muted = [] if found.explained else attribution.unusual_but_muted
    charted = list(leaders.items())[:_CHARTED]
    details = {
        **comparison.details,
        "histograms": {name: one.histogram for name, one in charted if one.histogram},
        "relations": {name: one.scatter for name, one in charted if one.scatter},
        "period": _details(found, [*leaders, *muted]),
    }
    details.pop("region", None)  # it was found without periods, so it may differ every day
    differs = whole.p_value is not None and whole.p_value <= tests.settings.alpha
    usual = "differs from the reference, but that is usual" if differs else "is ordinary"
    if muted:
        usual = f"is unusual only in what is muted ({quoted(muted)}),"
    elif attribution.score >= attribution.threshold:
        usual = "has no fault of its own, though it stands out"
    return Display(
        replace(comparison, details=details),
        f"The batch {usual} {found.among}",
        hint,
        _segments(tests, found),
        attribution.p_value(attribution.score),
    )


def _column_to_look_at(found: AmongPeriods) -> str | None:
    """For a batch in which no column is at fault."""
    attribution = found.attribution
    names, topics = (
        attribution.layout.names,
        [suspect.key.topic for suspect in attribution.suspects],
    )
    if "joint" in topics and found.witness is not None:
        return found.witness.heaviest()[0]
    if "rows" not in topics:
        return names[attribution.blame[0]] if attribution.blame else None
    scores, falls = attribution.found.scores, attribution.kinds == category_fall
    fewer = scores.signed[-1, attribution.kinds == row_count][0] < 0
    least_share = _EXPECTED_ROWS / attribution.found.periods[-1].n_rows
    falls &= scores.expected[-1] >= np.log(least_share)
    falls &= attribution.found.measures.values[-1] < scores.expected[-1] + np.log(_LEFT)
    lost = attribution.column_scores(falls)
    return names[lost.argmax()] if fewer and lost.max() >= _HINT * attribution.threshold else None


def _with_witness(
    whole: Comparison, tests: RowTests, found: AmongPeriods, leaders: dict[str, Account]
) -> Comparison:
    """The search by periods gives the witness, unless it missed the column that is at fault."""
    attribution, joint = found.attribution, found.witness
    name, account = next(iter(leaders.items()), (None, None))
    stands_out = attribution.sizes[attribution.kinds == rks_degree].max(initial=0) > 1
    if joint and (account is None or (stands_out and name in joint.heaviest(most=16))):
        # A column that is muted or held back was not searched. Its weight is 0, and not absent.
        features = whole.witness.direction if whole.witness else {}
        direction = {name: 0.0 for name in attribution.layout.names if name in features}
        witness = replace(joint.witness, direction=direction | joint.witness.direction)
        return replace(whole, witness=witness, details={**whole.details, **joint.details})
    if name is None or account is None or whole.witness is None:
        return whole
    focused = tests.among({name, *account.partners[:1]}, account.window)
    if focused.witness is None:
        return whole
    direction = dict.fromkeys(whole.witness.direction, 0.0) | focused.witness.direction
    details = {key: focused.details[key] for key in _WITNESS_KEYS}
    details["witness_encoder"] = focused.details["encoder"]
    witness = replace(focused.witness, direction=direction)
    return replace(whole, witness=witness, details={**whole.details, **details})


def _details(found: AmongPeriods, unusual: list[str]) -> dict[str, Any]:
    attribution, explained = found.attribution, found.explained
    scores = attribution.column_scores()
    blamed = {attribution.layout.names[at]: float(scores[at]) for at in attribution.blame}
    charts = [{"column": s.key.column, **a.chart} for s, a in explained[:_CHARTED] if a]
    return {
        "columns": {name: attribution.p_value(score) for name, score in blamed.items()},
        "scores": {name: round(score, 2) for name, score in blamed.items()},
        "unusual": unusual,
        "measures": charts,
        "n_periods": attribution.n_periods,
        "level": attribution.level,
    }


def _segments(tests: RowTests, among: AmongPeriods) -> list[SegmentResult]:
    attribution, wording = among.attribution, among.wording
    found, scored = segments.survey(tests), attribution.found
    scores = {}
    for segment, result in found.items():
        if result.status in ("new", "gone"):
            continue
        if segment not in scored.segments or segment not in scored.periods[-1].segments:
            found[segment] = replace(result, status="small", summary="too few rows to calibrate")
            continue
        sizes = np.where(scored.parts == scored.segments.index(segment) + 1, attribution.sizes, 0)
        result = replace(result, status="tested", p_value=attribution.p_value(float(sizes.max())))
        if sizes.max() >= attribution.threshold:
            own = np.where(attribution.of_relations, 0, sizes)
            lead = int((own if own.max() >= attribution.threshold else sizes).argmax())
            name = attribution.layout.names[attribution.owners[0, lead]]
            words = wording.of_column(name, lead).words.summary
            result = replace(result, top_column=name, summary=f"{name}: {words}")
            scores[segment] = sizes.max()
        found[segment] = result
    return segments.most_telling_first(found, sorted(scores, key=lambda segment: -scores[segment]))
