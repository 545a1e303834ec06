"""Rows that differ from the reference, where no past periods say how much is usual."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from rks_monitor.batches.rows import Segment
from rks_monitor.comparison.results import CLEAR, ColumnResult, Comparison
from rks_monitor.detectors import segments
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.errors import quoted
from rks_monitor.faults import Topic, held_columns
from rks_monitor.report import SegmentResult
from rks_monitor.stats import bonferroni

_DIFFERS = "The batch differs from the reference"
_SECOND_COLUMN = 5  # times as small as alpha


def detect(case: Case) -> Iterator[Anomaly]:
    has_periods = case.batch.settings.period is not None
    if not has_periods or (case.period is not None and not case.is_calibrated):
        # Or a monitor that starts from one period would never gather enough to calibrate on.
        yield from (replace(one, marginal=has_periods) for one in case.shared(TwoSample).anomalies)


class TwoSample:
    """The permutation tests of a batch. Segments share half of `alpha`, and the whole has the rest.

    Attributes
    ----------
    comparison : Comparison
        Of the whole batch, with the p-value of all the tests and the columns most to blame first.
    drifted : bool
        Whether the whole batch differs, in any column.
    """

    def __init__(self, case: Case) -> None:
        self._tests, self._past = tests, past = case.tests, case.past
        self._alpha = alpha = tests.settings.alpha
        rolling = tests.settings.rolling is not None
        self._found = found = segments.survey(tests)
        testable = [segment for segment, result in found.items() if result.status == "tested"]
        weight, level = (2, alpha / 2) if testable else (1, None)
        self.comparison = whole = rest = tests.whole(level=level)
        self.drifted = _adjusted(whole, weight) <= alpha
        self.anomalies: list[Anomaly] = []
        self.segments: list[SegmentResult] = []
        if whole.p_value is None:
            return
        going_on, held = list(self._going_on(whole)), held_columns(past.standing)
        # A new fault must show in the rest: the columns that are neither isolated nor at fault.
        apart = past.isolated | (held if rolling else held_columns(going_on))
        if apart and (self.drifted or rolling):
            # Leaving the columns out is the only way to keep them from the joint statistics too.
            rest = tests.whole(without=apart, level=level)
        has_new_fault = _adjusted(rest, weight) <= alpha and (self.drifted or bool(held))

        flagged = self._test_segments(testable, held_columns(going_on))
        segment = next(iter(flagged), None)
        if has_new_fault and 2 * len(flagged) > len(testable):  # it is everywhere
            segment = None
        columns = whole.columns
        if segment is not None:
            columns = led_by(flagged[segment].columns[:1], columns, segment)
            self.anomalies = [_anomaly(columns[0], segment)]
        elif has_new_fault:
            columns = led_by(rest.columns, columns)
            self.anomalies = self._culprits(rest)
        causes = [*flagged.values(), *[rest] * has_new_fault, *[whole] * bool(going_on)]
        bound = max((cause.effect_upper for cause in causes), default=0.0)
        self.anomalies = [replace(one, effect_upper=bound) for one in self.anomalies + going_on]
        p_values = [result.p_value for result in found.values() if result.p_value is not None]
        p_value = min([_adjusted(whole, weight), *p_values])
        self.comparison = replace(whole, p_value=p_value, columns=columns)
        self.segments = segments.most_telling_first(found, list(flagged))

    def _culprits(self, result: Comparison) -> list[Anomaly]:
        """The column most to blame and any other that plainly changed alone, or else all."""
        first, *others = result.columns
        # A second column needs stronger evidence than an alarm, but no more than splits can give.
        plain = max(self._alpha / _SECOND_COLUMN, 2 / (result.n_permutations + 1))
        # While a joint drift lasts, the column that comes first is a matter of chance.
        joint = any(fault.topic == "joint" for fault in self._past.standing)
        if first.change == "none" or (joint and (first.p_value or 1) > plain):
            summary = f"several columns moved together, most of all {quoted([first.name])}"
            summary = (result.details.get("region") or {}).get("summary", summary)
            return [
                replace(
                    _anomaly(first), column=None, topic="joint", change="joint", summary=summary
                )
            ]
        alone = [column for column in others if (column.p_value or 1) <= plain]
        return [_anomaly(column) for column in (first, *alone) if column.change != "none"]

    def _going_on(self, whole: Comparison) -> Iterator[Anomaly]:
        """The columns with a standing fault that still differ from what they were before it."""
        level = max(self._alpha, CLEAR * self.drifted)
        for column in whole.columns:
            faults = [f for f in self._past.standing if f.column == column.name and not f.marginal]
            p_value = column.p_value or 1
            if any(fault.change == "relation" for fault in faults):
                p_value = min(p_value, column.relation_p_value or 1)
            if faults and p_value <= level and column.name not in self._past.isolated:
                yield _anomaly(column)

    def _test_segments(
        self, testable: list[Segment], without: set[str]
    ) -> dict[Segment, Comparison]:
        """Give each its p-value, and return those that drifted, the clearest first."""
        found, n_tests, flagged = self._found, 2 * len(testable), {}
        for segment in testable:
            result = self._tests.segment(segment, without, self._alpha / n_tests)
            found[segment] = replace(found[segment], p_value=_adjusted(result, n_tests))
            if _adjusted(result, n_tests) <= self._alpha:
                flagged[segment], top = result, result.columns[0]
                summary = f"{top.name}: {top.summary}"
                found[segment] = replace(found[segment], top_column=top.name, summary=summary)
        order = sorted(flagged, key=lambda one: (flagged[one].p_value, -flagged[one].effect))
        return {segment: flagged[segment] for segment in order}


def _anomaly(column: ColumnResult, segment: Segment | None = None) -> Anomaly:
    topic: Topic = "missing" if column.change == "gaps" else "values"
    return Anomaly(
        column=column.name,
        topic=topic,
        change=column.change,
        summary=column.summary,
        sentence=f"{_DIFFERS}, {segments.most_of_all(column.name, segment)}",
        segment=segment,
    )


def led_by(
    leaders: Sequence[ColumnResult], columns: Sequence[ColumnResult], segment: Segment | None = None
) -> list[ColumnResult]:
    """`columns`, beginning with `leaders` and in their words."""
    rest = {column.name: column for column in columns}
    where = "" if segment is None else f"in {segments.named(segment)}: "
    first = [
        replace(rest.pop(leader.name), change=leader.change, summary=where + leader.summary)
        for leader in leaders
        if leader.name in rest
    ]
    return [*first, *rest.values()]


def _adjusted(comparison: Comparison, n_tests: int) -> float:
    if comparison.p_value is None or n_tests == 1:
        return 1.0 if comparison.p_value is None else comparison.p_value
    return bonferroni(comparison.p_value, n_tests)
