"""What a monitor tells its user about itself: the rate that holds, and what to set."""

from __future__ import annotations

import math
from collections.abc import Sequence

from rks_monitor.periods.calendar import Period
from rks_monitor.periods.calibration import FEWEST_PERIODS
from rks_monitor.periods.judgement import Judgement, collapsed, usual_sizes
from rks_monitor.periods.propose import propose_period
from rks_monitor.references.baseline import Baseline
from rks_monitor.settings import MonitorSettings


def rate_notes(n_periods: int, settings: MonitorSettings) -> list[str]:
    """Say so when there are too few past periods for `alpha`."""
    needed = math.ceil(1 / settings.alpha - 1e-9) - 1
    if n_periods < FEWEST_PERIODS:
        return [
            f"There are too few past periods of {settings.period} to calibrate on ({n_periods}), "
            "so any difference between rows can alarm. Use a longer reference, a shorter `period`, "
            "or `rolling`."
        ]
    if n_periods >= needed:
        return []
    rate = 1 / (n_periods + 1)
    digits = 2 if rate - settings.alpha < 0.0005 else 1
    return [
        f"With {n_periods} past periods, expect false alarms on {rate:.{digits}%} of "
        f"batches, not the {100 * settings.alpha:g}% of alpha; that takes {needed:,} periods."
    ]


def span_notes(judgement: Judgement, settings: MonitorSettings) -> list[str]:
    if judgement.n_judged == 1:
        return []
    return [
        f"The batch spans {judgement.n_judged} periods of {settings.period}. Each was ranked "
        f"alone, and the most unusual begins at {judgement.start.astype('datetime64[m]')} UTC. "
        "The p-value among past periods allows for their number, so it can be large even when one "
        "of them is so far out that it alarms. Check one period at a time for the full sensitivity."
    ]


def size_findings(
    past: Sequence[Period], periods: Sequence[Period], baseline: Baseline
) -> tuple[list[str], list[str]]:
    """Sentences on row counts: those that make an alarm, and those that are only notes."""
    breaks, notes = [], []
    for period in periods:
        usual = usual_sizes(past, period, baseline.settings, baseline.renewed)
        if not usual:
            continue
        typical = usual[len(usual) // 2]
        when = f" from {period.start.astype('datetime64[m]')} UTC" if len(periods) > 1 else ""
        sizes = f"the period{when} has {period.n_rows:,} rows, where {typical:,} are usual"
        if collapsed(period.n_rows, usual):
            breaks.append(f"The row count collapsed: {sizes}.")
            notes.append("If a batch is meant to cover only part of a period, shorten `period`.")
        elif period.n_rows > 2 * usual[-1]:
            notes.append(f"Larger than any past one, {sizes}. That alone is no alarm.")
    return breaks, list(dict.fromkeys(notes))[:3]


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
