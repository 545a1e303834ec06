"""Which ends of incidents are news, for a sink that tells people of them.

A report lists its incidents as of its own batch time. After a correction or a backfill, that
can repeat an end, or announce one that later batches have already overtaken. Nor is the end
of an incident news if no one was told of its start.
"""

from __future__ import annotations

from dataclasses import replace

from rks_monitor.advisories import trend_outcome
from rks_monitor.records import Timeline, outcomes
from rks_monitor.report import Incident, Report, stored_report
from rks_monitor.store import Entry, Store


def with_untold_endings(store: Store, entry: Entry, report: Report) -> Report:
    """The report, less the resolved incidents whose end is no news."""
    lasting = [incident for incident in report.incidents if incident.status != "resolved"]
    ended = [incident for incident in report.incidents if incident.status == "resolved"]
    if not ended or not report.n_batch:  # an empty batch shows nothing to be well
        return replace(report, incidents=lasting)
    earlier = store.stored_before(entry)
    superseded = _incidents(store, _superseded(entry, earlier))
    told = {(each.column, each.since) for each in superseded if each.status == "resolved"}
    following = _incidents(store, _following(entry, earlier))
    overtaken = {(each.column, each.change == "trend") for each in following}
    news = [
        incident
        for incident in ended
        if (incident.column, incident.since) not in told
        if (incident.column, incident.change == "trend") not in overtaken
        if _was_announced(incident, earlier)
    ]
    return replace(report, incidents=[*lasting, *news])


def _was_announced(incident: Incident, earlier: list[Entry]) -> bool:
    """False if `min_impact` or a cooldown held back its notice for as long as it lasted."""
    start = next((each for each in earlier if each.batch_id == incident.since), None)
    if start is None:  # its first batch has been pruned
        return True
    later = [each for each in earlier if each.at >= start.at]
    since = (one for each in later for one in outcomes(each))
    if incident.change == "trend":
        since = (trend_outcome(each) for each in later)
    faults = (
        fault for outcome in since if outcome.alarm for fault in outcome.faults if not fault.muted
    )
    waited = [fault.postponed for fault in faults if fault.column == incident.column]
    return not waited or not all(waited)


def _superseded(entry: Entry, earlier: list[Entry]) -> Entry | None:
    return next((each for each in reversed(earlier) if each.batch_id == entry.batch_id), None)


def _following(entry: Entry, earlier: list[Entry]) -> Entry | None:
    """The next batch in time, if it was checked before this one."""
    standing = {each.batch_id: each for each in earlier if each.batch_id != entry.batch_id}
    found = Timeline(sorted(standing.values())).following(outcomes(entry)[-1].place)
    return None if found is None else found.entry


def _incidents(store: Store, entry: Entry | None) -> list[Incident]:
    if entry is None or store.is_damaged(entry.objects["report"]):
        return []
    return stored_report(store.report(entry)).incidents
