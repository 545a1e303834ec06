"""The faults that a period's measures must find, and the oddities that they must not mind."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import DAILY, days, each_day, joint_trial
from rks_monitor import Monitor


def started(frame, n_past, **settings):
    each, monitor = each_day(frame), Monitor("daily", **{**DAILY, **settings})
    monitor.set_reference(pd.concat(each[:n_past]))
    return monitor, each[n_past:]


def faults(report):
    return [(one.column, one.change) for one in report.incidents if one.status != "resolved"]


def test_one_renamed_code_among_hundreds_alarms_on_its_column(rng):
    frame = days(rng, 121, rows=300)
    frame["code"] = np.char.add("m", rng.integers(300, size=len(frame)).astype(str))
    monitor, (day,) = started(frame, 120)
    day.loc[day.index[0], "code"] = "m17"
    assert not monitor.check(day).alarm
    report = monitor.check(day.replace({"code": {"m17": "M17"}}))
    assert faults(report) == [("code", "new_level")]
    assert "M17" in report.columns[0].summary


def test_a_count_that_was_never_negative_alarms_in_a_small_period(rng):
    frame = days(rng, 121, rows=60).groupby("when").head(24)
    monitor, (day,) = started(frame.assign(count=rng.poisson(3, len(frame))), 120)
    assert not monitor.check(day).alarm
    report = monitor.check(day.assign(count=day["count"].mask(np.arange(24) < 4, -1)))
    assert (report.alarm, report.top_column) == (True, "count")


def test_a_day_loaded_twice_is_called_duplicates_and_blames_no_column(rng):
    monitor, (day,) = started(days(rng, 41), 40)
    report = monitor.check(pd.concat([day, day]))
    assert faults(report) == [(None, "duplicates")]
    assert "duplicate" in report.reason
    assert report.top_column is None


def test_a_muted_column_does_not_lend_its_effect_to_another(rng):
    monitor, (day,) = started(days(rng, 41, rows=2_000, variation=0), 40, mute="a", min_effect=0.6)
    day = day.assign(b=day["b"] + 0.3)
    alone, both = monitor.check(day), monitor.check(day.assign(a=day["a"] + 5))
    assert "below min_effect" in alone.reason
    assert (alone.alarm, alone.reason) == (both.alarm, both.reason)


@pytest.mark.parametrize(("rows", "width", "share"), [(500, 16, 0.02), (200, 128, 0.05)])
def test_rows_far_out_along_no_column_alarm_and_the_witness_points_at_them(rng, rows, width, share):
    trial = joint_trial(rng, rows, width, share, n_past=60)
    assert (trial.false_alarm, trial.report.alarm) == (False, True)
    assert trial.angle < trial.best_angle + 15
    top = [row["position"] for row in trial.report.details["top_rows"][:5]]
    assert max(top) < share * rows


def test_an_alarm_of_the_witness_alone_says_so_and_names_its_columns(rng):
    report = joint_trial(rng, 500, 16, 0.02, n_past=60).report
    assert faults(report) == [(None, "joint")]
    assert "RKS witness" in report.reason
    assert repr(report.top_column) in report.reason


def test_a_changed_relation_comes_with_its_points_and_its_measure(rng):
    monitor, (day,) = started(days(rng, 41), 40)
    report = monitor.check(day.assign(b=rng.permutation(day["b"])))
    chart = report.details["relations"][report.top_column]
    assert {chart["x"]["name"], chart["y"]["name"]} == {"a", "b"}
    old, new = (np.corrcoef(np.transpose(chart[side]))[0, 1] for side in ("reference", "batch"))
    assert old > 0.6 > 0.3 > abs(new)
    measure = report.details["period"]["measures"][0]
    assert len(measure["values"]) == 41
    assert not measure["low"][-1] <= measure["values"][-1] <= measure["high"][-1]


def test_calendar_columns_do_not_alarm_and_a_placeholder_that_wakes_pages_once(rng):
    frame = days(rng, 140, rows=60)
    frame["month"] = frame["when"].dt.month_name()
    frame["quarter"] = frame["when"].dt.quarter
    frame["late"] = rng.normal(size=len(frame)) * (frame["when"] >= "2024-05-10")
    monitor, later = started(frame, 115, rolling=115, notify_on="incident")
    reports = [monitor.check(day) for day in later]
    assert [(n, r.top_column) for n, r in enumerate(reports) if r.notify] == [(15, "late")]


@pytest.mark.parametrize("rows", [1, 3, 40])
def test_awkward_columns_are_judged_and_survive_storage(rng, rows, tmp_path):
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
    settings = {"categorical": "code", "rolling": 12, "store": tmp_path}
    monitor, (one, other) = started(frame, 10, **settings)
    monitor.check(one)
    report = monitor.check(other, batch_id="first")
    again = Monitor("daily", **DAILY, **settings).check(other, batch_id="second")
    assert 0 < report.period_p_value == again.period_p_value


BREAKAGES = {
    "all missing": lambda day: day.assign(**dict.fromkeys(day.columns[1:], np.nan)),
    "all text": lambda day: day.assign(**dict.fromkeys(day.columns[1:], "n/a!")),
    "all infinite": lambda day: day.assign(a=np.inf, b=-np.inf, c=np.inf, price=np.inf),
    "all huge": lambda day: day.assign(a=1e308, b=-1e308, c=day["c"] * 1e300, price=1e-308),
    "only times": lambda day: day[["when"]],
    "other columns": lambda day: day.add_prefix("new "),
    "one row": lambda day: day.head(1),
    "one row, copied": lambda day: day.iloc[[0] * len(day)],
    "no rows": lambda day: day.head(0),
}


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_a_batch_too_broken_to_measure_alarms_and_the_next_is_judged_as_ever(rng, breakage):
    monitor, later = started(days(rng, 23, rows=60), 20, rolling=20, notify_on="incident")
    times = [day["when"].iloc[0] for day in later]
    broken = zip(later[:2], times, strict=False)
    reports = [monitor.check(BREAKAGES[breakage](day), at=at) for day, at in broken]
    assert [(report.alarm, report.notify) for report in reports] == [(True, True), (True, False)]
    assert str(reports[0]).startswith("ALARM")
    assert not monitor.check(later[2], at=times[2]).alarm
    assert monitor.incidents()["until"].notna().all()


def test_an_outage_shows_in_a_small_period(rng):
    monitor, (day,) = started(days(rng, 101, rows=24), 100)
    outage = monitor.check(day.assign(c=day["c"].where(np.arange(len(day)) % 3 > 0)))
    assert faults(outage) == [("c", "gaps")]


def test_float32_copies_are_no_news_but_moved_vectors_are(rng):
    frame = days(rng, 41, rows=300).round({"a": 0, "b": 0})
    frame = frame.assign(a=frame["a"] / 10, vector=list(rng.normal(size=(len(frame), 40))))
    monitor, (day,) = started(frame, 40)
    p_value = monitor.check(day).period_p_value
    assert monitor.check(day.astype({"a": "float32"})).period_p_value == pytest.approx(p_value)
    moved = monitor.check(day.assign(vector=[vector + 0.5 for vector in day["vector"]]))
    assert (moved.alarm, moved.top_column) == (True, "vector")
