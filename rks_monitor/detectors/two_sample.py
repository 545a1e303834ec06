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
        is_everywhere = has_new_fault and (not flagged or 2 * len(flagged) > len(testable))
        columns, in_rest = whole.columns, self._culprits(rest) if has_new_fault else []
        if is_everywhere:
            columns = led_by(rest.columns, columns)
        else:
            in_rest = [_anomaly(one) for one in self._alone(rest)] if has_new_fault else []
        in_segments: list[Anomaly] = []
        for segment, result in reversed(flagged.items()):
            leaders = self._alone(result) if is_everywhere else result.columns[:1]
            named = {one.column for one in in_rest} if is_everywhere else set()
            leaders = [one for one in leaders if one.name not in named]
            told = led_by(leaders, whole.columns, segment)[: len(leaders)]
            in_segments = [*(_anomaly(one, segment) for one in told), *in_segments]
            columns = columns if is_everywhere else led_by(told, columns)
        new = [*in_rest, *in_segments] if is_everywhere else [*in_segments, *in_rest]
        # They are found so that a rolling reference does not learn them.
        muted = [one for one in self._alone(whole) if one.name in past.isolated and rolling]
        self.anomalies = [
            replace(one, effect_upper=self._effect_upper(one))
            for one in (*new, *going_on, *map(_anomaly, muted))
        ]
        p_values = [result.p_value for result in found.values() if result.p_value is not None]
        p_value = min([_adjusted(whole, weight), *p_values])
        self.comparison = replace(whole, p_value=p_value, columns=columns)
        self.segments = segments.most_telling_first(found, list(flagged))

    def _effect_upper(self, anomaly: Anomaly) -> float:
        columns = {one.name for one in self.comparison.columns} - self._past.isolated
        is_alone = anomaly.column is not None and anomaly.change not in ("relation", "none")
        return self._tests.effect_upper(
            {anomaly.column or ""} if is_alone else columns, anomaly.segment
        )

    def _plain(self, result: Comparison) -> float:
        """A second column needs stronger evidence than an alarm, but no more than splits give."""
        return max(self._alpha / _SECOND_COLUMN, 2 / (result.n_permutations + 1))

    def _alone(self, result: Comparison) -> list[ColumnResult]:
        """The columns that plainly changed by themselves."""
        plain = self._plain(result)
        return [c for c in result.columns if (c.p_value or 1) <= plain and c.change != "none"]

    def _culprits(self, result: Comparison) -> list[Anomaly]:
        """The column most to blame and any other that plainly changed alone, or else all."""
        first, plain = result.columns[0], self._plain(result)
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
        others = (column for column in self._alone(result) if column is not first)
        return [_anomaly(column) for column in (first, *others)]

    def _going_on(self, whole: Comparison) -> Iterator[Anomaly]:
        """The columns with a standing fault that still differ from what they were before it."""
        level = max(self._alpha, CLEAR * self.drifted)
        for column in whole.columns:
            faults = [f for f in self._past.standing if f.column == column.name and not f.marginal]
            p_value = column.p_value or 1
            if any(fault.change == "relation" for fault in faults):
                p_value = min(p_value, column.relation_p_value or 1)
            if faults and p_value <= level:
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
        sentence=f"{_DIFFERS}, {segments.most_of_all(column.name)}",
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
