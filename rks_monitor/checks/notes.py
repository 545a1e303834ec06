"""What a monitor tells its user about itself: what it cannot promise yet, and what to set."""

from __future__ import annotations

from collections.abc import Sequence

from rks_monitor.alerting.policy import Decision
from rks_monitor.batches.batch import MOST_IN_A_BATCH, Batch
from rks_monitor.batches.propose import propose_period
from rks_monitor.checks.examine import MOST_JUDGED_JOINTLY, RECENT, Examined
from rks_monitor.detectors.base import Case
from rks_monitor.detectors.history import AmongPeriods
from rks_monitor.detectors.segments import crowded_notes
from rks_monitor.errors import quoted
from rks_monitor.faults import is_stale
from rks_monitor.records import Outcome
from rks_monitor.reference.baseline import Baseline
from rks_monitor.render import commands
from rks_monitor.render.words import listed
from rks_monitor.settings import MonitorSettings
from rks_monitor.timeseries.calibration import ENOUGH_PERIODS
from rks_monitor.timeseries.score import FEWEST_PERIODS

_LASTING = 3  # batches
_SHARED_ROWS = (
    "This is a snapshot, so each entity ({}) was judged against its own last values. The test of "
    "rows takes them for fresh samples, so its p-value only describes, and is no false-alarm rate."
)


def of_check(found: Examined) -> list[str]:
    case, batch, notes = found.leading, found.tests.batch, []
    name, settings = batch.settings.time_column, batch.settings
    if name and case.at and batch.n_rows and not len(batch.times) and not len(batch.implausible):
        notes.append(f"The batch has no times in {quoted([name])}, so it was placed by `at` alone.")
    notes += case.past.notes
    if case.is_calibrated:
        attribution = case.shared(AmongPeriods).attribution
        notes += history_notes(attribution.n_periods, settings)
        notes += [_SHARED_ROWS.format(quoted(settings.key))] * bool(attribution.found.steps)
        notes += [*_span_notes(case), *_unjudged_notes(batch)]
    elif case.period is not None:
        notes += history_notes(1 if case.past.history.periods else 0, settings)
    notes += [anomaly.advice for anomaly in found.anomalies if anomaly.advice]
    return notes + crowded_notes(found.tests)


def history_notes(n_periods: int, settings: MonitorSettings) -> list[str]:
    if n_periods < FEWEST_PERIODS:
        return [
            f"There are too few past periods of {settings.period} to calibrate on ({n_periods}), "
            "so any difference between rows can alarm. Use a longer reference, a shorter `period`, "
            "or `rolling`."
        ]
    if n_periods < ENOUGH_PERIODS:
        return [
            f"With only {n_periods} past periods, only gross faults stand out, and false alarms "
            f"may be more frequent than `alpha`. Give it {ENOUGH_PERIODS} or more."
        ]
    return []


def set_aside(baseline: Baseline) -> list[str]:
    found = baseline.latest.set_aside
    named = [
        f"{baseline.calendar.label(start)} ({quoted(columns, 3) if columns else 'duplicates'})"
        for start, faults in found.items()
        for columns in [list(dict.fromkeys(fault.column for fault in faults if fault.column))]
    ]
    note = f"Set aside as faulty, so that they hide no later fault: {listed(named, 10, 200)}."
    return [note] if named else []


def way_out(decision: Decision, batch_id: str, periods: Sequence[Outcome]) -> list[str]:
    """The one command that ends what has lasted. `periods` are the last batches', newest first."""
    if len(periods) < _LASTING - 1:
        return []
    lasting = [one for one, since in decision.ongoing if since.time <= periods[_LASTING - 2].time]
    lasting = [one for one in lasting if one.topic != "rule"]
    if (
        not lasting
        or is_stale([one for one in lasting if one.column])
        or decision.periods[-1].blind
    ):
        return []
    columns = [one.column for one in lasting if one.column and one.topic != "times"]
    accept = commands.answer("accept", batch_id, columns if len(columns) == len(lasting) else [])
    return [f"If this change is right, and here to stay, end it with: {accept}"]


def _span_notes(case: Case) -> list[str]:
    if case.n_periods == 1:
        return []
    calendar = case.whole.calendar
    return [
        f"The batch spans {case.n_periods} periods of {calendar.period}. Each was judged alone"
        + " (without the RKS degrees and the regressions)" * (case.n_periods > MOST_JUDGED_JOINTLY)
        + f", and the most unusual is {calendar.label(case.start)}. The p-value among past "
        "periods allows for their number. Check one period at a time for the full sensitivity."
    ]


def _unjudged_notes(batch: Batch) -> list[str]:
    """Name the parts of a batch of several periods that cannot alarm."""
    notes = [
        f"The period {batch.calendar.label(start)} has only {size:,} rows, so it may be cut short, "
        "and it was not judged. If it is complete, check it as a batch of its own."
        for start, size in batch.stubs().items()
    ]
    if n_rows := batch.n_too_early():
        notes.append(
            f"Only the last {MOST_IN_A_BATCH} periods were judged. Check the rows before them "
            f"(about {n_rows:,}) as another batch."
        )
    return notes


def advice(case: Case, decision: Decision) -> list[str]:
    """For a monitor that alarms on most batches, for want of a setting."""
    settings, baseline = case.batch.settings, case.past.baseline
    flags = [bool(decision.anomalies), *(one.flagged for one in case.past.recent[: RECENT - 1])]
    is_most = flags[0] and sum(flags) >= _LASTING and 2 * sum(flags) > len(flags)
    if not is_most or any(anomaly.outright for anomaly in decision.anomalies):
        return []
    opening = f"{sum(flags)} of the last {len(flags)} batches stood out."
    if settings.period is not None:
        return [f"{opening} To follow slow change, set `rolling`."] * (settings.rolling is None)
    column, period = propose_period(baseline.latest.frame, settings) or (None, None)
    example = "" if column is None else f" (here: time_column={column!r}, period={period!r})"
    return [
        f"{opening} Days differ, and a test of rows sees that. Set `time_column` and "
        f"`period`{example}, so that only an unusual period alarms, and try it with `backtest`."
    ]
