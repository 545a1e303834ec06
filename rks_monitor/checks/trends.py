"""A batch's trends under the policy. They never alarm, and only some are worth a notice."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from typing import Any

from rks_monitor.advisories import trend_outcome, trend_timeline
from rks_monitor.alerting import policy
from rks_monitor.alerting.harm import Harm
from rks_monitor.alerting.policy import Decision
from rks_monitor.detectors import trend
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.faults import Fault, FaultKey, Subject, held_by
from rks_monitor.formatting import percent, shortened
from rks_monitor.records import Outcome, Timeline
from rks_monitor.store import Entry

_MATTERS = 0.05  # of the predictions, unless `min_impact` says otherwise
_MATTERS_GREATLY = 0.25
_SAME_DECAY = 28  # batches, within which decay that comes back is no news
_MOST_NOTICES = 2  # under one reference, after which only decay is news
_MOST_INDEXED, _MOST_STORED = 3, 50  # distances


@dataclass(frozen=True, kw_only=True)
class Trends:
    """`words` end the report's reason. A batch that could not be judged has no `decision`."""

    decision: Decision | None = None
    distances: dict[str, float]
    words: str = ""

    def added_to(self, alarms: Decision) -> Decision:
        if self.decision is None:
            return alarms
        order = ("new", "ongoing", "resolved")
        incidents = [*alarms.incidents, *self.decision.incidents]
        return replace(
            alarms,
            notify=alarms.notify or self.decision.notify,
            incidents=sorted(incidents, key=lambda one: order.index(one.status)),
        )

    def details(self) -> dict[str, Any]:
        return (
            {"distances": dict(islice(self.distances.items(), _MOST_STORED))}
            if self.distances
            else {}
        )

    def index_fields(self, *, rolls: bool) -> dict[str, Any]:
        """What `trend_outcome` reads. Earlier releases know none of it."""
        if self.decision is None:
            return {"trends": None} if rolls else {}
        faults = self.decision.periods[0].faults
        return {
            "trends": [replace(one, summary=shortened(one.summary)).to_dict() for one in faults],
            "distances": dict(islice(self.distances.items(), _MOST_INDEXED)),
        }


def weigh(
    case: Case, alarms: Decision, batches: Timeline, stored: Entry | None, harm: Harm
) -> tuple[Decision, Trends]:
    """`case` is the batch's last period, and `stored` the report that it supersedes.

    One event gives one notice, so the decision on `alarms` may lose its own.
    """
    if not trend.can_judge(case):
        return alarms, Trends(distances={})
    baseline, timeline = case.past.baseline, trend_timeline(batches.entries, batches.answers)
    last = alarms.periods[-1]
    own = Outcome(entry=last.entry, time=last.entry.at_microseconds, version=last.version, n_rows=1)
    previous = next((one for one in timeline.before(own.place) if not one.blind), None)
    first = baseline.oldest.number
    standing = previous.faults if previous and previous.version >= first else ()
    keys, held = {fault.key for fault in standing}, held_by(last.faults) or ()
    found = [
        replace(one, muted=one.column in baseline.muted or _is_dismissed(one, standing, timeline))
        for one in trend.detect(case, keys)
        if one.key in keys or Subject.of(one) not in held  # a gross fault is no slow drift
    ]
    own = timeline.answered(replace(own, faults=tuple(found)))
    once = baseline.settings.model_copy(update={"notify_on": "incident", "persistence": (1, 1)})
    superseded = [trend_outcome(stored)] if stored else []
    decision = policy.decide([own], timeline, superseded, baseline.acceptances, once)

    known: list[Anomaly] = []
    news: dict[Anomaly, str] = {}
    if decision.notify and baseline.settings.notify_on == "incident":
        alarmed = [*alarms.periods, *islice(batches.before(alarms.periods[0].place), trend.LATELY)]
        earlier = [*takewhile(lambda one: one.version >= first, timeline.before(own.place))]
        known = [one for one in decision.news if _is_known(one, alarmed, earlier)]
        decays = [one for one in decision.news if one not in known and one.step == trend.DECAY]
        news = {one: "" for one in decays if not _may_pass(one, found, earlier)}
        others = [one for one in decision.news if one not in known and one not in decays]
        # The model is asked when a trend begins, and then once in a while as it grows.
        is_due = decision.new or len(timeline.entries) % trend.LATELY == 0
        if is_due and _n_notices(earlier) < _MOST_NOTICES:
            news |= _harmful(others, earlier, harm, baseline.settings.min_impact)
    decision = decision.postponed(but=[*known, *news], notify=bool(news))
    # Decay that was told may go on to alarm. Growth, as of a running total, excuses no fault.
    echoes = {key[:2] for key in _told([previous] if previous else []) if key.step == trend.DECAY}
    if alarms.notify and all(a.key[:2] in echoes and _is_slight(a) for a in alarms.news):
        alarms = alarms.postponed()
    words = "".join(f" {one.sentence}{why}." for one, why in islice(news.items(), _MOST_INDEXED))
    distances = case.shared(trend.Drifts).distances()
    return alarms, Trends(decision=decision, distances=distances, words=words)


