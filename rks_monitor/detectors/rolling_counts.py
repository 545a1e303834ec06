"""Every row of a large batch against a rolling reference, which keeps samples and counts."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rks_monitor.comparison.results import CLEAR, PLAIN, ColumnResult, Comparison
from rks_monitor.counts.significance import from_logs, log_fisher_p
from rks_monitor.counts.tails import Probe, TailCounts, comparable
from rks_monitor.explain.counted import describe_probe
from rks_monitor.explain.order import blame_order
from rks_monitor.reference.window import Window
from rks_monitor.settings import MonitorSettings
from rks_monitor.stats import ONE_SIDED_95, cohens_h

_STAGES = 2  # the sample and the counts share the error rate equally


class _ProbeTest(NamedTuple):
    probe: Probe
    n_reference: int
    before: float  # the share of the reference's rows that the probe found
    after: float  # and of the batch's
    log_p: float  # adjusted for all probes and both stages
    p_value: float

    @property
    def effect(self) -> float:
        return float(cohens_h(self.before, self.after))


def with_counts(
    result: Comparison, batch: TailCounts, window: Window, settings: MonitorSettings
) -> Comparison:
    """The sample's comparison, joined with Fisher's exact test of each probe."""
    # Rows in groups are not independent, which this test needs.
    if settings.groups is not None or result.p_value is None:
        return result
    tests = _test_probes(batch, window, {column.name for column in result.columns})
    if not tests:
        return result
    clear = [test for test in tests if test.p_value <= CLEAR]
    effect = max((test.effect for test in clear), default=0.0)
    sizes = [test.n_reference for test in tests]
    margin = ONE_SIDED_95 * float(np.sqrt(1 / min(sizes) + 1 / batch.rows))
    return replace(
        result,
        p_value=min(_STAGES * result.p_value, *(test.p_value for test in tests)),
        effect=max(result.effect, effect),
        effect_upper=max(result.effect_upper, effect + margin),
        columns=_blamed(result.columns, clear),
        rows_used={**result.rows_used, "counts": {"reference": max(sizes), "batch": batch.rows}},
    )


def _test_probes(batch: TailCounts, window: Window, names: set[str]) -> list[_ProbeTest]:
    """Test each probe of the named columns that both sides could count."""
    counts, rows = comparable(batch.gauge, [*map(window.archive.tails_of, window.pieces)])
    old, n_old = np.nansum(counts, axis=0), np.nan_to_num(rows) @ ~np.isnan(counts)
    usable = [
        index
        for index, probe in enumerate(batch.gauge)
        if {probe.column, probe.partner} <= names
        and n_old[index]
        and batch.counts[index] is not None
    ]
    if not usable:
        return []
    old, n_old, new = old[usable], n_old[usable], np.array(batch.counts, dtype=float)[usable]
    log_p = log_fisher_p(old, n_old, new, batch.rows) + np.log(_STAGES * len(usable))
    figures = n_old.astype(int), old / n_old, new / batch.rows, log_p, from_logs(log_p)
    by_probe = zip(usable, *(figure.tolist() for figure in figures), strict=True)
    return [_ProbeTest(batch.gauge[index], *own) for index, *own in by_probe]


def _blamed(columns: list[ColumnResult], clear: list[_ProbeTest]) -> list[ColumnResult]:
    """Every column, with what its clearest probe adds, most to blame first."""
    # A fault in one column shows in its residuals too, so those count only if no column moved.
    clearest_first = sorted(clear, key=lambda test: test.log_p)
    telling = [test for test in clearest_first if not test.probe.is_residual] or clearest_first[:1]
    by_column = {test.probe.column: test for test in reversed(telling)}
    tests = [by_column.get(column.name) for column in columns]
    alone = np.array([test is not None and not test.probe.is_residual for test in tests])
    strength = np.array([0.0 if test is None else -test.log_p for test in tests])
    return [_updated(columns[at], tests[at]) for at in blame_order(alone, strength, strength)]


def _updated(column: ColumnResult, test: _ProbeTest | None) -> ColumnResult:
    sampled = column.p_value or 1.0
    p_value = min(_STAGES * sampled, 1.0)
    if test is None:
        return replace(column, p_value=p_value)
    if sampled > PLAIN:
        words = describe_probe(test.probe, test.before, test.after)
        column = replace(column, change=words.change, summary=words.summary, effect=test.effect)
    if test.probe.is_residual:
        relation_p_value = min(column.relation_p_value or 1, test.p_value)
        return replace(column, p_value=p_value, relation_p_value=relation_p_value)
    return replace(column, p_value=min(p_value, test.p_value))
