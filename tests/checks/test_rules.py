"""From drift to an alarm, where the permutation test decides."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import days, each_day
from rks_monitor import Monitor


def run(monitor, table, shifts, order=None):
    batches = [table(shift=shift) for shift in shifts]
    reports = {
        day: monitor.check(batches[day], batch_id=day, at=f"2024-01-{day + 1:02}")
        for day in order or range(len(shifts))
    }
    return [reports[day] for day in sorted(reports)]


@pytest.fixture
def make(table):
    def make(**settings):
        monitor = Monitor("m", **{"n_permutations": 199, **settings})
        monitor.set_reference(table())
        return monitor

    return make


def test_persistence_waits_for_k_of_the_last_n(make, table):
    reports = run(make(persistence=(2, 3)), table, [2, 0, 2, 0, 0, 2])
    assert [report.alarm for report in reports] == [False, False, True, False, False, False]
    assert "persistence" in reports[0].reason


def test_persistence_and_cooldown_go_by_batch_time_not_arrival(make, table):
    backfilled = run(make(persistence=(2, 2)), table, [2, 0, 2], order=[1, 2, 0])
    assert not any(report.alarm for report in backfilled)
    backfilled = run(make(cooldown=3), table, [2, 2], order=[1, 0])
    assert all(report.notify for report in backfilled)


def test_cooldown_holds_back_the_notice_and_never_the_alarm(make, table):
    reports = run(make(cooldown=2), table, [2] * 5)
    assert all(report.alarm for report in reports)
    assert [report.notify for report in reports] == [True, False, False, True, False]


def test_a_schema_break_does_not_wait_for_persistence(make, table):
    assert make(persistence=(3, 3)).check(table().drop(columns="a")).alarm


def test_an_effect_plainly_below_min_effect_is_drift_but_no_alarm(make, table):
    report = make(min_effect=2.0).check(table(shift=1))
    assert (report.drift, report.alarm) == (True, False)
    assert "min_effect" in report.reason


def test_a_muted_column_is_reported_and_cannot_alarm_through_its_neighbours(table):
    def related():
        frame = table(400)
        return frame.assign(a=frame["b"] + 0.1 * frame["a"])

    monitor = Monitor("m", mute="b")
    monitor.set_reference(related())
    batch = related()
    report = monitor.check(batch.assign(b=batch["b"] + 3))
    assert (report.drift, report.alarm, report.columns[0].name) == (True, False, "b")
    assert not monitor.check(batch.drop(columns="b")).alarm
    both = monitor.check(batch.assign(b=batch["b"] + 3, c=batch["c"] + 0.7))
    assert (both.alarm, both.top_column) == (True, "c")


def test_a_rolling_reference_forgets_old_batches_and_skips_alarmed_ones(make, table):
    reports = run(make(rolling=2), table, [0, 0, 3, 3, 3, 0])
    assert [report.alarm for report in reports] == [False, False, True, True, True, False]
    assert [report.n_reference for report in reports] == [200, 400, 400, 400, 400, 400]


def test_a_rolling_reference_holds_no_later_batch(make, table):
    monitor = make(rolling=5)
    reports = run(monitor, table, [0, 0, 0, 0], order=[2, 3, 0, 1])
    assert [report.n_reference for report in reports] == [200, 400, 200, 400]
    monitor.check(table(shift=3), batch_id="new", at="2024-02-01")
    monitor.accept("new")
    old = monitor.check(table(), at="2024-01-10")
    assert (old.alarm, old.reference_version) == (False, 1)


def test_a_season_compares_mondays_with_mondays(table):
    dates = pd.date_range("2024-01-01", periods=14).repeat(100)
    reference = table(len(dates), shift=2 * (dates.day_of_week == 0)).assign(when=dates)
    monitor = Monitor("m", time_column="when", season="weekday")
    monitor.set_reference(reference)
    monday = monitor.check(table(shift=2).assign(when="2024-01-15"))
    assert (monday.alarm, monday.n_reference) == (False, 200)
    assert monitor.check(table(shift=2).assign(when="2024-01-16")).alarm


def test_a_fault_in_a_small_segment_is_found_and_named(rng):
    reference, batch = (days(rng, 1, rows=2_000, variation=0, segments=20) for _ in range(2))
    batch["c"] += 0.9 * (batch["region"] == "r7")
    monitor = Monitor("m", exclude="when", segments="region")
    monitor.set_reference(reference)
    report = monitor.check(batch)
    assert (report.alarm, report.drift, report.top_column) == (True, True, "c")
    assert (report.segments[0].level, report.segments[0].top_column) == ("r7", "c")
    assert "region = 'r7'" in report.reason


def test_segments_that_vanish_or_appear_are_reported(table, rng):
    monitor = Monitor("m", segments="shop")
    monitor.set_reference(table().assign(shop=rng.choice(["kept", "closed"], 200)))
    report = monitor.check(table().assign(shop=rng.choice(["kept", "opened"], 200)))
    statuses = {segment.level: segment.status for segment in report.segments}
    assert statuses == {"kept": "tested", "closed": "gone", "opened": "new"}
    assert (report.alarm, report.top_column) == (True, "shop")


@pytest.mark.parametrize(
    ("shape", "settings"),
    [({"segments": 4}, {"segments": "region"}), ({"cluster": 10}, {"groups": "user"})],
)
def test_false_alarms_stay_within_alpha(rng, shape, settings):
    alarms = []
    for _ in range(40):
        monitor = Monitor("m", exclude="when", alpha=0.1, n_permutations=79, **settings)
        monitor.set_reference(days(rng, 1, variation=0, **shape))
        alarms.append(monitor.check(days(rng, 1, variation=0, **shape)).alarm)
    assert np.mean(alarms) <= 0.1 + 3 * np.sqrt(0.09 / 40)


def test_a_monitor_that_alarms_on_most_days_says_what_to_set(rng):
    frames = each_day(days(rng, 14, variation=1))
    monitor = Monitor("m", n_permutations=199)
    monitor.set_reference(pd.concat(frames[:10]))
    notes = [" ".join(monitor.check(frame).notes) for frame in frames[10:]]
    assert "time_column" not in notes[0]
    assert "time_column='when', period='1D'" in notes[-1]


def test_each_window_keeps_its_own_count_and_retries_for_one_batch_id(make, table):
    monitor, alarms = make(persistence=(2, 2)), []
    monitor.set_reference(table(shift=2), window="summer")
    for day in "12":
        batch = table(shift=2)
        first = [monitor.check(batch, batch_id=day, window=w) for w in ("default", "summer")]
        again = [monitor.check(batch, batch_id=day, window=w) for w in ("default", "summer")]
        assert [report.report_id for report in again] == [report.report_id for report in first]
        alarms.append([report.alarm for report in first])
    assert alarms == [[False, False], [True, False]]
    assert list(monitor.history()["batch_id"]) == ["1", "2"]


def test_a_batch_without_a_muted_column_does_not_take_it_from_a_rolling_reference(make, table):
    monitor = make(rolling=3, mute="b")
    assert not monitor.check(table().drop(columns="b")).alarm
    report = monitor.check(table(shift=2))
    assert (report.drift, report.alarm, report.columns[0].name) == (True, False, "b")
