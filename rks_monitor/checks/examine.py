"""Running the detectors on each period of a batch, in time order."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import groupby, islice

from rks_monitor.alerting import policy
from rks_monitor.alerting.incidents import Runs
from rks_monitor.batches.batch import Batch
from rks_monitor.batches.calendar import as_times
from rks_monitor.counts.tails import Probe, TailCounts, count_tails, fit_gauge
from rks_monitor.detectors import DETECTORS, freshness, volume
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.detectors.history import AmongPeriods
from rks_monitor.detectors.row_tests import RowTests
from rks_monitor.faults import is_stale
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.tables import batch_periods, count_periods
from rks_monitor.records import Outcome, Timeline
from rks_monitor.reference.archive import Archive
from rks_monitor.reference.selection import Selection, select
from rks_monitor.store import Entry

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
        All of them, kept or not.
    leading : Case
        The most unusual period, which the report shows.
    tests : RowTests
        Of the whole batch.
    """

    outcomes: list[Outcome]
    anomalies: list[Anomaly]
    periods: list[Period]
    leading: Case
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
    batches = (next(same) for _, same in groupby(timeline.before(own.place), lambda o: o.entry))
    recent = list(islice(batches, max(policy.look_back(settings), RECENT)))
    periods, start = [], as_times(at)[0]
    if settings.period is not None:
        if not is_stale(freshness.time_faults(batch, given, recent, baseline)):
            periods = batch_periods(batch, at, baseline.plausible)
        start = periods[0].start if periods else batch.calendar.start_at(at)
    standing = [run.latest for run in Runs.before(timeline, own.place, baseline.acceptances).open]
    past = select(archive, timeline, own.time, start, standing, recent)
    periods = _counted(batch, periods, past)
    tails = None
    if settings.rolling is not None and settings.period is None:
        tails = _count(batch, baseline.oldest.tails.gauge)
    tests = RowTests(past, batch, tails, brief=brief and past.can_calibrate)
    jointly = len(periods) <= MOST_JUDGED_JOINTLY
    cases = [
        Case(
            batch=batch,
            whole=batch,
            at=given,
            start=start if period is None else period.start,
            period=period if jointly or period is None else replace(period, excerpt=None),
            tails=tails if period is None else period.tails,
            n_periods=len(periods),
            past=past,
            tests=tests,
        )
        for period in ([*periods] or [None])
    ]
    leading = max(cases, key=_unusualness)
    anomalies = [anomaly for detect in DETECTORS.values() for anomaly in detect(leading)]
    anomalies += [anomaly for case in cases for anomaly in volume.detect(case)]
    unread = {one.column for one in anomalies if one.topic == "schema" and one.column}
    unread -= batch.rows.table.columns.keys() - tests.changes.keys()
    faults = policy.faults_of(anomalies, standing, unread, baseline.muted, settings)
    outcomes = [replace(own, faults=faults)]
    return Examined(
        outcomes=outcomes, anomalies=anomalies, periods=periods, leading=leading, tests=tests
    )


def _unusualness(case: Case) -> tuple[bool, float]:
    if not case.is_calibrated:
        return False, 0.0
    found = case.shared(AmongPeriods).attribution
    return bool(found.suspects), found.score / found.threshold


def _count(batch: Batch, gauge: list[Probe]) -> TailCounts:
    return batch.counted or count_tails(batch.source, gauge, batch.schema, batch.settings)[0]


def _counted(batch: Batch, periods: list[Period], past: Selection) -> list[Period]:
    """With the counts of every row, where a profile saw only a sample."""
    settings = batch.settings
    if all(period.n_rows <= settings.max_rows for period in periods):
        return periods
    gauges = (one.tails.gauge for one in reversed(past.history.periods) if one.tails)
    gauge = next(gauges, None) or fit_gauge(batch.rows.table)
    if batch.spans_several:
        starts = [period.start for period in periods]
        counts = count_periods(batch.source, starts, gauge, batch.schema, settings, batch.calendar)
    else:
        counts = [_count(batch, gauge)]
    return [replace(period, tails=tails) for period, tails in zip(periods, counts, strict=True)]
