"""One check, from a batch to a stored report."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from typing import Any

from rks_monitor.alerting import policy
from rks_monitor.alerting.harm import Harm
from rks_monitor.alerting.incidents import open_runs
from rks_monitor.alerting.reasons import reason
from rks_monitor.answers import answers_in
from rks_monitor.batches.batch import Batch
from rks_monitor.checks import notes, trends
from rks_monitor.checks.describe import Display, display, led_by_faults
from rks_monitor.checks.examine import RECENT, Examined, examine
from rks_monitor.checks.placing import place_details, with_places
from rks_monitor.comparison.results import Comparison
from rks_monitor.detectors import freshness
from rks_monitor.impact.key_index import KeyIndex
from rks_monitor.impact.models import Model
from rks_monitor.impact.performance import Tracker
from rks_monitor.records import Timeline, index_fields, outcomes
from rks_monitor.reference import selection
from rks_monitor.reference.archive import Archive
from rks_monitor.reference.baseline import Baseline
from rks_monitor.reference.stored import pack
from rks_monitor.report import Report, storable
from rks_monitor.rules.inspection import as_stored
from rks_monitor.store import Entry, Overtaken, Store
from rks_monitor.store.ledger import microseconds
from rks_monitor.tables.sampling import sample

_ARCHIVES = 4
# The fields that the store's index repeats, so that the policy and `history()` open no report.
_INDEXED = (
    "n_batch",
    "p_value",
    "period_p_value",
    "effect",
    "drift",
    "alarm",
    "top_column",
    "reference_version",
    "notify",
    "revision",
)


@dataclass(frozen=True, kw_only=True)
class Request:
    """`key` stands for all that the report depends on, and `previous` is what it supersedes.

    The batch is `timed` if the caller gave `at`, and `brief` if only its verdict will be read.
    A `retried` report stands, unless the model now gives the impact that it lacks.
    """

    batch_id: str
    at: datetime
    report_id: str
    timed: bool = False
    key: str = ""
    previous: Entry | None = None
    sinks: Sequence[str] = ()
    model: Model | None = None
    brief: bool = False
    retried: Entry | None = None


class Checker:
    """Checks batches against one reference version, and keeps their reports in `store`."""

    def __init__(self, name: str, baseline: Baseline, store: Store) -> None:
        self.name, self.baseline, self.store = name, baseline, store
        self.settings, self._window = baseline.settings, baseline.reference.window
        self.tracker = Tracker(baseline)
        self._archives: dict[int, Archive] = {}

    def check(self, batch: Batch, request: Request) -> Entry:
        settings = self.settings
        sequence = sys.maxsize if request.previous is None else request.previous.sequence
        entry = Entry(
            microseconds(request.at),
            sequence,
            request.batch_id,
            request.report_id,
            self._window,
            "",
        )
        archive, timeline = self._archive(batch.calendar.offset), self._timeline(request.batch_id)
        found = examine(archive, timeline, batch, entry, timed=request.timed, brief=request.brief)
        shown, harm = display(found), Harm(request.model, self.tracker, self.baseline, batch)
        if not request.brief:
            found, comparison = with_places(found, shown.comparison)
            shown = replace(shown, comparison=comparison)
        rows = sample(batch.source, settings.max_rows, settings, side="batch").frame
        extra = {"tails": found.leading.tails.to_dict()} if found.leading.tails else None
        if settings.period is not None:
            extra = pack(found.periods, self.baseline.schema, settings)
        keys = KeyIndex({}, {})
        if settings.label is not None:
            keys = KeyIndex.of(rows, self.baseline.schema, settings.key)
        while True:
            # Checks that run at once each decide on what the others have stored, so one notifies.
            last = self.store.last_report_id()
            report, summary = self._report(batch, request, found, shown, harm)
            if request.retried and report["impact"] is None:
                return request.retried
            try:
                return self.store.add_report(
                    report,
                    summary=summary | ({"keys": keys.ranges} if keys.ranges else {}),
                    keys=keys.hashes or None,
                    sample=rows,
                    extra=extra,
                    sinks=request.sinks,
                    only_after=last if report["notify"] else ...,
                )
            except Overtaken:
                continue

    def rehearse(self, batch: Batch, at: datetime) -> tuple[policy.Decision, Examined]:
        """What a check would decide, in place of any batch of that period. Nothing is stored."""
        if (older := self.baseline.as_of(at)) is not self.baseline:
            return Checker(self.name, older, self.store).rehearse(older.read(batch.source), at)
        entry = Entry(microseconds(at), sys.maxsize, "", "", self._window, "")
        earlier = self.store.entries(window=self._window, before=at)
        timeline = Timeline(earlier, answers_in(self.store))
        archive, accepted = self._archive(batch.calendar.offset), self.baseline.acceptances
        found = examine(archive, timeline, batch, entry, timed=False, brief=True)
        return policy.decide(found.outcomes, timeline, (), accepted, self.settings), found

    def needed(self) -> list[Entry]:
        """The batches that the next check reads, and those of the open incidents."""
        timeline, look_back = self._timeline(), policy.look_back(self.settings)
        kept = self.store.entries(window=self._window, last=max(look_back, RECENT))
        runs = open_runs(timeline, self.baseline.acceptances)
        if began := [run.began.place for run in runs if run.since or not run.latest.muted]:
            kept += [one.entry for one in timeline.after(min(began))]
        kept += [
            one
            for one in timeline.entries
            if any(a.batch_id == one.batch_id for a in timeline.answers)
        ]
        if self.settings.rolling is not None:
            kept += selection.needed(self.baseline, timeline)
        return kept + selection.lenders(self.baseline, timeline)

    def _archive(self, offset: int) -> Archive:
        """The past of batches whose periods begin `offset` seconds after the calendar's."""
        archives = dict(list(self._archives.items())[-_ARCHIVES:])
        if offset not in archives:
            archives[offset] = Archive(self.baseline.cut_at(offset), self.store)
            self._archives = archives
        return archives[offset]

    def _timeline(self, without: str | None = None) -> Timeline:
        entries = self.store.entries(window=self._window)
        others = [entry for entry in entries if entry.batch_id != without]
        return Timeline(others, answers_in(self.store))

    def _report(
        self, batch: Batch, request: Request, found: Examined, shown: Display, harm: Harm
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The report and its line in the index."""
        settings, baseline = self.settings, self.baseline
        stored = self.store.latest(request.batch_id, self._window)
        timeline, superseded = self._timeline(request.batch_id), outcomes(stored) if stored else ()
        decision = policy.decide(
            found.outcomes, timeline, superseded, baseline.acceptances, settings
        )
        decision, impact = harm.weigh(decision)
        drift = trends.Trends(distances={})
        if not request.brief:
            decision, drift = trends.weigh(found.last, decision, timeline, stored, harm)
        performance, told = harm.performance(impact), drift.added_to(decision)
        ending = harm.spared + drift.words
        own_notes = [
            *notes.advice(found.leading, decision),
            *notes.way_out(decision, request.batch_id, found.leading.past.recent),
            *harm.notes,
            *notes.of_check(found),
        ]
        comparison = replace(
            shown.comparison,
            columns=led_by_faults(shown.comparison.columns, decision.anomalies, found),
            notes=list(dict.fromkeys([*own_notes, *shown.comparison.notes])),
            settings=as_stored(baseline.schema, settings),
            details=shown.comparison.details
            | ({"muted": sorted(baseline.muted)} if baseline.muted else {})
            | performance
            | place_details(decision, batch)
            | drift.details(),
        )
        named = (one.column for one in decision.new or decision.anomalies if one.column is not None)
        only_breaks = decision.anomalies and all(one.outright for one in found.anomalies)
        report = Report(
            **{field.name: getattr(comparison, field.name) for field in fields(Comparison)},
            monitor=self.name,
            batch_id=request.batch_id,
            at=request.at,
            drift=comparison.p_value is not None and comparison.p_value <= settings.alpha,
            alarm=decision.alarm,
            notify=told.notify,
            reason=reason(decision, found.anomalies, shown.finding, baseline) + ending,
            schema_changes=found.changes,
            segments=shown.segments,
            period_p_value=shown.period_p_value,
            top_column=next(named, None if only_breaks else shown.top_column),
            window=self._window,
            reference_version=baseline.reference.version,
            report_id=request.report_id,
            sequence=0,
            revision=0 if request.previous is None else request.previous.summary["revision"] + 1,
            checked_at=datetime.now(UTC),
            incidents=told.incidents,
            impact=impact,
        )
        summary = {
            **{name: getattr(report, name) for name in _INDEXED},
            **freshness.timeliness(batch, found.leading.at)._asdict(),
            **performance,
            **index_fields(decision.periods),
            **drift.index_fields(rolls=settings.rolling is not None),
            "key": request.key,
            "offset": batch.calendar.offset,
        }
        return storable(report), summary
