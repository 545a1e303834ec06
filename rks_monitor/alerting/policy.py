"""The one policy: `mute`, `min_effect`, `persistence`, incidents, `notify_on` and `cooldown`.

It is the same whichever detector found an anomaly, and whether or not there are periods.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice, takewhile

from rks_monitor.alerting.incidents import Run, Runs, all_runs, incidents
from rks_monitor.detectors.base import Anomaly
from rks_monitor.faults import Fault, FaultKey, is_stale
from rks_monitor.records import Acceptance, Outcome, Timeline, standing_faults
from rks_monitor.report import Incident, Status
from rks_monitor.settings import MonitorSettings
from rks_monitor.slices.places import Place

# A faint fault that comes during an incident, or as it ends, joins it until it has lasted so long.
_ITS_OWN = 3  # periods
_ENDINGS = {
    "accepted": " (accepted as the new normal)",
    "dismissed": " (dismissed as a false alarm)",
}


@dataclass(frozen=True, kw_only=True)
class Decision:
    """On one batch.

    Attributes
    ----------
    periods : list of Outcome
        Each period's faults, and whether persistence made an alarm of them.
    new : list of Anomaly
        Those that continue no earlier batch's incident, most to blame first. None is muted.
    ongoing : list
        The others, each with the outcome that opened its incident.
    n_flagged : int
        How many of the periods that `persistence` looks at have a fault.
    news : list of Anomaly
        Those that a notice would be about.
    places : list
        The rows of each incident that this batch opened or continued.
    """

    periods: list[Outcome]
    new: list[Anomaly]
    ongoing: list[tuple[Anomaly, Outcome]]
    n_flagged: int
    news: list[Anomaly]
    notify: bool
    incidents: list[Incident]
    places: list[tuple[Incident, Place]]

    @property
    def anomalies(self) -> list[Anomaly]:
        return [*self.new, *(anomaly for anomaly, _ in self.ongoing)]

    @property
    def alarm(self) -> bool:
        return any(period.alarm for period in self.periods)

    def postponed(self, *, but: Sequence[Anomaly] = (), notify: bool = False) -> Decision:
        """Without its notice, which a later batch of the same incident may still give."""
        periods = _postponing(self.periods, {one.key for one in self.news if one not in but})
        return replace(self, periods=periods, notify=notify)


def _postponing(periods: Sequence[Outcome], keys: Collection[FaultKey]) -> list[Outcome]:
    def marked(fault: Fault) -> Fault:
        return replace(fault, postponed=fault.postponed or fault.key in keys)

    return [replace(one, faults=tuple(map(marked, one.faults))) for one in periods]


def look_back(settings: MonitorSettings) -> int:
    """How many earlier batches the policy reads."""
    return max(settings.persistence[1] - 1, settings.cooldown)


def is_small(anomaly: Anomaly, settings: MonitorSettings) -> bool:
    return anomaly.effect_upper < settings.min_effect


def faults_of(
    anomalies: Sequence[Anomaly],
    standing: Sequence[Fault],
    unread: Collection[str],
    is_muted: Callable[[Anomaly], bool],
    settings: MonitorSettings,
) -> tuple[Anomaly, ...]:
    """The anomalies of one period that are kept, one for each key, the breaks first.

    A fault that is `standing` from the period before goes on where this one cannot show it: in
    the columns that were `unread`, and in all if its rows are stale. One that is muted is kept
    too, so that it is not learnt.
    """
    unseen = [
        Anomaly.continuing(fault, outright=True)
        for fault in standing
        if fault.topic in ("values", "missing") and not fault.marginal
        if is_stale(anomalies) or fault.column in unread
    ]
    if is_stale(anomalies):  # and then its measures are another period's too
        anomalies = [anomaly for anomaly in anomalies if anomaly.outright]
    # Where a fault that was answered has grown into another, only the new one is news.
    answered = {fault.key for fault in standing if fault.muted and fault.column is not None}
    answered &= {one.key._replace(step=one.step - 1) for one in anomalies if not one.outright}
    kept = {}
    for anomaly in sorted([*anomalies, *unseen], key=lambda one: not one.outright):
        if anomaly.key not in kept and not is_small(anomaly, settings):
            kept[anomaly.key] = replace(anomaly, muted=anomaly.key in answered or is_muted(anomaly))
    return tuple(kept.values())


def decide(
    periods: Sequence[Outcome],
    timeline: Timeline,
    superseded: Sequence[Outcome],
    acceptances: Sequence[Acceptance],
    settings: MonitorSettings,
) -> Decision:
    """The faults of `periods` are from `faults_of`, and `timeline` has the other batches."""
    first, entry = periods[0].place, periods[0].entry
    runs = Runs.before(timeline, first, acceptances)
    previous = next((one for one in timeline.before(first) if not one.blind), None)
    watched = [
        run
        for run in runs.all
        if not run.ended
        or (run.ended != "resolved" and previous and run.last.time >= previous.time)
    ]
    were_open = [run.latest for run in runs.open if run.since is not None]
    judged, found, n_flagged = _persisting(periods, timeline, runs, settings)
    alarmed = {run: anomaly for run, anomaly in found.items() if run.since is not None}

    following = timeline.following(periods[-1].place)
    news = list(alarmed.values())
    if settings.notify_on == "incident":
        # A backfill may only move the start of a known incident, and a correction may repeat one.
        repeated, continued = _told(superseded, acceptances), _told([following], acceptances)
        news = [
            anomaly
            for run, anomaly in alarmed.items()
            if not run.told and not _continues(anomaly, repeated + continued * (not run.ended))
        ]
        if any(
            run.told for run in watched if not run.latest.muted and run.ended in (None, "resolved")
        ):
            joining = {a.key for run, a in alarmed.items() if a.faint and run.length < _ITS_OWN}
            joining &= {anomaly.key for anomaly in news}
            if joining >= {anomaly.key for anomaly in news}:
                judged, news = _postponing(judged, joining), []

    later = [fault for one in (*periods, following) if one for fault in one.faults]
    corrected = {
        fault.key: fault
        for one in superseded
        for fault in one.faults
        if one.alarm and not fault.muted and not _continues(fault, were_open)
        if not any(fault.key.is_continued_by(other.key) for other in later)
    }
    opened = {run: a for run, a in found.items() if run.since is None or run.since.entry == entry}
    ongoing = {run: anomaly for run, anomaly in found.items() if run not in opened}
    lasting = [*_listed("new", opened), *_listed("ongoing", ongoing)]
    ended = {run: run.opening for run in (*watched, *alarmed) if run.ended}
    decision = Decision(
        periods=judged,
        new=list(opened.values()),
        ongoing=[(anomaly, run.since) for run, anomaly in ongoing.items() if run.since],
        n_flagged=n_flagged,
        news=news,
        notify=bool(news),
        incidents=[
            *(incident for incident, _ in (*lasting, *_listed("resolved", ended))),
            *(_incident(f, "resolved", entry.batch_id) for f in corrected.values()),
        ],
        places=[(incident, place) for incident, place in lasting if place],
    )
    is_cooling = any(batch.notify for batch in timeline.last_batches(first, settings.cooldown))
    return decision.postponed() if is_cooling else decision


def revised(before: Timeline, after: Timeline) -> list[Incident]:
    """The incidents that are open, or have come or gone, when late evidence changes any outcome.

    One that overlaps an earlier one is the same, wherever its start has moved.
    """
    old, new = (
        [run for run in incidents(all_runs(one, ())) if not run.latest.muted]
        for one in (before, after)
    )

    def is_same(one: Run, other: Run) -> bool:
        overlap = one.began.time <= other.last.time and other.began.time <= one.last.time
        return overlap or not (one.ended or other.ended)

    was_open = [run for run in old if not run.ended]
    going_on = [run for run in new if not run.ended and any(is_same(run, o) for o in was_open)]
    unknown = [run for run in new if not any(is_same(run, other) for other in old)]
    opened = [run for run in new if run in unknown or not (run.ended or run in going_on)]
    ended = [*(run for run in opened if run.ended), *(() if going_on else was_open)]
    groups: dict[Status, list[Run]] = {"new": opened, "ongoing": going_on, "resolved": ended}
    return [
        incident
        for status, runs in groups.items()
        for incident, _ in _listed(status, {run: run.latest for run in runs})
    ]


def _persisting(
    periods: Sequence[Outcome], timeline: Timeline, runs: Runs, settings: MonitorSettings
) -> tuple[list[Outcome], dict[Run, Anomaly], int]:
    """Walk `runs` through a batch's periods, and any other batches that lie between them.

    Returns the periods with their alarms, each run's first anomaly in them, and `n_flagged`.
    """
    first, last, (needed, among) = periods[0], periods[-1], settings.persistence
    recent = list(islice(timeline.before(first.place), among - 1))
    between = takewhile(lambda one: one.place < last.place, timeline.after(first.place))
    judged, n_flagged = [], 0
    found: dict[Run, Anomaly] = {}
    for one in sorted([*periods, *between], key=lambda one: one.place):
        if one.entry == first.entry:
            loud = [f for f in one.faults if isinstance(f, Anomaly) and not f.muted]
            # A new reference starts the count afresh, but an open incident keeps the gate shut.
            count = 1 + sum(p.flagged for p in recent[: among - 1] if p.version == one.version)
            goes_on = any((run := runs.of(fault)) and run.since for fault in loud)
            alarm = goes_on or any(fault.outright or count >= needed for fault in loud)
            judged.append(replace(one, alarm=alarm))
            untold = tuple(replace(fault, postponed=True) for fault in one.faults)
            runs.add(replace(judged[-1], faults=untold))
            found |= {run: fault for fault in loud if (run := runs.of(fault)) and run not in found}
            n_flagged = max(n_flagged, count * bool(loud))
        else:
            runs.add(one)
        recent.insert(0, one)
    return judged, found, n_flagged


def _told(outcomes: Sequence[Outcome | None], acceptances: Sequence[Acceptance]) -> list[Fault]:
    alarms = (outcome for outcome in outcomes if outcome is not None and outcome.alarm)
    faults = (fault for outcome in alarms for fault in standing_faults(outcome, acceptances))
    return [fault for fault in faults if not fault.postponed and not fault.muted]


def _continues(fault: Fault, others: Sequence[Fault]) -> bool:
    return any(other.key.is_continued_by(fault.key) for other in others)


def _listed(status: Status, faults: Mapping[Run, Fault]) -> Iterator[tuple[Incident, Place | None]]:
    for run, fault in faults.items():
        if run.since is not None:
            # An incident keeps its kind from first to last, so that receivers can pair its notices.
            change = fault.change if run.opening.topic == "unknown" else run.opening.change
            note = _ENDINGS.get(run.ended or "", "")
            place = fault.place if isinstance(fault, Anomaly) else None
            fault = replace(
                fault, change=change, summary=fault.summary + note, began=run.opening.began
            )
            incident = _incident(fault, status, run.since.entry.batch_id)
            yield replace(incident, where=place.sql if place else None), place


def _incident(fault: Fault, status: Status, since: str) -> Incident:
    return Incident(
        column=fault.column,
        change=fault.change,
        status=status,
        since=since,
        summary=fault.summary,
        began=datetime.fromisoformat(fault.began) if fault.began else None,
    )
