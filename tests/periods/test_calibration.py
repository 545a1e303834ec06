"""The false-alarm rates of periods, and what is found on real days."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import real_series
from benchmarks.calibration import DAILY, columns, days, each_day, moving
from rks_monitor import Monitor
from rks_monitor.timeseries.calibration import Calibration


def p_values(frame, n_past, **settings):
    """Of each day after the first few, under a rolling reference."""
    each, monitor = each_day(frame), Monitor("quiet", **DAILY, rolling=n_past, **settings)
    monitor.set_reference(pd.concat(each[:n_past]))
    return np.array([monitor.check(day).period_p_value for day in each[n_past:]])


def assert_calibrated(found):
    for level in (0.01, 0.05, 0.2):
        assert (found <= level).sum() <= stats.binom.isf(0.002, len(found), level)


@pytest.mark.parametrize("n_past", [14, 120])
@pytest.mark.parametrize("tail", [0.1, 0.25])
def test_the_modelled_tail_keeps_its_level(rng, n_past, tail):
    """Scores whose logarithms have an exponential tail, no heavier than the prior's."""
    scores = np.exp(tail * rng.gumbel(size=(3_000, n_past + 1)))
    assert_calibrated(np.array([Calibration.fit(row[1:]).p_value(row[0]) for row in scores]))


def test_the_threshold_is_where_the_p_value_reaches_the_level(rng):
    calibration = Calibration.fit(np.exp(0.2 * rng.gumbel(size=60)))
    for level in (0.001, 0.01, 0.2):
        assert calibration.p_value(calibration.threshold(level)) == pytest.approx(level)


@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ({"rows": 60}, {}),
        ({"tails": 3, "rows": 25}, {}),
        ({"cluster": 10, "rows": 100}, {"groups": "user"}),
        ({"segments": 4, "rows": 120}, {"segments": "region"}),
    ],
)
def test_days_without_drift_keep_the_false_alarm_rate(rng, shape, settings):
    assert_calibrated(p_values(days(rng, 90, **shape), 30, degrees=(0, 2), **settings))


def test_many_columns_keep_the_false_alarm_rate(rng):
    assert_calibrated(p_values(columns(rng, 45, 40, 60), 20, degrees=(0, 2)))


def test_a_steady_trend_is_followed_and_a_jump_from_it_is_found(rng):
    frame = moving(days(rng, 71, rows=60), lambda day: 0.3 * day + 6 * (day == 70))
    found = p_values(frame, 30, degrees=1)
    assert_calibrated(found[:-1])
    assert found[-1] <= 0.01


def test_real_days_are_quiet_and_their_faults_are_found_and_blamed(rng):
    real = real_series.days_of("flights", data=None)
    monitor = Monitor("flights", **DAILY, rolling=60)
    monitor.set_reference(pd.concat(real[60:120]))
    faults = ["times 1.609", "zero in 30%", "-999 in 5%", "missing in 30%", "shuffled", "stuck"]
    false_alarms, blamed = 0, []
    for index, fault in enumerate(faults * 2):
        day, column = real[120 + index], ["air_time", "distance"][index // len(faults)]
        report = monitor.check(real_series.with_fault(day, fault, [column], rng), batch_id=index)
        blamed.append(report.alarm and report.top_column == column)
        false_alarms += monitor.check(day, batch_id=index).alarm
    assert false_alarms <= 1
    assert sum(blamed) >= 11
