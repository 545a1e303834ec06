"""What a monitor tells its user about itself: what it cannot promise yet, and what to set."""

from __future__ import annotations

from rks_monitor.batches.batch import MOST_IN_A_BATCH, Batch
from rks_monitor.batches.calendar import Calendar
from rks_monitor.batches.propose import propose_period
from rks_monitor.checks.judgement import Judgement
from rks_monitor.errors import quoted
from rks_monitor.reference.baseline import Baseline
from rks_monitor.settings import MonitorSettings
from rks_monitor.timeseries.calibration import ENOUGH_PERIODS
from rks_monitor.timeseries.score import FEWEST_PERIODS

NOTHING_EARLIER = "Nothing stored is earlier than this batch, so the whole reference was used."
PART_OF_A_PERIOD = "If a batch is meant to cover only part of a period, shorten `period`."


def time_notes(batch: Batch, *, timed: bool) -> list[str]:
    """For a batch that has rows but no times, and that `at` has placed."""
    name = batch.settings.time_column
    if name is None or not timed or not batch.n_rows or len(batch.times) or len(batch.implausible):
        return []
    return [f"The batch has no times in {quoted([name])}, so it was placed by `at` alone."]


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


def span_notes(judgement: Judgement, calendar: Calendar, *, jointly: bool) -> list[str]:
    if judgement.n_judged == 1:
        return []
    return [
        f"The batch spans {judgement.n_judged} periods of {calendar.period}. Each was judged alone"
        + ("" if jointly else " (without the RKS degrees and the regressions)")
        + f", and the most unusual is {calendar.label(judgement.start)}. The p-value among past "
        "periods allows for their number. Check one period at a time for the full sensitivity."
    ]


def unjudged_notes(batch: Batch) -> list[str]:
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


def advice(n_flagged: int, n_batches: int, baseline: Baseline) -> str:
    """For a monitor that alarms on most batches."""
    settings = baseline.settings
    opening = f"{n_flagged} of the last {n_batches} batches stood out."
    if settings.period is not None:
        return (
            f"{opening} If the change is meant to stay, `accept` a batch"
            + (", or set `rolling` to follow slow change" if settings.rolling is None else "")
            + "; to keep one column from alarming, `mute` it."
        )
    column, period = propose_period(baseline.frame, settings) or (None, None)
    example = "" if column is None else f" (here: time_column={column!r}, period={period!r})"
    return (
        f"{opening} Days differ, and a test of rows sees that. Set `time_column` and "
        f"`period`{example}, so that only an unusual period alarms, and try it with `backtest`."
    )
