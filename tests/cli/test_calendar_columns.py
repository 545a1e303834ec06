import numpy as np
import pandas as pd
import pytest

from rks_monitor.batches.calendar import Calendar
from rks_monitor.cli.calendar_columns import calendar_columns


def found(times, columns):
    """The columns get names that say nothing."""
    frame = pd.DataFrame({f"c{at}": np.asarray(one) for at, one in enumerate(columns.values())})
    names = calendar_columns(frame, frame, times.to_numpy(), Calendar("1D"))
    return [list(columns)[int(name[1:])] for name in names]


@pytest.mark.parametrize("hours_behind", [0, 8])
def test_parts_of_the_date_are_found_under_any_coding(hours_behind):
    times = pd.date_range("2023-10-15", "2024-05-01", freq="2h")
    local = times - pd.Timedelta(hours=hours_behind)
    columns = {
        "year from 0": local.year - 2023,
        "month's name": local.month_name(),
        "fiscal month": (local.month - 4) % 12 + 1,
        "year and month": local.strftime("%Y%m").astype(int),
        "day": local.strftime("%d"),
        "week": local.isocalendar()["week"],
        "day of the year": local.day_of_year,
        "quarter": [f"Q{quarter}" for quarter in local.quarter],
        "season": np.array(["冬", "春", "夏", "秋"])[local.month % 12 // 3],
        "sine of the month": np.sin(2 * np.pi * local.month / 12),
        "days since the start": (local - local[0]).days,
        "row number": np.arange(len(times)) + 5_000,
    }
    assert found(times, columns) == list(columns)


def test_a_row_number_is_found_though_the_days_grow():
    times = pd.date_range("2024-01-01", periods=60).repeat(np.arange(20, 80))
    assert found(times, {"row": np.arange(len(times))}) == ["row"]


@pytest.mark.parametrize("n_days", [10, 70, 500])
def test_measurements_stay_though_they_follow_the_time(n_days):
    rng = np.random.default_rng(0)
    day = np.arange(n_days).repeat(20)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(day * 24 + np.arange(len(day)) % 20, "h")
    columns = {
        "weekday": times.day_name(),
        "hour": times.hour,
        "the day's weather": rng.normal(size=n_days)[day],
        "the day's code": rng.integers(0, 12, n_days)[day],
        "a monthly index": rng.normal(100, 1, 13)[times.month],
        "a seasonal temperature": np.sin(day / 58) + rng.normal(0, 0.1, len(day)),
        "totals of 20 places": rng.poisson(np.arange(1, 21), (n_days, 20)).cumsum(axis=0).ravel(),
        "a rare event": rng.random(len(day)) < 0.01,
        "a holiday": day == 3,
        "a month of birth": rng.integers(1, 13, len(day)),
        "always one": np.ones(len(day)),
        "huge": rng.choice([1e308, -1e308, np.inf], len(day)),
    }
    assert found(times, columns) == []
