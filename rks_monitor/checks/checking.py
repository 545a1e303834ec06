"""One check, from a batch to a stored report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from datetime import UTC, datetime, timedelta
from typing import Any

from rks_monitor.checks import notices, rules, segments
from rks_monitor.checks.calibrated import calibrated_signal
from rks_monitor.checks.evidence import Evidence
from rks_monitor.checks.history import HISTORY
from rks_monitor.checks.signals import Signal, exact_signal
from rks_monitor.comparison.results import Comparison
from rks_monitor.periods.batch import Batch, as_times
from rks_monitor.periods.calendar import Period
from rks_monitor.periods.judgement import judge
from rks_monitor.periods.tails import rows_counted, with_tails
from rks_monitor.references.baseline import Baseline, pack
from rks_monitor.references.past import Archive
from rks_monitor.report import Report
from rks_monitor.store import Entry, Store
from rks_monitor.tables.sampling import sample

_ARCHIVES = 4


class Checker:
    """Checks batches against one reference version, and keeps their reports in `store`."""

    def __init__(self, name: str, baseline: Baseline, store: Store) -> None:
        self.name, self.baseline, self.store = name, baseline, store
        self.settings = baseline.settings
        self._archives: dict[int, Archive] = {}

    def archive(self, offset: int = 0) -> Archive:
        """The past of batches whose periods begin `offset` seconds after UTC's."""
        archives = dict(list(self._archives.items())[-_ARCHIVES:])
        if offset not in archives:
            archives[offset] = Archive(self.baseline.cut_at(offset), self.store)
            self._archives = archives
        return archives[offset]

    def check(
        self,
        batch: Batch,
        *,
        batch_id: str,
        at: datetime,
        report_id: str,
        key: str = "",
        previous: Entry | None = None,
        sinks: Sequence[str] = (),
    ) -> Entry:
        """`key` stands for all that the report depends on; `previous` is what it supersedes."""
        settings, baseline = self.settings, self.baseline
        periods = batch.periods(at, baseline.schema, settings) if settings.period else []
        start = periods[0].start if periods else as_times(at)[0]
        offset = batch.offset(settings) if len(periods) == 1 else 0
        past = self.archive(offset).past(batch_id, at, start, batch.rows)
        evidence = Evidence(baseline, past, batch)
        periods = with_tails(
            periods,
            evidence.past.periods,
            batch.source,
            batch.rows.table,
            baseline.schema,
            settings,
        )
        signal, notes = self._signal(evidence, periods)
        collapses, size_notes = notices.size_findings(evidence.past.periods, periods, baseline)
        breaks = self._breaks(evidence) + collapses
        earlier = self._earlier(batch_id, at, previous)
        verdict = rules.decide(signal, breaks, earlier, baseline.reference.version, settings)
        notes += size_notes + segments.crowded_notes(evidence)
        if not breaks and (most := rules.recent_alarms(verdict, earlier)):
            notes.insert(0, notices.advice(*most, baseline))

        rows_used = signal.comparison.rows_used | rows_counted(evidence.past.periods, periods)
        comparison = replace(signal.comparison, rows_used=rows_used)
        broken = [name for name in evidence.changes if name not in baseline.muted]
        top_column = signal.top_column if signal.raised or not breaks else None
        report = Report(
            **_fields_of(self._annotated(comparison, notes)),
            monitor=self.name,
            batch_id=batch_id,
            at=at,
            drift=comparison.p_value is not None and comparison.p_value <= settings.alpha,
            alarm=verdict.alarm,
            notify=verdict.notify,
            reason=verdict.reason,
            schema_changes=list(evidence.changes.values()) if batch.n_rows else [],
            segments=signal.segments,
            period_p_value=signal.period_p_value,
            top_column=broken[0] if broken and batch.n_rows else top_column,
            window=baseline.reference.window,
            reference_version=baseline.reference.version,
            report_id=report_id,
            sequence=0,
            revision=0 if previous is None else previous.summary["revision"] + 1,
            checked_at=datetime.now(UTC),
        ).to_dict()
        report["details"]["moved"] = [*signal.moved, *([None] if collapses else [])]
        summary = {
            **{name: report[name] for name in (*HISTORY[2:], "notify", "revision")},
            "key": key,
            "offset": offset,
            "flagged": verdict.flagged,
            "suspect": verdict.flagged and (bool(breaks) or not signal.passing),
        }
        return self.store.add_report(
            report,
            summary=summary,
            sample=sample(batch.source, settings.max_rows, settings, side="batch").frame,
            extra=pack(periods, baseline.schema, settings) if settings.period else None,
            sinks=sinks,
        )

    def _signal(self, evidence: Evidence, periods: list[Period]) -> tuple[Signal, list[str]]:
        settings, baseline, past = self.settings, self.baseline, evidence.past.periods
        if not periods:
            return exact_signal(evidence), []
        judgement = judge(
            past,
            [replace(period, era=baseline.era) for period in periods],
            baseline.layout,
            settings,
            muted=baseline.muted,
            accepted=baseline.renewed,
        )
        if judgement is None:
            n_quiet = sum(not period.alarmed for period in past)
            signal = exact_signal(evidence)
            # Or a monitor that starts from one period would never gather enough to calibrate on.
            return replace(signal, passing=True), notices.rate_notes(n_quiet, settings)
        notes = notices.rate_notes(len(past), settings) + notices.span_notes(judgement, settings)
        return calibrated_signal(evidence, judgement), notes

    def _breaks(self, evidence: Evidence) -> list[str]:
        if not evidence.batch.n_rows:
            return ["The batch has no rows."]
        muted = self.baseline.muted
        return [change.message for name, change in evidence.changes.items() if name not in muted]

    def _earlier(self, batch_id: str, at: datetime, previous: Entry | None) -> list[rules.Summary]:
        """The batches before this one, newest first. Only equal times go by order of arrival."""
        entries = self.store.entries(
            window=self.baseline.reference.window,
            before=at + timedelta(microseconds=1),
            last=rules.look_back(self.settings) + 1,
        )
        return [
            entry.summary
            for entry in reversed(entries)
            if entry.batch_id != batch_id
            and (entry.at < at or previous is None or entry.sequence < previous.sequence)
        ]

    def _annotated(self, comparison: Comparison, notes: list[str]) -> Comparison:
        muted = {"muted": sorted(self.baseline.muted)} if self.baseline.muted else {}
        return replace(
            comparison,
            notes=list(dict.fromkeys([*notes, *comparison.notes])),
            settings=self.settings.to_dict(),
            details={**comparison.details, **muted},
        )


def _fields_of(comparison: Comparison) -> dict[str, Any]:
    return {field.name: getattr(comparison, field.name) for field in fields(Comparison)}
