"""Running the detectors on each period of a batch, in time order."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

import numpy as np

from rks_monitor.alerting import policy
from rks_monitor.alerting.excuses import is_excused
from rks_monitor.alerting.incidents import Runs
from rks_monitor.batches.batch import Batch
from rks_monitor.batches.calendar import as_times
from rks_monitor.counts.tails import Probe, TailCounts, count_tails, gauge_for
from rks_monitor.detectors import DETECTORS, freshness, schema
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.detectors.history import AmongPeriods
from rks_monitor.detectors.row_tests import RowTests
from rks_monitor.faults import is_stale
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.tables import count_periods, period_of
from rks_monitor.records import Outcome, Timeline
from rks_monitor.reference.archive import Archive
from rks_monitor.reference.selection import Selection, select
from rks_monitor.store import Entry
from rks_monitor.tables.schema import SchemaChange

MOST_JUDGED_JOINTLY = 14  # periods of one batch
RECENT = 10  # batches that show a pipeline's habits


@dataclass(frozen=True, kw_only=True)
class Examined:
    """All that the detectors found in a batch.

    Attributes
    ----------
    outcomes : list of Outcome
        One for each period, with the anomalies that the policy keeps as its faults.
    anomalies : list of Anomaly
        All that are not muted, kept or not.
    leading, last : Case
        The most unusual period, which the report shows; and the latest.
    tests : RowTests
        Of the whole batch.
    """

    outcomes: list[Outcome]
    anomalies: list[Anomaly]
    changes: list[SchemaChange]
    periods: list[Period]
    leading: Case
    last: Case
    tests: RowTests


def examine(
    archive: Archive, timeline: Timeline, batch: Batch, entry: Entry, *, timed: bool, brief: bool
) -> Examined:
    """`entry` stands for the batch among those of `timeline`, and `timed` is as in a `Request`."""
    baseline, settings, at = archive.baseline, batch.settings, entry.at
    given = at if timed else None
    own = Outcome(
        entry=entry,
        time=entry.at_microseconds,
        version=baseline.reference.version,
        n_rows=batch.n_rows,
    )
    recent = timeline.last_batches(own.place, max(policy.look_back(settings), RECENT))
    parts: list[Batch] = [batch]
    profiled: list[Period | None] = [None]
    if settings.period and not is_stale(freshness.time_faults(batch, given, recent, baseline)):
        parts = batch.parts(baseline.plausible)
        profiled = [period_of(part, at) for part in parts]
    starts = [
        period.start if period else _start(part, at if len(parts) == 1 else part.time() or at)
        for part, period in zip(parts, profiled, strict=True)
    ]
    # Each period stands as far after its start as the batch does, as it would if checked alone.
    moment = as_times(at)[0]
    delay = moment - np.clip(moment, starts[0], starts[-1])
    times = [int((start + delay).astype(np.int64)) for start in starts]
    runs = Runs.before(timeline, (times[0], entry.sequence), baseline.acceptances)
    past = select(archive, timeline, times[0], starts[0], [r.latest for r in runs.open], recent)
    profiled = _counted(batch, profiled, past)
    periods = [period for period in profiled if period]
    tails = None
    if settings.rolling is not None and settings.period is None:
        tails = _count(batch, baseline.oldest.tails.gauge)
    tests = RowTests(past, batch, tails, brief=brief and past.can_calibrate)
    is_cut = len(parts) > 1 and past.can_calibrate
    if not is_cut:
        parts, profiled = [batch], profiled[:1]

    outcomes, anomalies, leading = [], [], None
    changes: dict[str, SchemaChange] = {}
    jointly = len(parts) <= MOST_JUDGED_JOINTLY
    for part, period, start, time in zip(parts, profiled, starts, times, strict=False):
        if is_cut and part is parts[-1]:  # what only the rows together show, such as repeated ids
            unseen = [change for change in batch.changes if change.column not in changes]
            part = replace(part, changes=[*unseen, *part.changes])
        case = Case(
            batch=part,
            whole=batch,
            at=given,
            start=start,
            period=period if jointly or period is None else replace(period, excerpt=None),
            tails=tails if period is None else period.tails,
            starts=starts[: len(parts)],
            past=past,
            tests=RowTests(past, part, brief=True) if is_cut else tests,
        )
        found = [anomaly for detect in DETECTORS.values() for anomaly in detect(case)]
        alone = replace(own, time=time, start=str(start), n_rows=part.n_rows) if is_cut else own
        dated = timeline.answered(
            replace(alone, data_start=str(start) if settings.period else None)
        )
        is_muted = partial(_is_muted, case, dated, archive, timeline)
        faults = policy.faults_of(found, past.standing, _unread(case), is_muted, settings)
        outcomes.append(replace(alone, faults=faults, answers=dated.answers))
        unheard = {fault.key for fault in faults if fault.muted}
        anomalies += [a for a in found if a.key not in unheard and a.column not in baseline.muted]
        changes |= {change.column: change for change, _ in case.shared(schema.changes)}
        leading = max(leading or case, case, key=_unusualness)
        past = past.after(None if is_stale(faults) or dated.answers else period, faults)
    assert leading is not None
    return Examined(
        outcomes=outcomes,
        anomalies=anomalies,
        changes=list(changes.values()),
        periods=periods,
        leading=leading,
        last=case,
        tests=tests,
    )


def _is_muted(
    case: Case, own: Outcome, archive: Archive, timeline: Timeline, anomaly: Anomaly
) -> bool:
    is_named = anomaly.column in case.past.baseline.muted
    return is_named or is_excused(anomaly, case, own, archive, timeline.answers)


def _start(batch: Batch, at: datetime) -> np.datetime64:
    return batch.calendar.start_at(at) if batch.settings.period else as_times(at)[0]


def _unread(case: Case) -> set[str]:
    """The columns that are missing, or could not be read."""
    readable = case.batch.rows.table.columns.keys() - case.tests.changes.keys()
    return {change.column for change, _ in case.shared(schema.changes)} - readable


def _unusualness(case: Case) -> tuple[bool, float]:
    if not case.is_calibrated:
        return False, 0.0
    found = case.shared(AmongPeriods).attribution
    return bool(found.suspects), found.score / found.threshold


def _count(batch: Batch, gauge: list[Probe]) -> TailCounts:
    return batch.counted or count_tails(batch.source, gauge, batch.schema, batch.settings)[0]


def _counted(batch: Batch, periods: list[Period | None], past: Selection) -> list[Period | None]:
    """With the counts of every row, where a profile saw only a sample."""
    settings, known = batch.settings, [period for period in periods if period]
    if all(period.n_rows <= settings.max_rows for period in known):
        return periods
    gauges = (one.tails.gauge for one in reversed(past.history.periods) if one.tails)
    gauge = gauge_for(batch.rows.table, past.baseline.layout.names, next(gauges, []))
    if batch.spans_several:
        starts = [period.start for period in known]
        counts = count_periods(batch.source, starts, gauge, batch.schema, settings, batch.calendar)
    else:
        counts = [_count(batch, gauge)]
    return [period and replace(period, tails=counts.pop(0)) for period in periods]
