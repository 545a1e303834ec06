"""One check, from a batch to a stored report."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from typing import Any

from rks_monitor.batches.batch import Batch
from rks_monitor.checks import incidents, notices, rules
from rks_monitor.checks.examination import Examination
from rks_monitor.checks.harm import Harm
from rks_monitor.checks.signals import led_by
from rks_monitor.comparison.results import Comparison
from rks_monitor.faults import Fault
from rks_monitor.formatting import shortened
from rks_monitor.impact.models import Model
from rks_monitor.impact.performance import Tracker
from rks_monitor.records import Outcome
from rks_monitor.reference.archive import Archive
from rks_monitor.reference.baseline import Baseline
from rks_monitor.report import Report
from rks_monitor.store import Entry, Overtaken, Store
from rks_monitor.tables.sampling import sample

_ARCHIVES = 4
# The fields that the store's index repeats, so that `Outcome` and `history()` open no report.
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


class Checker:
    """Checks batches against one reference version, and keeps their reports in `store`."""

    def __init__(self, name: str, baseline: Baseline, store: Store) -> None:
        self.name, self.baseline, self.store = name, baseline, store
        self.settings = baseline.settings
        self.tracker = Tracker(baseline)
        self._archives: dict[int, Archive] = {}

    def archive(self, offset: int = 0) -> Archive:
        """The past of batches whose periods begin `offset` seconds after the calendar's."""
        archives = dict(list(self._archives.items())[-_ARCHIVES:])
        if offset not in archives:
            archives[offset] = Archive(self.baseline.cut_at(offset), self.store)
            self._archives = archives
        return archives[offset]

    def check(self, batch: Batch, request: Request) -> Entry:
        earlier, around = self._neighbours(request)
        found = Examination(
            self.archive(batch.calendar.offset),
            batch,
            request.batch_id,
            request.at,
            earlier,
            [run.latest for run in around.open],
            timed=request.timed,
            brief=request.brief,
        )
        rows = sample(batch.source, self.settings.max_rows, self.settings, side="batch").frame
        extra, harm = found.extra(), Harm(request.model, self.tracker, self.baseline, batch)
        while True:
            # Checks that run at once each decide on what the others have stored, so one notifies.
            last = self.store.last_report_id()
            report, summary = self._report(batch, request, found, harm)
            try:
                return self.store.add_report(
                    report,
                    summary=summary,
                    sample=rows,
                    extra=extra,
                    sinks=request.sinks,
                    only_after=last if report["notify"] else ...,
                )
            except Overtaken:
                continue

    def needed(self) -> list[Entry]:
        """The batches that the next check reads, and those of the open incidents."""
        entries = self.store.entries(window=self.baseline.reference.window)
        kept = entries[-rules.look_back(self.settings) :]
        around = incidents.Surroundings(entries, len(entries), self.baseline.acceptances)
        if around.open:
            kept += entries[bisect_left(entries, min(run.began for run in around.open)) :]
        if self.settings.rolling is not None:
            kept += self.archive().needed()
        return kept

    def _neighbours(self, request: Request) -> tuple[list[Outcome], incidents.Surroundings]:
        """The last few batches before this one, newest first, and the incidents around it."""
        entries = self.store.entries(window=self.baseline.reference.window)
        others = [entry for entry in entries if entry.batch_id != request.batch_id]
        # Only equal times go by order of arrival.
        sequence = float("inf") if request.previous is None else request.previous.sequence
        position = bisect_left(others, (request.at, sequence), key=lambda e: (e.at, e.sequence))
        earlier = others[max(position - rules.look_back(self.settings), 0) : position]
        around = incidents.Surroundings(others, position, self.baseline.acceptances)
        return [Outcome.of(entry) for entry in reversed(earlier)], around

    def _report(
        self, batch: Batch, request: Request, found: Examination, harm: Harm
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The report and its line in the index."""
        settings, reference, signal = self.settings, self.baseline.reference, found.signal
        earlier, around = self._neighbours(request)
        stored = self.store.latest(request.batch_id, reference.window)
        superseded = None if stored is None else Outcome.of(stored)
        decision = rules.decide(
            signal,
            found.breaks,
            earlier,
            around,
            superseded,
            version=reference.version,
            settings=settings,
        )
        decision, impact = harm.weigh(decision)
        performance = harm.performance(impact)
        notes = [*harm.notes, *found.notes]
        most = rules.recent_alarms(decision, earlier, in_a_row=settings.period is not None)
        if most and not found.breaks:
            notes.insert(0, notices.advice(*most, self.baseline))
        comparison = self._annotated(found, decision.faults, notes)
        comparison = replace(comparison, details=comparison.details | performance)
        alarming = decision.faults if decision.alarm else []
        report = Report(
            **{field.name: getattr(comparison, field.name) for field in fields(Comparison)},
            monitor=self.name,
            batch_id=request.batch_id,
            at=request.at,
            drift=comparison.p_value is not None and comparison.p_value <= settings.alpha,
            alarm=decision.alarm,
            notify=decision.notify,
            reason=decision.reason,
            schema_changes=found.changes,
            segments=signal.segments,
            period_p_value=signal.period_p_value,
            top_column=decision.top_column,
            window=reference.window,
            reference_version=reference.version,
            report_id=request.report_id,
            sequence=0,
            revision=0 if request.previous is None else request.previous.summary["revision"] + 1,
            checked_at=datetime.now(UTC),
            incidents=around.incidents(
                alarming, request.batch_id, superseded, blind=not batch.n_rows
            ),
            impact=impact,
        ).to_dict()
        summary = {
            **{name: report[name] for name in _INDEXED},
            **found.timeliness._asdict(),
            **performance,
            "key": request.key,
            "offset": batch.calendar.offset,
            "flagged": bool(decision.faults),
            "faults": [
                replace(fault, summary=shortened(fault.summary)).to_dict()
                for fault in decision.faults
            ],
        }
        return report, summary

    def _annotated(self, found: Examination, faults: list[Fault], notes: list[str]) -> Comparison:
        comparison, muted = found.signal.comparison, self.baseline.muted
        results = {column.name: column for column in comparison.columns}
        leaders = [results[fault.column] for fault in faults if fault.column in results]
        return replace(
            comparison,
            columns=led_by(leaders, comparison.columns, None),
            rows_used=comparison.rows_used | found.rows_counted(),
            notes=list(dict.fromkeys([*notes, *comparison.notes])),
            settings=self.settings.to_dict(),
            details={**comparison.details, **({"muted": sorted(muted)} if muted else {})},
        )
