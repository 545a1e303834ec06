"""A decision in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rks_monitor.alerting.policy import Decision, is_small
from rks_monitor.batches.calendar import DAY, Calendar
from rks_monitor.detectors.base import Anomaly
from rks_monitor.detectors.segments import named
from rks_monitor.reference.baseline import Baseline
from rks_monitor.render.words import in_a_reason

_MOST_LISTED = 3  # ongoing incidents


def reason(decision: Decision, found: Sequence[Anomaly], otherwise: str, baseline: Baseline) -> str:
    """`found` has the anomalies that were too small too. `otherwise` is said if there are none."""
    settings = baseline.settings
    if decision.alarm:
        ongoing = _still_open(decision, Calendar.of(settings))
        return _sentences(decision.new or decision.anomalies) + ongoing
    if decision.new:
        needed, among = settings.persistence
        return (
            f"{_opening(decision.new[0])}, but that makes only {decision.n_flagged} of the last "
            f"{among} batches, and persistence asks for {needed}."
        )
    muted = [f for one in decision.periods for f in one.faults if f.muted]
    expected = [answer for one in decision.periods for answer in one.answers]
    if expected and muted:
        why = f" ({expected[0].reason})" * bool(expected[0].reason)
        return f"The batch is unusual, as was expected{why}."
    if any(fault.column not in baseline.muted for fault in muted):
        return "The batch is unusual, but it is like one whose alarm was dismissed."
    if small := [anomaly for anomaly in found if is_small(anomaly, settings)]:
        return (
            f"{_opening(small[0])}, but the effect is below min_effect ({settings.min_effect:g})."
        )
    return f"{otherwise}."


def _sentences(anomalies: Sequence[Anomaly]) -> str:
    breaks = [anomaly.sentence for anomaly in anomalies if anomaly.outright]
    if len(breaks) > 2:
        return f"{breaks[0]} There are {len(breaks) - 1:,} more such faults."
    return " ".join(breaks) or f"{_opening(anomalies[0])}."


def _opening(anomaly: Anomaly) -> str:
    return anomaly.sentence + (f" within {named(anomaly.segment)}" if anomaly.segment else "")


def _still_open(decision: Decision, calendar: Calendar) -> str:
    parts = [
        f"{in_a_reason(anomaly.column, anomaly.change)} since {_when(since.time, calendar)}"
        for anomaly, since in decision.ongoing
    ]
    parts = list(dict.fromkeys(parts))
    more = f"; and {len(parts) - _MOST_LISTED:,} more" * (len(parts) > _MOST_LISTED)
    return f" Ongoing: {'; '.join(parts[:_MOST_LISTED])}{more}." if parts else ""


def _when(microseconds: int, calendar: Calendar) -> str:
    """Such as "28 August", with the time of day where batches are more frequent than days."""
    clock = calendar.clock(calendar.dated(np.array([microseconds], dtype="datetime64[us]")))[0]
    moment = clock.astype(np.dtype("datetime64[s]")).item()
    return f"{moment.day} {moment:%B}" + f" at {moment:%H:%M}" * (calendar.seconds < DAY)
