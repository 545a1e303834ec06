"""Faults of a batch's own times: stale, implausible or missing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from rks_monitor.batches.batch import Batch
from rks_monitor.batches.calendar import Times, as_times
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.errors import quoted
from rks_monitor.formatting import percent
from rks_monitor.records import Outcome
from rks_monitor.reference.baseline import Baseline
from rks_monitor.slices.predicates import Condition, Predicate
from rks_monitor.stats import angle
from rks_monitor.tables.schema import ColumnSpec

# In periods. A Monday's run may check the file of Friday.
_USUAL_LAG, _BEYOND_USUAL = 3.0, 1.5
_EARLIER_RUN = 0.75  # a run at least this long before is for an earlier period
_LEAST_UNDATED = 0.02  # of the rows
_STANDARD_ERRORS = 4
_LEAST_MISDATED = 0.05  # of the rows
_FAR_AHEAD, _FAR_BEHIND = 13, 150  # times a period and a day
_DAY = np.timedelta64(1, "D")


class Timeliness(NamedTuple):
    """Where a batch's own times begin, and how many periods after them its given time lies."""

    data_start: str | None = None
    lag: float = 0.0


def timeliness(batch: Batch, at: datetime | None) -> Timeliness:
    if at is None or batch.span is None or batch.settings.period is None:
        return Timeliness()
    calendar, (first, last) = batch.calendar, batch.span
    given = calendar.dated(as_times(at))[0]
    lag = (given - np.clip(given, first, last)) / calendar.length
    return Timeliness(str(first), round(float(lag), 2))


def detect(case: Case) -> Iterator[Anomaly]:
    return time_faults(case.whole, case.at, case.past.recent, case.past.baseline)


def time_faults(
    batch: Batch, at: datetime | None, recent: Sequence[Outcome], baseline: Baseline
) -> Iterator[Anomaly]:
    """`at` is the time that the caller gave, and `recent` is newest first."""
    column, own = batch.settings.time_column, timeliness(batch, at)
    if column is None or not batch.n_rows or any(c.column == column for c in batch.changes):
        return
    problem, change = _undated(batch, baseline) or _misdated(batch, baseline), "times"
    if problem is None and at is not None and own.data_start is not None:
        problem, change = _stale(batch, at, own, recent), "stale"
    if problem is not None:
        sentence = f"The times in {quoted([column])} are wrong: {problem}."
        yield Anomaly(
            column=column,
            topic="times",
            change=change,
            summary=problem,
            sentence=sentence,
            outright=True,
            where=_wrong_times(batch, column) if change == "times" else None,
        )


def _wrong_times(batch: Batch, column: str) -> Predicate | None:
    """Those that are missing, or lie outside the bulk of the batch's."""
    usual = np.setdiff1d(batch.times, _far_off(batch.times, batch))
    if not len(usual):
        return None
    low, high = (usual[[0, -1]] + np.array([-2, 3]) * _DAY).astype("datetime64[D]")
    wrong = np.concatenate([batch.implausible, batch.times])
    condition = Condition(
        spec=ColumnSpec(column, "numeric", form="time"),
        missing=len(batch.times) + len(batch.implausible) < len(batch.rows),
        below=_seconds(low) if (wrong < low).any() else None,
        above=_seconds(high) if (wrong > high).any() else None,
    )
    return (condition,)


def _seconds(time: np.datetime64) -> float:
    return float(time.astype("datetime64[s]").astype(np.int64))


def _far_off(times: Times, batch: Batch) -> Times:
    known = np.sort(times[~np.isnat(times)])
    if batch.settings.period is None or batch.spans_several:
        return known[:0]
    after = (known - known[len(known) // 2 :][:1]) / (batch.calendar.length + _DAY)
    return known[(after > _FAR_AHEAD) | (after < -_FAR_BEHIND)]


def _undated(batch: Batch, baseline: Baseline) -> str | None:
    share = 1 - len(batch.times) / len(batch.rows)
    if share == 1 and not len(batch.implausible):
        return None  # the caller gave its time
    usual = max(float(np.isnat(version.rows.times).mean()) for version in baseline.in_use)
    error = np.sqrt(1 / len(batch.rows) + 1 / len(baseline.latest.rows))
    # Where the reference has none, any share that is not a few strays is a fault.
    clear = usual == 0 or angle(share) - angle(usual) > _STANDARD_ERRORS * error
    if share < usual + _LEAST_UNDATED or not clear:
        return None
    if 2 * len(batch.implausible) < share * len(batch.rows):
        return f"{percent(share)} of the rows have none"
    example = np.sort(batch.implausible)[len(batch.implausible) // 2].astype("datetime64[D]")
    return f"{percent(share)} of the rows have an implausible one, such as {example}"


def _misdated(batch: Batch, baseline: Baseline) -> str | None:
    """Rows far from the rest of their period. Some may be late, but hardly by a year."""
    far = _far_off(batch.times, batch)
    accepted = [version.rows.times for version in baseline.in_use if version.accepted]
    usual = max((2 * len(_far_off(times, batch)) / len(times) for times in accepted), default=0)
    if len(far) < max((usual + _LEAST_MISDATED) * len(batch.times), 2):
        return None
    example = far[len(far) // 2].astype("datetime64[D]")
    return (
        f"{percent(len(far) / len(batch.times))} of the rows are dated far off, such as {example}"
    )


def _stale(batch: Batch, at: datetime, own: Timeliness, earlier: Sequence[Outcome]) -> str | None:
    assert own.data_start is not None
    calendar = batch.calendar
    timed = [past for past in earlier if past.data_start is not None]
    words = f"the batch is for {calendar.label(calendar.start_at(at))}, but its rows are of "
    words += calendar.label(np.datetime64(own.data_start, "us"))
    if calendar.start_at(at) == calendar.floor(np.array([own.data_start], "datetime64[us]"))[0]:
        return None
    # The last batch of an earlier period already had rows as late as these.
    least_age = _EARLIER_RUN * calendar.seconds
    before = (past for past in timed if (at - past.entry.at).total_seconds() > least_age)
    previous = next(before, None)
    if (
        previous is not None
        and own.lag > max(previous.lag, 0)
        and own.data_start <= str(previous.data_start)
    ):
        return words
    # A pipeline that always runs late has shown that it does.
    lags = [past.lag for past in timed if past.lag and _progressed(past, timed)]
    longest = max([_USUAL_LAG, *(lag + _BEYOND_USUAL for lag in lags)])
    earliest = min([-_USUAL_LAG, *(lag - _BEYOND_USUAL for lag in lags)])
    return None if earliest <= own.lag <= longest else words


def _progressed(outcome: Outcome, timed: Sequence[Outcome]) -> bool:
    earlier = (past for past in timed if past.entry < outcome.entry)
    return all(str(past.data_start) < str(outcome.data_start) for past in earlier)
