"""Which anomalies a person has already answered, by `expect` or by `dismiss`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rks_monitor.answers import Answer
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.records import Outcome, outcomes
from rks_monitor.reference.archive import Archive
from rks_monitor.stats import Floats, angle
from rks_monitor.tables.typed import Column

# Of a dismissed batch's distance from the normal. A faint fault is hardly larger than noise.
_NEAR, _NEAR_IF_FAINT = 0.8, 1.6
_ALL_BUT_LACKING = 0.1  # of a category's share in a batch
_RARE_ROWS = 3
_RANKS = np.linspace(0, 1, 201)


def is_excused(
    anomaly: Anomaly, case: Case, own: Outcome, archive: Archive, answers: Sequence[Answer]
) -> bool:
    """`own` is the outcome of the case."""
    for answer in (one for one in answers if one.excuses(anomaly, own.n_rows)):
        entry = answer.report_id and archive.entry(answer.report_id)
        dismissed = outcomes(entry) if entry and entry.window == own.entry.window else ()
        if answer.expects(own.data_time) or any(
            _is_like(anomaly, case, one, archive) for one in dismissed
        ):
            return True
    return False


def _is_like(anomaly: Anomaly, case: Case, dismissed: Outcome, archive: Archive) -> bool:
    """Whether it lies nearer to a dismissed period than that lay to the normal."""
    name, subject = anomaly.column, anomaly.key[:2] if anomaly.column is None else anomaly.key[:1]
    faults = [fault for fault in dismissed.faults if fault.key[: len(subject)] == subject]
    if not faults:
        return False
    is_same = any((f.key, f.change) == (anomaly.key, anomaly.change) for f in faults)
    near = _NEAR_IF_FAINT if is_same and anomaly.faint else _NEAR
    if anomaly.change in ("relation", "joint"):  # no one column shows their size
        return is_same and (anomaly.faint or not case.is_calibrated)
    if name is None:
        usual = np.median([one.n_rows for one in case.past.history.periods] or [dismissed.n_rows])
        from_it, its_own = np.abs(
            np.log(np.array([case.batch.n_rows, usual]) / max(dismissed.n_rows, 1))
        )
        return any(fault.key == anomaly.key for fault in faults) and from_it < near * its_own
    rows = archive.rows_of(dismissed)
    if dismissed.start is not None:
        rows = rows.take(
            np.flatnonzero(case.whole.calendar.starts(rows.times) == np.datetime64(dismissed.start))
        )
    old, new = case.tests.window_of(name).rows, case.batch.rows
    sides = [
        side.take(side.segments(None).get(anomaly.segment, np.arange(0)))
        if anomaly.segment
        else side
        for side in (old, rows, new)
    ]
    if not all(len(side) and name in side.table.columns for side in sides):
        return False
    normal, then, now = (side.table.columns[name] for side in sides)
    if anomaly.change == "new_level" and now.kind == "categorical":
        of_now, of_then = _new_shares(normal, now, then)
        if of_now.any():  # one new category is not like another, however the rest may vary
            return bool(np.abs(of_now - of_then).sum() < near * of_then.sum())
    distance = _of_missing if anomaly.topic == "missing" else _of_values
    return distance(now, then) < near * distance(then, normal)


def _new_shares(normal: Column, *others: Column) -> Floats:
    """For each of the others, its share of each category that the normal all but lacks.

    The rare ones count as one, since a column may have many that are never the same.
    """
    categories = Column.concat([normal, *others]).categories
    counts = np.array(
        [
            np.bincount(one.codes_in(categories, -1) + 1, minlength=len(categories) + 1)[1:]
            for one in (normal, *others)
        ]
    )
    shares = counts / [[len(one.values)] for one in (normal, *others)]
    is_new = shares[0] < _ALL_BUT_LACKING * shares[1:].max(axis=0)
    is_rare = counts[1:].max(axis=0) <= _RARE_ROWS
    return np.column_stack(
        [shares[1:, is_new & ~is_rare], shares[1:, is_new & is_rare].sum(axis=1)]
    )


def _of_missing(one: Column, other: Column) -> float:
    return abs(float(angle(one.missing().mean()) - angle(other.missing().mean())))


def _of_values(one: Column, other: Column) -> float:
    """The mean difference of two samples' quantiles, or the share of categories that differ."""
    both = Column.concat([one, other])
    sides = np.split(both.values, [len(one.values)])
    if both.kind == "categorical":
        a, b = (np.bincount(x + 1, minlength=len(both.categories) + 1) / len(x) for x in sides)
        return float(np.abs(a - b).sum())
    if both.kind == "vector":
        return float(np.linalg.norm(np.subtract(*(np.nan_to_num(x).mean(axis=0) for x in sides))))
    finite = [side[np.isfinite(side)] for side in sides]
    if not all(map(len, finite)):
        return np.nan
    return float(np.abs(np.subtract(*(np.quantile(side, _RANKS) for side in finite))).mean())
