"""Time as pipelines keep it: late rows, stale files, local clocks and empty days."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import DAILY, days, each_day
from rks_monitor import Monitor


def started(batches, **settings):
    monitor = Monitor("timed", **{**DAILY, **settings})
    monitor.set_reference(pd.concat(batches))
    return monitor


def changes(report):
    return [(one.column, one.change) for one in report.incidents if one.status != "resolved"]


@pytest.mark.parametrize("clock", [False, True])
@pytest.mark.parametrize("rolling", [None, 30])
def test_late_rows_of_the_day_before_are_no_collapse(rng, clock, rolling):
    frame = days(rng, 35, rows=260).groupby("when").head(200)
    day = frame["when"]
    late = pd.to_timedelta((frame.groupby("when").cumcount() < 16).astype(int), "D")
    frame["when"] = day - late + pd.to_timedelta(clock * rng.random(len(frame)), "D")
    files = [file for _, file in frame.groupby(day)]
    monitor = started(files[:30], rolling=rolling)
    reports = [monitor.check(file) for file in files[30:]]
    assert [report.alarm for report in reports] == [False] * 5
    assert reports[0].at == pd.Timestamp("2024-01-31", tz="UTC")


@pytest.mark.parametrize("batch_id", [None, "run"])
def test_an_old_file_under_a_new_time_is_stale(rng, batch_id):
    each = each_day(days(rng, 40))
    monitor = started(each[:30], rolling=30)
    first = monitor.check(each[30], at="2024-01-31", batch_id=batch_id and "first")
    stale = monitor.check(each[30], at="2024-02-08", batch_id=batch_id)
    assert (first.alarm, changes(stale)) == (False, [("when", "stale")])
    assert "2024-01-31" in stale.reason
    assert not monitor.check(each[39], at="2024-02-09").alarm


def test_a_pipeline_that_runs_a_day_late_is_quiet_until_it_repeats_a_file(rng):
    each = each_day(days(rng, 34))
    monitor = started(each[:30], rolling=30)
    runs = pd.date_range("2024-02-01T06:00", periods=4)
    files = [each[30], each[31], each[32], each[32]]
    reports = [monitor.check(f, at=at, batch_id=at) for f, at in zip(files, runs, strict=True)]
    assert [changes(report) for report in reports] == [[], [], [], [("when", "stale")]]


@pytest.mark.parametrize("at", [None, "2024-01-31"])
@pytest.mark.parametrize(("share", "wrong"), [(1, "1970"), (0.3, "1970"), (0.3, None), (1, "2200")])
def test_broken_times_alarm_and_do_not_misplace_the_batch(rng, at, share, wrong):
    each = each_day(days(rng, 32))
    monitor, day = started(each[:30], rolling=30), each[30]
    times = day["when"].mask(rng.random(len(day)) < share, pd.Timestamp(wrong))
    report = monitor.check(day.assign(when=times), at=at)
    assert changes(report) == [("when", "times")]
    assert report.at == pd.Timestamp("2024-01-31", tz="UTC")
    assert not monitor.check(each[31]).alarm


@pytest.mark.parametrize("given", [False, True])
def test_local_hours_keep_their_season_when_the_clocks_change(rng, given):
    hours = pd.date_range("2024-03-24", "2024-04-01T23:00", freq="h", tz="Europe/Berlin")
    when = hours.repeat(np.where((hours.hour >= 8) & (hours.hour < 18), 100, 12))
    frame = pd.DataFrame({"when": when, "x": rng.normal(size=len(when))})
    settings = {"timezone": "Europe/Berlin"} if given else {}
    local = frame["when"]
    if given:
        frame["when"] = local.dt.tz_convert("UTC")
    monitor = started([frame[local < "2024-03-31"]], period="1h", season="hour", **settings)
    for hour in ("07", "08", "17", "18"):
        assert not monitor.check(frame[local == f"2024-04-01T{hour}:00"]).alarm
    assert "collapsed" in monitor.check(frame[local == "2024-04-01T09:00"].head(12)).reason


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Kathmandu", "Pacific/Auckland"])
def test_a_local_day_is_one_period_in_any_zone(rng, zone):
    frame = days(rng, 22, first=49)  # to the day on which Los Angeles changes its clocks, and on
    day = frame["when"]
    clock = day + pd.to_timedelta(rng.uniform(4, 24, len(frame)), "h")
    frame["hour"] = clock.dt.hour
    frame["when"] = clock.dt.tz_localize(zone, nonexistent="shift_forward")
    files = [file for _, file in frame.groupby(day)]
    monitor = started(files[:20], rolling=20)
    reports = [monitor.check(file) for file in files[20:]]
    assert [report.alarm for report in reports] == [False, False]
    assert [report.at for report in reports] == list(
        pd.date_range("2024-03-10", periods=2, tz=zone)
    )


def test_a_day_that_is_always_empty_is_quiet_and_another_alarms(rng):
    frame = days(rng, 43)
    each = each_day(frame[frame["when"].dt.day_of_week < 5])
    monitor, empty = started(each[:-1], rolling=30), frame.head(0)
    saturday = monitor.check(empty, at="2024-02-10")
    assert (saturday.alarm, saturday.incidents) == (False, [])
    assert not monitor.check(each[-1]).alarm
    assert changes(monitor.check(empty, at="2024-02-13")) == [(None, "rows")]


def test_an_empty_weekend_does_not_end_an_incident(rng):
    frame = days(rng, 43)
    *past, friday, monday = each_day(frame[frame["when"].dt.day_of_week < 5])
    monitor = started(past, rolling=30, notify_on="incident")
    assert monitor.check(friday.assign(c=friday["c"] + 9)).notify
    assert not monitor.check(frame.head(0), at="2024-02-10").alarm
    report = monitor.check(monday.assign(c=monday["c"] + 9))
    assert (report.alarm, report.notify) == (True, False)


@pytest.mark.parametrize("settings", [DAILY, {"exclude": "when"}])
def test_empty_batches_at_two_times_are_two_batches(rng, settings):
    class Sink(list):
        send = list.append

    frame, sink = days(rng, 20), Sink()
    monitor = Monitor("empty", sinks=[sink], **settings)
    monitor.set_reference(frame)
    for at in ("2024-02-01", "2024-03-01", "2024-03-01"):
        monitor.check(frame.head(0), at=at)
    assert [report.at.month for report in sink] == [2, 3]
    assert len(monitor.history()) == 2


def test_counts_that_only_grow_are_quiet_and_no_change_of_unit(rng):
    sizes, day = rng.lognormal(3, 1, 50), np.arange(1, 51)[:, None]
    totals = rng.poisson(sizes * day**1.5).cumsum(axis=0)
    when = pd.date_range("2024-01-01", periods=50).repeat(50)
    each = each_day(pd.DataFrame({"when": when, "total": totals.ravel()}))
    monitor = started(each[10:24], rolling=120)
    reports = [monitor.check(day) for day in each[24:]]
    assert not any(report.alarm for report in reports)
    assert not any("unit" in report.columns[0].summary for report in reports)


def test_the_largest_of_growing_totals_may_pass_any_old_threshold(rng):
    rates = np.tile(np.linspace(100, 1_000, 58), (75, 1))
    rates[:, -1] *= np.linspace(1, 2.6, 75)
    totals = 60 * rates[0] + rng.poisson(rates).cumsum(axis=0)
    when = pd.date_range("2024-01-01", periods=75).repeat(58)
    each = each_day(pd.DataFrame({"when": when, "total": totals.ravel()}))
    monitor = started(each[:30], rolling=120)
    assert not any(monitor.check(day).alarm for day in each[30:])
