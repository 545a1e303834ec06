"""A drill, from a table to a row for each column and kind of fault. Nothing is stored or sent."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from itertools import count

import numpy as np
import pandas as pd

from rks_monitor.batches.batch import batch_sample_size, without_stubs
from rks_monitor.batches.calendar import as_datetime
from rks_monitor.batches.split import split
from rks_monitor.checks.run import Checker
from rks_monitor.drill.remedies import Remedies
from rks_monitor.drill.scoring import Rescorer
from rks_monitor.drill.trials import Drill, Specimen, judged
from rks_monitor.errors import InputError, quoted
from rks_monitor.impact.models import Model
from rks_monitor.impact.performance import prediction_names
from rks_monitor.settings import MAX_LOOK_BACK
from rks_monitor.tables.frames import typed_frame
from rks_monitor.tables.sampling import sample
from rks_monitor.tables.source import Source

_log = logging.getLogger("rks_monitor")

N_TRIALS = 5
_MOST_TRIED = 20  # periods, among which quiet ones are sought
_MOST_KEPT = 120  # periods, all of which a proposed rule must keep
_AHEAD = 14  # periods past the last that a rolling monitor knows


def drill(
    checker: Checker,
    source: Source,
    model: Model | None,
    progress: Callable[[int, int], object] | None,
) -> pd.DataFrame:
    baseline = checker.baseline
    recent = _recent(checker, source)
    tried = recent[:_MOST_TRIED]
    if model is not None:
        scored = Rescorer(model, baseline, [one.frame for one in tried]).scored
        tried = [one._replace(frame=frame) for one, frame in zip(tried, scored, strict=True)]
    tested = [name for name in baseline.layout.names if name not in baseline.muted]
    outputs = prediction_names(baseline.last_whole.frame, baseline.predictions)
    if absent := [n for n in outputs if n in tested and n not in tried[0].frame]:
        raise InputError(
            f"The reference has predictions and {source.label} has none. Give the `model`, or "
            f"add them as {quoted(absent)}."
        )
    specimens = _quietest(checker, tried)
    if baseline.settings.period is None:
        specimens *= N_TRIALS
    frames = [one.frame for one in specimens]
    rescorer = None if model is None else Rescorer(model, baseline, frames)
    exercise, remedies = (
        Drill(checker, specimens, rescorer),
        Remedies(baseline, [one.frame for one in recent]),
    )
    plan, counter, rows = exercise.plan(), count(1), []

    def done() -> None:
        if progress is not None:
            progress(next(counter), len(plan) * len(specimens))

    for column, fault in plan:
        if trials := list(exercise.trials(column, fault, done)):
            figures = {
                "n_trials": len(trials),
                "found": np.mean([trial.found for trial in trials]),
                "changed": np.mean([trial.changed for trial in trials]),
            }
            rows.append(
                {"column": column, "fault": fault, **figures, "remedy": remedies.of(column, trials)}
            )
    types = {"column": "object", "fault": "object", "n_trials": "int64", "found": "float64"}
    types |= {"changed": "float64"} if model else {}
    return _worst_first(typed_frame(rows, types | {"remedy": "object"}))


def _recent(checker: Checker, source: Source) -> list[Specimen]:
    """The table's latest periods, newest first. Without `period`, it is one batch."""
    baseline, settings = checker.baseline, checker.settings
    if settings.period is None:
        drawn = sample(source, batch_sample_size(settings), settings, side="batch")
        if not drawn.n_rows:
            raise InputError(f"There are no rows in {source.label}. A drill needs some.")
        return [Specimen(drawn.frame, drawn.n_rows, datetime.now(UTC))]
    pieces = split(source, baseline.calendar, settings, most=MAX_LOOK_BACK)
    if not (starts := without_stubs(pieces)):
        raise InputError(f"No row of {source.label} has a time in {settings.time_column!r}.")
    if settings.rolling is not None:  # what lies far ahead would be judged by another season
        known = [baseline.calendar.start_at(one.at) for one in checker.store.entries(last=1)]
        known += [period.start for period in baseline.latest.periods[-1:]]
        last = max(known, default=starts[-1]) + _AHEAD * baseline.calendar.length
        starts = [start for start in starts if start <= last] or starts[:N_TRIALS]
    if len(starts) > _MOST_KEPT:
        pieces = split(source, baseline.calendar, settings, most=_n_from(starts, pieces.sizes))
    return [
        Specimen(
            pieces.frame.take(pieces.rows[start]).reset_index(drop=True),
            pieces.sizes[start],
            as_datetime(start),
        )
        for start in starts[::-1][:_MOST_KEPT]
    ]


def _n_from(starts: Sequence[np.datetime64], every: Iterable[np.datetime64]) -> int:
    """How many periods reach back to the first that is kept. Fewer get larger samples."""
    return sum(1 for start in every if start >= starts[-_MOST_KEPT])


def _quietest(checker: Checker, tried: Sequence[Specimen]) -> list[Specimen]:
    """The latest that have no fault of their own, or else the latest of all."""
    quiet: list[Specimen] = []
    faulty: list[Specimen] = []
    for specimen in tried:
        _, faults, p_value = judged(checker, specimen, specimen.frame)
        (faulty if faults else quiet).append(specimen._replace(faults=faults, p_value=p_value))
        if len(quiet) == N_TRIALS:
            break
    if not quiet:
        _log.warning(
            "The table alarms as it is, so a fault counts as found only if it adds another."
        )
    return quiet or faulty[:N_TRIALS]


def _worst_first(frame: pd.DataFrame) -> pd.DataFrame:
    """By the share of predictions that would change unnoticed, and then by the share missed."""
    missed = 1 - frame["found"]
    harm = missed * frame["changed"].fillna(0) if "changed" in frame else 0 * missed
    return frame.take(np.lexsort((-missed, -harm))).reset_index(drop=True)