def _is_known(anomaly: Anomaly, alarmed: Sequence[Outcome], earlier: Sequence[Outcome]) -> bool:
    """Seasons move a column to and fro, so under one reference its drift is told once."""
    since = earlier[:_SAME_DECAY] if anomaly.step == trend.DECAY else earlier
    return anomaly.key in _told(since) or anomaly.key[:2] in {key[:2] for key in _told(alarmed)}


def _may_pass(decay: Anomaly, found: Sequence[Anomaly], earlier: Sequence[Outcome]) -> bool:
    """Where decay has come and gone, as outages do, the next is news once it has stayed."""
    ended = _told(earlier) - {one.key for one in found}
    has_it = [
        any(fault.key == decay.key for fault in one.faults) for one in earlier if not one.blind
    ]
    has_stayed = len(has_it) >= _SAME_DECAY and all(has_it[:_SAME_DECAY])
    return any(key.step == trend.DECAY for key in ended) and not has_stayed


def _n_notices(earlier: Sequence[Outcome]) -> int:
    """How many of these batches, newest first, were the first to tell of some trend."""
    return len({*{key: one.place for one in earlier for key in _told([one])}.values()})


def _harmful(
    anomalies: Sequence[Anomaly], earlier: Sequence[Outcome], harm: Harm, min_impact: float
) -> dict[Anomaly, str]:
    """Each with the end of its sentence. Seasons move many columns, so the second needs more."""
    changed, found = harm.of_trends(anomalies), {}
    is_told = any(key.step != trend.DECAY for key in _told(earlier))
    for one in anomalies:
        least = max(min_impact or _MATTERS, _MATTERS_GREATLY * (is_told and one.faint))
        if (share := changed.get(one.column or "", 0.0)) >= least:
            found[one] = f", which changes {percent(share)} of the model's predictions"
    return found


def _told(outcomes: Sequence[Outcome]) -> set[FaultKey]:
    faults = (fault for one in outcomes if one.alarm for fault in one.faults)
    return {fault.key for fault in faults if not fault.postponed and not fault.muted}


def _is_slight(anomaly: Anomaly) -> bool:
    return not anomaly.outright and (anomaly.marginal or anomaly.faint)


def _is_dismissed(anomaly: Anomaly, standing: Sequence[Fault], timeline: Timeline) -> bool:
    """A trend that was dismissed stays quiet for as long as it lasts."""
    if all(fault.key != anomaly.key for fault in standing):
        return False
    dismissals = {one.report_id: one for one in timeline.answers if one.kind == "dismiss"}
    for outcome in timeline.before() if dismissals else ():
        if not outcome.blind and all(fault.key != anomaly.key for fault in outcome.faults):
            return False
        if (answer := dismissals.get(outcome.entry.report_id)) and answer.covers(anomaly):
            return True
    return False
