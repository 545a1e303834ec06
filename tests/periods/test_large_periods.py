"""Large periods: every row is counted, and the counts are ranked among past periods'."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.large import badly_joined, day, days, moved_far, period_monitor


@pytest.fixture(scope="module")
def monitor():
    monitor = period_monitor(max_rows=500)
    monitor.set_reference(days(np.random.default_rng(0), 30, 20_000))
    return monitor


def checked(monitor, fault, n_rows=20_000):
    rng = np.random.default_rng(1)
    return monitor.check(fault(day(rng, 40, n_rows), rng))


def test_a_rare_fault_in_a_large_period_alarms_and_is_described(monitor):
    report = checked(monitor, lambda frame, rng: moved_far(frame, rng, 0.002))
    assert (report.alarm, report.top_column) == (True, "x2")
    assert report.columns[0].summary.startswith("above ")
    assert report.rows_used["counts"] == {"reference": 600_000, "batch": 20_000}


def test_a_bad_join_in_a_large_period_alarms(monitor):
    report = checked(monitor, badly_joined)
    assert report.alarm
    assert {column.name for column in report.columns[:2]} == {"x0", "x1"}


def test_a_small_period_among_large_ones_is_judged_without_counts(monitor):
    assert "counts" not in checked(monitor, lambda frame, _: frame, 700).rows_used


def test_a_lost_column_is_a_schema_break_and_the_rest_is_counted(monitor):
    report = checked(monitor, lambda frame, _: frame.drop(columns="x1"))
    assert [change.column for change in report.schema_changes] == ["x1"]
    assert report.rows_used["counts"]["batch"] == 20_000


def test_a_rolling_monitor_takes_up_counting_and_stays_quiet(tmp_path):
    rng = np.random.default_rng(2)
    monitor = period_monitor(max_rows=200, rolling=20, store=tmp_path)
    monitor.set_reference(pd.concat([day(rng, n, 399 + n // 19) for n in range(20)]))
    alarms = [monitor.check(day(rng, n, 5_000)).alarm for n in range(20, 70)]
    assert sum(alarms[10:]) <= stats.binom.isf(0.001, 40, 1 / 21)
    reopened = period_monitor(max_rows=200, rolling=20, store=tmp_path)
    report = reopened.check(moved_far(day(rng, 70, 5_000), rng, 0.004))
    assert (report.alarm, report.top_column) == (True, "x2")
