"""A table whose entities come every period is judged by what changed since the last one."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest

from benchmarks.snapshots import snapshots, started
from rks_monitor import InputError, Monitor
from rks_monitor.cli import main
from tests.checks.test_incidents import statuses
from tests.checks.test_pipelines import columns


def shops(n_entities=200, **settings):
    days = snapshots(np.random.default_rng(1), n_entities)
    return started(days, notify_on="incident", **settings), days


def some(day, share):
    return day["shop"].str[1:].astype(int) % round(1 / share) == 0


@pytest.mark.parametrize("n_entities", [10, 300])
def test_snapshots_without_a_fault_keep_the_false_alarm_rate(n_entities):
    monitor, days = shops(n_entities, alpha=0.05)
    reports = [monitor.check(day) for day in islice(days, 40)]
    assert sum(report.alarm for report in reports) <= 4
    assert reports[0].settings["key"] == ["shop"]
    assert any("p-value only describes" in note for note in reports[0].notes)


def test_a_few_entities_that_come_to_rest_are_no_trend():
    monitor, days = shops(10)
    for n, day in enumerate(islice(days, 25)):
        at_rest = day["shop"].rank() <= min(n // 4, 4)
        report = monitor.check(day.assign(sales=day["sales"].mask(at_rest, 0)))
        assert "trend" not in [one.change for one in report.incidents if one.column == "sales"]


def test_a_growing_total_excuses_no_later_fault_in_it():
    def with_a_fall(day):
        return day.assign(total=day["total"].mask(some(day, 0.1), day["total"] // 2))

    monitor, days = shops()
    for _ in range(2):
        *_, before = (monitor.check(day) for day in islice(days, 14))
        assert monitor.check(with_a_fall(next(days))).notify
    assert ("total", "trend") in [(one.column, one.change) for one in before.incidents]


def timetable(rng, when):
    """Most departures come every day, and their delays have nothing to do with the last."""
    number = np.flatnonzero(rng.random(400) < 0.88)
    plan = {"dest": [f"d{n % 20}" for n in number], "leaves": 300 + number // 20 * 35}
    return pd.DataFrame(
        {"when": when, **plan, "delay": (rng.standard_t(3, len(number)) * 15).round()}
    )


@pytest.mark.parametrize("key", [(), ("dest", "leaves")])
def test_a_timetable_has_no_key_and_with_one_its_delays_are_still_watched(key):
    rng = np.random.default_rng(0)
    *past, day = (timetable(rng, when) for when in pd.date_range("2024-01-01", periods=41))
    monitor = started(iter(past), key=key)
    report = monitor.check(day, batch_id="day")
    assert (report.alarm, report.settings["key"]) == (False, list(key))
    report = monitor.check(day.assign(delay=day["delay"] * 10), batch_id="day")
    assert report.top_column == "delay"
    assert report.alarm
    report = monitor.check(
        day.assign(leaves=day["leaves"].mask(day.index % 8 == 0)), batch_id="day"
    )
    assert ("leaves", "new", "day") in statuses(report)


FAULTS = {
    "a new unit": (lambda day: day.assign(price=day["price"] * 100), "price"),
    "totals reset": (lambda day: day.assign(total=day["total"].mask(some(day, 0.1), 0)), "total"),
    "missing": (lambda day: day.assign(sales=day["sales"].mask(some(day, 0.25))), "sales"),
    "a bad join": (lambda day: day.assign(size=np.roll(day["size"], 1)), "size"),
    "renamed": (lambda day: day.assign(grade=day["grade"].str.lower()), "grade"),
    "entities lost": (lambda day: day[~some(day, 0.33)], None),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_notifies_once_and_its_repair_is_quiet(fault):
    (monitor, days), (change, column) = shops(), FAULTS[fault]
    assert columns(monitor.check(change(next(days)), batch_id="first")) == [column]
    for day in islice(days, 2):
        report = monitor.check(change(day))
        assert (report.notify, statuses(report)) == (False, [(column, "ongoing", "first")])
    assert not any(monitor.check(day).alarm for day in islice(days, 2))


def test_an_accepted_unit_is_the_normal():
    (monitor, days), (change, _) = shops(), FAULTS["a new unit"]
    monitor.check(change(next(days)), batch_id="first")
    monitor.accept("first", columns="price")
    assert not monitor.check(change(next(days))).alarm
    assert columns(monitor.check(next(days))) == ["price"]


def test_one_entity_that_stays_high_is_learnt():
    monitor, days = shops()
    alarms = []
    for day in islice(days, 3):
        total = day["total"].mask(day["shop"] == "s7", day["total"] * 1000)
        alarms.append(monitor.check(day.assign(total=total)).alarm)
    assert alarms == [True, False, False]


@pytest.mark.parametrize("rolling", [120, None])
def test_a_large_snapshot_is_compared_on_the_same_entities(rolling):
    monitor, days = shops(2000, max_rows=100, rolling=rolling)
    first, second, third = islice(days, 3)
    assert not monitor.check(first).alarm
    again = first.sample(frac=1, random_state=0).assign(when=second["when"].iloc[0])
    assert "again" in monitor.check(again).reason
    assert columns(monitor.check(FAULTS["a bad join"][0](third))) == ["size"]


def test_a_key_that_the_table_lacks_is_refused():
    with pytest.raises(InputError, match="'store'"):
        shops(key="store")


def test_init_finds_the_time_the_key_and_the_codes(tmp_path):
    table = pd.concat(islice(snapshots(np.random.default_rng(0), 8), 30))
    table = table.assign(shop=table["shop"].str[1:].astype(int) * 7 + 1000, RegionId=3)
    table.insert(0, "opened", table["when"] - pd.to_timedelta(table["shop"] % 11, "D"))
    table.to_csv(tmp_path / "shops.csv", index=False)
    assert main(["init", str(tmp_path / "shops.csv"), "-c", str(tmp_path / "m.yaml")]) == 0
    settings = Monitor.from_yaml(tmp_path / "m.yaml").settings
    assert (settings.time_column, settings.period, settings.key) == ("when", "1D", ("shop",))
    assert settings.categorical == ("shop", "RegionId")


def test_the_hours_of_a_day_are_no_entities():
    rng, when = np.random.default_rng(0), pd.date_range("2024-01-01", periods=21).repeat(24)
    table = pd.DataFrame({"when": when, "hr": [*range(24)] * 21, "x": rng.normal(size=len(when))})
    monitor = Monitor("m", time_column="when", period="1D", n_permutations=19, degrees=1)
    monitor.set_reference(table[:-24])
    assert monitor.check(table[-24:]).settings["key"] == []
