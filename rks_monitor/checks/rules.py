"""From symptoms to an alarm and a notice, and the sentences that say why."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from rks_monitor.batches.calendar import DAY, Calendar, as_times
from rks_monitor.batches.rows import Segment
from rks_monitor.checks.incidents import Surroundings
from rks_monitor.checks.signals import Signal, Symptom
from rks_monitor.faults import Fault
from rks_monitor.records import Outcome
from rks_monitor.render.words import in_a_reason
from rks_monitor.settings import MonitorSettings
from rks_monitor.store import Entry

ADVICE_WINDOW = 10
_MOST_LISTED = 3  # ongoing incidents, in a reason


@dataclass(frozen=True, kw_only=True)
class Decision:
    """`faults` are what the batch alone earns, new ones first; `alarm` is that once persistence
    agrees. `news` are those that a notice would be about. `segments` has, for a column that is at
    fault only in one segment, that segment."""

    faults: list[Fault]
    news: list[Fault]
    segments: dict[str, Segment]
    alarm: bool
    notify: bool
    reason: str
    top_column: str | None


def look_back(settings: MonitorSettings) -> int:
    """How many earlier batches the rules read."""
    return max(settings.persistence[1] - 1, settings.cooldown, ADVICE_WINDOW)


def decide(
    signal: Signal,
    breaks: Sequence[Symptom],
    earlier: Sequence[Outcome],
    around: Surroundings,
    superseded: Outcome | None,
    *,
    version: int,
    settings: MonitorSettings,
) -> Decision:
    """`breaks` each make an alarm outright; `earlier` is newest first."""
    small = bool(signal.symptoms) and signal.effect_upper < settings.min_effect
    by_key: dict[object, Symptom] = {}
    for symptom in (*breaks, *([] if small else signal.symptoms)):
        by_key.setdefault(symptom.fault.key, symptom)
    new = [one for one in by_key.values() if not around.since(one.fault)]
    ongoing = [one for one in by_key.values() if around.since(one.fault)]
    faults = [one.fault for one in (*new, *ongoing)]

    needed, among = settings.persistence
    # A new reference starts the count afresh.
    count = 1 + sum(past.flagged for past in earlier[: among - 1] if past.version == version)
    # An incident that outlives a reference version keeps the gate shut.
    alarm = bool(breaks) or bool(ongoing) or (bool(faults) and count >= needed)
    if small and not faults:
        sentence = signal.symptoms[0].sentence
        reason = f"{sentence}, but the effect is below min_effect ({settings.min_effect:g})."
    elif faults and not alarm:
        reason = (
            f"{new[0].sentence}, but that makes only {count} of the last {among} batches, "
            f"and persistence asks for {needed}."
        )
    elif faults:
        reason = _sentences(new or ongoing) + _still_open(ongoing, around, Calendar.of(settings))
    else:
        reason = f"{signal.finding}."

    cooling = any(past.notify for past in earlier[: settings.cooldown])
    news = around.untold(faults, superseded) if settings.notify_on == "incident" else faults
    named = (one.fault.column for one in new or ongoing if one.fault.column is not None)
    hint = signal.top_column if signal.symptoms or not breaks else None
    decision = Decision(
        faults=faults,
        news=news,
        segments={
            s.fault.column: s.segment for s in by_key.values() if s.fault.column and s.segment
        },
        alarm=alarm,
        notify=alarm and bool(news),
        reason=reason,
        top_column=next(named, hint),
    )
    return postponed(decision) if cooling else decision


def postponed(decision: Decision) -> Decision:
    """Without its notice, which a later batch of the same incident may still give."""
    faults = [replace(fault, postponed=fault in decision.news) for fault in decision.faults]
    return replace(decision, faults=faults, notify=False)


def _sentences(symptoms: Sequence[Symptom]) -> str:
    breaks = [one.sentence for one in symptoms if one.outright]
    if len(breaks) > 2:
        return f"{breaks[0]} There are {len(breaks) - 1:,} more such faults."
    return " ".join(breaks) or f"{symptoms[0].sentence}."


def _still_open(ongoing: Sequence[Symptom], around: Surroundings, calendar: Calendar) -> str:
    parts = [
        f"{in_a_reason(fault.column, fault.change)} since {_when(since, calendar)}"
        for fault in (one.fault for one in ongoing)
        if (since := around.since(fault))
    ]
    parts = list(dict.fromkeys(parts))
    more = f"; and {len(parts) - _MOST_LISTED:,} more" * (len(parts) > _MOST_LISTED)
    return f" Ongoing: {'; '.join(parts[:_MOST_LISTED])}{more}." if parts else ""


def _when(entry: Entry, calendar: Calendar) -> str:
    """Such as "28 August", with the time of day where batches are more frequent than days."""
    clock = calendar.clock(calendar.dated(as_times(entry.at)))[0]
    moment = clock.astype(np.dtype("datetime64[s]")).item()
    return f"{moment.day} {moment:%B}" + f" at {moment:%H:%M}" * (calendar.seconds < DAY)


def recent_alarms(
    decision: Decision, earlier: Sequence[Outcome], *, in_a_row: bool
) -> tuple[int, int] | None:
    """How many of the last few batches were flagged, and of how many, if it is most of them."""
    flags = [bool(decision.faults), *(past.flagged for past in earlier[: ADVICE_WINDOW - 1])]
    if in_a_row:
        flags = list(accumulate(flags, min))
    is_most = flags[0] and sum(flags) >= 3 and 2 * sum(flags) > len(flags)
    return (sum(flags), len(flags)) if is_most else None
