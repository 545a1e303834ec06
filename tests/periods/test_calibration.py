"""The rates that period calibration promises, without the permutation test."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import DAILY, days, each_day
from benchmarks.replay import FAULTS, SETTINGS, flights, with_fault
from benchmarks.series import Series
from rks_monitor.periods.calendar import Period, period_starts
from rks_monitor.periods.calibration import calibrate
from rks_monitor.periods.propose import propose_period
from rks_monitor.settings import ComparisonSettings


@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ({}, {}),
        ({"tails": 3, "rows": 25}, {}),
        ({"cluster": 10}, {"groups": "user"}),
        ({"segments": 3}, {"segments": "region"}),
    ],
)
def test_every_period_has_the_same_chance_of_an_alarm(rng, shape, settings):
    """Each of 20 exchangeable periods takes a turn as the new one, and about one may come top."""
    for _ in range(2):
        series = Series(days(rng, 20, **shape), **DAILY, **settings)
        periods, p_values = series.periods, []
        for index, new in enumerate(periods):
            ranked = calibrate(periods[:index] + periods[index + 1 :], new, series.layout)
            p_values.append(ranked.p_value(ranked.score))
        # The cap on one storm can lift a second period to the top, and no other.
        assert (np.sort(p_values)[2:] >= np.arange(3, len(periods) + 1) / len(periods) - 1e-9).all()
        assert min(p_values) == 1 / len(periods)


def test_a_rolling_monitor_does_not_narrow_itself(rng):
    series = Series(days(rng, 50, rows=60), **DAILY, rolling=50, alpha=0.02)
    later = each_day(days(rng, 400, first=50, rows=60))
    assert np.mean([series.keep(series.judge(day)).alarm for day in later]) < 0.04


def test_real_days_are_quiet_and_their_faults_are_found_and_blamed(rng):
    frame, columns = flights()
    real = each_day(frame.iloc[:150_000])
    series = Series(pd.concat(real[:120]), **SETTINGS)
    false_alarms, blamed = 0, []
    for index, day in enumerate(real[120:144]):
        column, fault = columns[index % 6], FAULTS[index // 6]
        outcome = series.judge(with_fault(day, column, fault, rng))
        blamed.append(outcome.alarm and column in outcome.columns[: 1 + (fault == "shuffled")])
        false_alarms += series.keep(series.judge(day)).alarm
    assert false_alarms <= 1
    assert np.mean(blamed) >= 0.85


def test_calendar_columns_do_not_alarm_and_a_placeholder_that_wakes_soon_stops(rng):
    frame = days(rng, 150, rows=60)
    frame["month"] = frame["when"].dt.month_name()
    frame["quarter"] = frame["when"].dt.quarter
    frame["late"] = rng.normal(size=len(frame)) * (frame["when"] >= "2024-05-15")
    real = each_day(frame)
    series = Series(pd.concat(real[:110]), **DAILY, rolling=110)
    outcomes = [series.keep(series.judge(day)) for day in real[110:]]
    alarms = [
        (index, outcome.columns[0]) for index, outcome in enumerate(outcomes) if outcome.alarm
    ]
    assert alarms[0] == (25, "late")
    assert len(alarms) <= 4


@pytest.mark.parametrize("rows", [1, 3, 40])
def test_awkward_columns_give_finite_scores_and_survive_storage(rng, rows):
    n = 12 * rows
    frame = pd.DataFrame(
        {
            "when": pd.date_range("2024-01-01", periods=12).repeat(rows),
            "empty": np.nan,
            "constant": 0.1,
            "huge": rng.choice([-1e308, 1e308, 1e-308, 0], n),
            "tiny": rng.normal(size=n) * 1e-200,
            "ratio": rng.choice([np.inf, -np.inf, np.nan, 1, 2], n),
            "code": rng.integers(3_000, size=n).astype(str),
            "flag": rng.random(n) < 0.02,
            "vector": list(rng.normal(size=(n, 40))),
        }
    )
    series = Series(frame, **DAILY, categorical="code")
    *past, new = series.periods
    ranked = calibrate(past, new, series.layout)
    assert np.isfinite([ranked.score, *ranked.past]).all()
    stored = [Period.from_dict(period.to_dict()) for period in past]
    assert np.array_equal(calibrate(stored, new, series.layout).past, ranked.past)


def test_an_outage_shows_in_a_small_period_and_a_single_row_is_scored(rng):
    series, day = Series(days(rng, 100, rows=24), **DAILY), days(rng, 1, first=100, rows=24)
    outage = series.judge(day.assign(c=day["c"].where(np.arange(len(day)) % 3 > 0)))
    assert (outage.alarm, outage.columns[0]) == (True, "c")
    hours = days(rng, 21).groupby("when").head(24).assign(hour=np.tile(np.arange(24.0), 21))
    series = Series(hours.iloc[:-24], **DAILY)
    ranked = calibrate(series.periods, series.judge(hours.tail(1)).period, series.layout)
    assert ranked.whole.columns[0].score < 10


def test_float32_copies_and_one_wild_cell_are_no_news_but_moved_vectors_are(rng):
    def make(n_days, first=0):
        frame = days(rng, n_days, first=first, rows=500).round({"a": 0, "b": 0})
        return frame.assign(a=frame["a"] / 10, vector=list(rng.normal(size=(len(frame), 40))))

    series, day = Series(make(100), **DAILY), make(1, 100)
    p_value = series.judge(day).p_value
    assert series.judge(day.astype({"a": "float32"})).p_value == p_value
    assert not series.judge(day.assign(c=[1e9, *day["c"][1:]])).alarm
    moved = series.judge(day.assign(vector=[vector + 0.5 for vector in day["vector"]]))
    assert (moved.alarm, moved.columns[0]) == (True, "vector")


@pytest.mark.parametrize(
    ("period", "start"),
    [
        ("15min", "2024-05-16T13:45"),
        ("6h", "2024-05-16T12"),
        ("1D", "2024-05-16"),
        ("1W", "2024-05-13"),
        ("3M", "2024-04-01"),
    ],
)
def test_periods_begin_where_a_calendar_would_have_them(period, start):
    starts = period_starts(np.array(["2024-05-16T13:59", "NaT"], "datetime64[us]"), period)
    assert starts[0] == np.datetime64(start)
    assert np.isnat(starts[1])


@pytest.mark.parametrize(
    ("name", "step", "expected"),
    [
        ("seen", "1h", "1D"),
        ("seen", "1min", "1h"),
        ("seen", "6h", "1W"),
        ("birth_date", "1h", None),
    ],
)
def test_a_period_is_proposed_only_where_it_holds_enough_rows(name, step, expected):
    times = pd.date_range("2024-01-01", periods=600, freq=step).astype(str)
    frame = pd.DataFrame({"salary": np.arange(30_000, 30_600) // 30, name: times})
    assert propose_period(frame, ComparisonSettings()) == (expected and (name, expected))
