"""Large periods: every row is counted, and the counts are judged among past periods'."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.large import badly_joined, day, days, moved_far, period_monitor, table
from rks_monitor import Monitor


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
    assert "counts" not in checked(monitor, lambda frame, _: frame, 400).rows_used


def test_a_lost_column_is_a_schema_break_and_the_rest_is_counted(monitor):
    report = checked(monitor, lambda frame, _: frame.drop(columns="x1"))
    assert [change.column for change in report.schema_changes] == ["x1"]
    assert report.rows_used["counts"]["batch"] == 20_000


def test_a_rolling_monitor_takes_up_counting_and_stays_quiet(tmp_path):
    rng = np.random.default_rng(2)
    monitor = period_monitor(max_rows=200, rolling=20, store=tmp_path)
    monitor.set_reference(pd.concat([day(rng, n, 190) for n in range(20)]))
    assert monitor.check(day(rng, 20, 5_000), batch_id="grown").alarm
    monitor.accept("grown")
    alarms = [monitor.check(day(rng, n, 5_000)).alarm for n in range(21, 45)]
    assert sum(alarms) <= stats.binom.isf(0.001, len(alarms), 0.01)
    reopened = period_monitor(max_rows=200, rolling=20, store=tmp_path)
    report = reopened.check(moved_far(day(rng, 45, 5_000), rng, 0.004))
    assert (report.alarm, report.top_column) == (True, "x2")


def test_one_unreadable_cell_outside_the_sample_is_a_schema_break(monitor):
    frame = day(np.random.default_rng(1), 30, 20_000)
    frame["x1"] = frame["x1"].astype(object).where(frame.index != 11_234, "12 USD")
    report = monitor.check(frame)
    assert report.alarm
    assert [(change.column, change.change) for change in report.schema_changes] == [("x1", "type")]
    assert "12 USD" in report.reason


def test_a_backtest_counts_every_row_as_a_check_does():
    rng = np.random.default_rng(3)
    later = [day(rng, 20, 20_000), moved_far(day(rng, 21, 20_000), rng, 0.002)]
    monitor = period_monitor(max_rows=300, rolling=20)
    monitor.set_reference(days(rng, 20, 20_000))
    replayed = monitor.backtest(pd.concat(later))
    reports = [monitor.check(batch) for batch in later]
    assert list(replayed["alarm"]) == [report.alarm for report in reports] == [False, True]
    assert replayed["top_column"][1] == "x2"


def test_every_row_counts_against_a_rolling_reference_without_periods():
    rng = np.random.default_rng(4)
    monitor = Monitor("rolling", rolling=3, max_rows=500, n_permutations=199)
    monitor.set_reference(table(rng, 60_000, 6))
    assert not any(monitor.check(table(rng, 60_000, 6)).alarm for _ in range(4))
    report = monitor.check(moved_far(table(rng, 60_000, 6), rng, 0.002))
    assert (report.alarm, report.top_column) == (True, "x2")
    assert report.p_value < 1e-20


def test_counts_against_a_rolling_reference_keep_the_false_alarm_rate():
    rng = np.random.default_rng(5)
    settings = {"alpha": 0.1, "n_permutations": 19, "degrees": 1, "min_effect": 0}
    monitor = Monitor("rolling", rolling=3, max_rows=100, **settings)
    monitor.set_reference(rng.standard_t(3, size=(3_000, 3)))
    reports = [monitor.check(rng.standard_t(3, size=(3_000, 3))) for _ in range(80)]
    assert all("counts" in report.rows_used for report in reports)
    assert sum(report.drift for report in reports) <= stats.binom.isf(0.001, 80, 0.1)
