"""The signal of a monitor that has periods: what is unusual, and not merely different."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rks_monitor.checks import segments
from rks_monitor.checks.accounts import Account, Accounts
from rks_monitor.checks.evidence import Evidence
from rks_monitor.checks.judgement import Judgement, Suspect
from rks_monitor.checks.signals import Signal, Symptom, led_by, most_of_all
from rks_monitor.checks.witness import PeriodWitness, period_witness
from rks_monitor.comparison.projection import placed
from rks_monitor.comparison.results import ColumnResult, Comparison
from rks_monitor.errors import quoted
from rks_monitor.explain.values import without_unit_hint
from rks_monitor.faults import Fault
from rks_monitor.measures.categories import category_fall
from rks_monitor.measures.joint import rks_degree
from rks_monitor.measures.table import row_count
from rks_monitor.report import SegmentResult
from rks_monitor.stats import ONE_SIDED_95

_CHARTED = 12
_HINT = 0.5  # of the threshold: enough to say where lost rows went
_EXPECTED_ROWS = 3  # of a category, among those that are left, for its absence to be no chance
_LEFT = 0.1  # of its usual share, at most
_WITNESS_KEYS = ("projection", "top_rows")


def calibrated_signal(evidence: Evidence, judgement: Judgement) -> Signal:
    whole, accounts = evidence.whole(), Accounts(evidence, judgement)
    is_joint = any(suspect.key.topic == "joint" for suspect in judgement.suspects)
    joint = None
    if is_joint or not evidence.brief:
        joint = _joint_witness(evidence, judgement, accounts)
    among = f"among the {judgement.n_periods} past periods"
    explained = [(suspect, accounts.of(suspect)) for suspect in judgement.suspects]
    symptoms = [_symptom(*pair, among, joint, evidence) for pair in explained]
    leaders: dict[str, Account] = {}
    for suspect, account in explained:
        if suspect.key.column and account:
            leaders.setdefault(suspect.key.column, account)

    hint = _column_to_look_at(judgement, joint)
    names = judgement.layout.names
    results = {column.name: _usual(column) for column in whole.columns}
    for name, account in leaders.items():
        if name in results:
            results[name] = replace(results[name], **account.description._asdict())
    order = dict.fromkeys([*leaders, hint, *(names[at] for at in judgement.blame)])
    columns = led_by([results[name] for name in order if name in results], whole.columns, None)

    comparison = replace(whole, columns=columns)
    if not evidence.brief:
        comparison = _with_witness(comparison, evidence, judgement, joint, leaders)
    muted = [] if symptoms else judgement.unusual_but_muted
    charted = list(leaders.items())[:_CHARTED]
    details = {
        **comparison.details,
        "histograms": {name: one.histogram for name, one in charted if one.histogram},
        "relations": {name: one.scatter for name, one in charted if one.scatter},
        "period": _details(judgement, [*leaders, *muted], explained),
    }
    details.pop("region", None)  # it was found without periods, so it may differ every day
    differs = whole.p_value is not None and whole.p_value <= evidence.settings.alpha
    usual = "differs from the reference, but that is usual" if differs else "is ordinary"
    if muted:
        usual = f"is unusual only in what is muted ({quoted(muted)}),"
    elif judgement.score >= judgement.threshold:
        usual = "has no fault of its own, though it stands out"
    return Signal(
        comparison=replace(comparison, details=details),
        finding=f"The batch {usual} {among}",
        symptoms=symptoms,
        effect_upper=_effect_upper(evidence, judgement, whole),
        top_column=hint,
        segments=_segments(evidence, judgement, accounts),
        period_p_value=judgement.p_value(judgement.score),
    )


def _usual(column: ColumnResult) -> ColumnResult:
    """A column that moved as it always does has not changed its unit, however far it has come."""
    return replace(column, summary=without_unit_hint(column.summary))


def _symptom(
    suspect: Suspect,
    account: Account | None,
    among: str,
    joint: PeriodWitness | None,
    evidence: Evidence,
) -> Symptom:
    column, topic, step = suspect.key
    if account is None:  # nothing in this batch can tell, so the incident stands as it was
        fault = next(fault for fault in evidence.open_faults if fault.key == suspect.key)
        return Symptom.unchanged(fault)
    change, summary = account.description
    if column is not None:
        sentence = f"The batch is unusual {among}, {most_of_all(column, account.segment)}"
    elif topic == "rows":
        sentence = f"The batch is unusual {among}, in {summary}"
    else:
        heaviest = quoted(joint.heaviest()) if joint else "several columns"
        summary = f"some rows lie far out along {heaviest}"
        sentence = f"No column is unusual alone, but the RKS witness is, {among}: {summary}"
    fault = Fault(
        column=column,
        topic=topic,
        step=step,
        change=change,
        summary=summary,
        marginal=suspect.marginal,
    )
    return Symptom(fault, sentence, segment=account.segment)


def _joint_witness(
    evidence: Evidence, judgement: Judgement, accounts: Accounts
) -> PeriodWitness | None:
    """Of the degree that stands out most."""
    found, pool = judgement.assessment, judgement.assessment.pool
    degrees = np.flatnonzero(judgement.kinds == rks_degree)
    if pool is None or not len(degrees):
        return None
    degree = int(found.measures.parameters[degrees[judgement.sizes[degrees].argmax()]])
    batch = evidence.batch
    joint = period_witness(pool, degree, batch.rows.table, accounts.categories, evidence.settings)
    positions = None if batch.source.remote else batch.positions
    return joint._replace(details=placed(joint.details, positions))


def _column_to_look_at(judgement: Judgement, joint: PeriodWitness | None) -> str | None:
    """For a batch in which no column is at fault."""
    names, topics = judgement.layout.names, [suspect.key.topic for suspect in judgement.suspects]
    if "joint" in topics and joint is not None:
        return joint.heaviest()[0]
    if "rows" not in topics:
        return names[judgement.blame[0]] if judgement.blame else None
    scores, falls = judgement.assessment.scores, judgement.kinds == category_fall
    fewer = scores.signed[-1, judgement.kinds == row_count][0] < 0
    least_share = _EXPECTED_ROWS / judgement.assessment.periods[-1].n_rows
    falls &= scores.expected[-1] >= np.log(least_share)
    falls &= judgement.assessment.measures.values[-1] < scores.expected[-1] + np.log(_LEFT)
    lost = judgement.column_scores(falls)
    return names[lost.argmax()] if fewer and lost.max() >= _HINT * judgement.threshold else None


def _with_witness(
    whole: Comparison,
    evidence: Evidence,
    judgement: Judgement,
    joint: PeriodWitness | None,
    leaders: dict[str, Account],
) -> Comparison:
    """The search by periods gives the witness, unless it missed the column that is at fault."""
    name, account = next(iter(leaders.items()), (None, None))
    stands_out = judgement.sizes[judgement.kinds == rks_degree].max(initial=0) > 1
    if joint and (account is None or (stands_out and name in joint.heaviest(most=16))):
        # A column that is muted or held back was not searched. Its weight is 0, and not absent.
        features = whole.witness.direction if whole.witness else {}
        direction = {name: 0.0 for name in judgement.layout.names if name in features}
        witness = replace(joint.witness, direction=direction | joint.witness.direction)
        return replace(whole, witness=witness, details={**whole.details, **joint.details})
    if name is None or account is None or whole.witness is None:
        return whole
    focused = evidence.among({name, *account.partners[:1]}, account.window)
    if focused.witness is None:
        return whole
    direction = dict.fromkeys(whole.witness.direction, 0.0) | focused.witness.direction
    details = {key: focused.details[key] for key in _WITNESS_KEYS}
    details["witness_encoder"] = focused.details["encoder"]
    witness = replace(focused.witness, direction=direction)
    return replace(whole, witness=witness, details={**whole.details, **details})


def _effect_upper(evidence: Evidence, judgement: Judgement, whole: Comparison) -> float:
    """Without the muted columns. What is wrong with the table as a whole is never too small."""
    suspects, settings = judgement.suspects, evidence.settings
    if not suspects or any(suspect.key.topic == "rows" for suspect in suspects):
        return float("inf")
    lead = suspects[0].lead
    if lead is not None and (segment := judgement.segment_of(lead)):
        return evidence.segment(segment).effect_upper
    # The margin of error alone often reaches min_effect, and then no test is needed.
    margin = ONE_SIDED_95 / np.sqrt(min(evidence.batch.n_rows, settings.max_rows))
    if margin >= settings.min_effect or whole.p_value is None:
        return float("inf")
    return evidence.whole(without=evidence.baseline.muted).effect_upper


def _details(
    judgement: Judgement,
    unusual: list[str],
    explained: list[tuple[Suspect, Account | None]],
) -> dict[str, Any]:
    scores = judgement.column_scores()
    blamed = {judgement.layout.names[at]: float(scores[at]) for at in judgement.blame}
    charts = [{"column": s.key.column, **a.chart} for s, a in explained[:_CHARTED] if a]
    return {
        "columns": {name: judgement.p_value(score) for name, score in blamed.items()},
        "scores": {name: round(score, 2) for name, score in blamed.items()},
        "unusual": unusual,
        "measures": charts,
        "n_periods": judgement.n_periods,
        "level": judgement.level,
    }


def _segments(evidence: Evidence, judgement: Judgement, accounts: Accounts) -> list[SegmentResult]:
    found, assessment = segments.survey(evidence), judgement.assessment
    scores = {}
    for segment, result in found.items():
        if result.status in ("new", "gone"):
            continue
        if segment not in assessment.segments or segment not in assessment.periods[-1].segments:
            found[segment] = replace(result, status="small", summary="too few rows to calibrate")
            continue
        sizes = np.where(
            assessment.parts == assessment.segments.index(segment) + 1, judgement.sizes, 0
        )
        result = replace(result, status="tested", p_value=judgement.p_value(float(sizes.max())))
        if sizes.max() >= judgement.threshold:
            own = np.where(judgement.of_relations, 0, sizes)
            lead = int((own if own.max() >= judgement.threshold else sizes).argmax())
            name = judgement.layout.names[judgement.owners[0, lead]]
            words = accounts.of_column(name, lead).words.summary
            result = replace(result, top_column=name, summary=f"{name}: {words}")
            scores[segment] = sizes.max()
        found[segment] = result
    return segments.most_telling_first(found, sorted(scores, key=lambda segment: -scores[segment]))
