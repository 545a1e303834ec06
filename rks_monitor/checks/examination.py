"""All that is found in one batch, before the rules say what follows from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from rks_monitor.batches.batch import Batch
from rks_monitor.batches.calendar import as_times
from rks_monitor.checks import breaks, notices, segments, timeliness
from rks_monitor.checks.calibrated import calibrated_signal
from rks_monitor.checks.evidence import Evidence, held_columns
from rks_monitor.checks.judgement import Judgement, can_judge
from rks_monitor.checks.signals import Signal, Symptom, exact_signal
from rks_monitor.counts.tails import Probe, TailCounts, count_tails, fit_gauge
from rks_monitor.faults import Fault
from rks_monitor.profiles.history import History
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.tables import batch_periods, count_periods
from rks_monitor.records import Outcome
from rks_monitor.reference.archive import Archive, Piece
from rks_monitor.reference.past import windows
from rks_monitor.reference.versions import pack
from rks_monitor.tables.schema import SchemaChange

_MOST_JUDGED_JOINTLY = 14  # periods of one batch


class Examination:
    """Reads the batch's past and runs its tests. `earlier` is newest first.

    A `brief` one leaves out what only the report shows, where periods decide the alarm.

    Attributes
    ----------
    signal : Signal
        What the tests found.
    breaks : list of Symptom
        What needs no test.
    """

    def __init__(
        self,
        archive: Archive,
        batch: Batch,
        batch_id: str,
        at: datetime,
        earlier: Sequence[Outcome],
        open_faults: Sequence[Fault],
        *,
        timed: bool,
        brief: bool,
    ) -> None:
        self._archive, self._batch, self._open = archive, batch, open_faults
        self._baseline = baseline = archive.baseline
        settings = self._settings = baseline.settings
        self.notes = notices.time_notes(batch, timed=timed)
        self.timeliness = timeliness.of_batch(batch, at if timed else None)
        self.breaks = list(timeliness.time_faults(batch, at, self.timeliness, earlier, baseline))
        self._stale = any(one.fault.change == "stale" for one in self.breaks)

        periods, start = self._placed(at)
        pieces, rolls = self._pieces(batch_id, at, start)
        shown = () if rolls else archive.earlier(batch_id, at)
        self._history = History()
        if settings.period is not None:
            self._history = archive.history(pieces, shown, [fault.key for fault in open_faults])
        self._periods = self._counted(periods)
        self._tails = (
            self._count(baseline.ancestry[-1].tails.gauge) if self._rolls_batches else None
        )
        past = windows(archive, pieces, start, held_columns(open_faults), rolls)
        self._is_judged = can_judge(self._history, baseline.layout)
        brief = brief and self._is_judged
        evidence = Evidence(baseline, past, batch, open_faults, self._tails, brief=brief)
        for counts in (self._tails, *(period.tails for period in self._periods)):
            evidence.changes = {
                c.column: c for c in (counts.changes if counts else ())
            } | evidence.changes

        self.signal = self._signal(evidence)
        self.changes: list[SchemaChange] = []
        if batch.n_rows:
            self.changes, broken = breaks.schema_breaks(evidence)
            self.breaks = [*broken, *self.breaks, *self._collapses(), *self._unseen(evidence)]
        elif self._is_usually_empty(start):
            self.signal = replace(
                self.signal, finding="The batch has no rows, as is usual at this time"
            )
        else:
            self.breaks.append(breaks.no_rows())
        self.notes += segments.crowded_notes(evidence)

    def extra(self) -> dict[str, Any] | None:
        """What later checks need of this batch, beside its sample."""
        if self._settings.period is not None:
            return pack(self._periods, self._baseline.schema, self._settings)
        return {"tails": self._tails.to_dict()} if self._tails else None

    def rows_counted(self) -> dict[str, dict[str, int]]:
        """The entry for a report's `rows_used`, if the batch's periods were counted."""
        sides = self._history.periods, self._periods
        old, new = (sum(period.tails.rows for period in side if period.tails) for side in sides)
        return {"counts": {"reference": old, "batch": new}} if new else {}

    @property
    def _rolls_batches(self) -> bool:
        return self._settings.rolling is not None and self._settings.period is None

    def _placed(self, at: datetime) -> tuple[list[Period], np.datetime64]:
        """The batch's periods and where it begins. A stale one stands where it claims to be."""
        if self._settings.period is None:
            return [], as_times(at)[0]
        periods = [] if self._stale else batch_periods(self._batch, at, self._baseline.plausible)
        return periods, periods[0].start if periods else self._batch.calendar.start_at(at)

    def _pieces(
        self, batch_id: str, at: datetime, start: np.datetime64
    ) -> tuple[list[Piece], bool]:
        """The past, and whether it rolls."""
        archive = self._archive
        if self._settings.rolling is not None:
            if pieces := archive.rolling(archive.earlier(batch_id, at), start):
                return pieces, True
            self.notes.append(notices.NOTHING_EARLIER)
        return archive.stored(start) or archive.stored(None), False

    def _count(self, gauge: list[Probe]) -> TailCounts:
        batch = self._batch
        return batch.counted or count_tails(batch.source, gauge, batch.schema, self._settings)[0]

    def _counted(self, periods: list[Period]) -> list[Period]:
        """With the counts of every row, where a profile saw only a sample."""
        batch, settings = self._batch, self._settings
        if all(period.n_rows <= settings.max_rows for period in periods):
            return periods
        gauges = (one.tails.gauge for one in reversed(self._history.periods) if one.tails)
        gauge = next(gauges, None) or fit_gauge(batch.rows.table)
        if batch.spans_several:
            starts = [period.start for period in periods]
            counts = count_periods(
                batch.source, starts, gauge, batch.schema, settings, batch.calendar
            )
        else:
            counts = [self._count(gauge)]
        return [replace(period, tails=tails) for period, tails in zip(periods, counts, strict=True)]

    def _signal(self, evidence: Evidence) -> Signal:
        settings, baseline = self._settings, self._baseline
        if settings.period is None:
            return exact_signal(evidence)
        if not self._periods:
            return Signal(comparison=evidence.whole(), finding="Nothing could be judged")
        if not self._is_judged:
            self.notes += notices.history_notes(1 if self._history.periods else 0, settings)
            signal = exact_signal(evidence)
            # Or a monitor that starts from one period would never gather enough to calibrate on.
            learnt = [replace(s, fault=replace(s.fault, marginal=True)) for s in signal.symptoms]
            return replace(signal, symptoms=learnt)
        jointly = len(self._periods) <= _MOST_JUDGED_JOINTLY
        judgements = (
            Judgement(
                self._history,
                period if jointly else replace(period, excerpt=None),
                baseline.layout,
                self._batch.calendar,
                settings,
                muted=baseline.muted,
                open_faults=self._open,
                n_judged=len(self._periods),
            )
            for period in self._periods
        )
        judgement = max(
            judgements, key=lambda one: (len(one.suspects) > 0, one.score / one.threshold)
        )
        self.notes += notices.history_notes(judgement.n_periods, settings)
        self.notes += notices.span_notes(judgement, self._batch.calendar, jointly=jointly)
        self.notes += notices.unjudged_notes(self._batch)
        return calibrated_signal(evidence, judgement)

    def _collapses(self) -> list[Symptom]:
        found = list(breaks.collapses(self._history, self._periods, self._batch.calendar))
        if found:
            self.notes.append(notices.PART_OF_A_PERIOD)
        return found

    def _unseen(self, evidence: Evidence) -> list[Symptom]:
        """Open incidents of which this batch shows nothing. They go on."""
        unread = set(evidence.changes) - {column.name for column in self.signal.comparison.columns}
        return [
            Symptom.unchanged(fault, outright=True)
            for fault in self._open
            if fault.topic in ("values", "missing") and not fault.marginal
            if (self._stale or fault.column in unread) and fault.column not in self._baseline.muted
        ]

    def _is_usually_empty(self, start: np.datetime64) -> bool:
        past = [period.start for period in self._history.periods]
        return breaks.is_usually_empty(start, past, self._batch.calendar)
