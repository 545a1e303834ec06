"""Nothing that a user does to a monitor teaches it a gross fault, or blinds it to the next."""

import threading
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import DAILY, days, each_day
from rks_monitor import Monitor, StoreError
from rks_monitor.checks.overview import overview
from rks_monitor.store import Store
from tests.checks.test_incidents import KINDS, moved, statuses

SETTINGS = {**DAILY, "rolling": 40, "notify_on": "incident", "degrees": 1, "alpha": 0.002}


def started(n_later, store=None, rows=100, variation=0.1, **more):
    each = each_day(days(np.random.default_rng(2), 40 + n_later, rows=rows, variation=variation))
    monitor = Monitor("m", store=store, **SETTINGS | more)
    monitor.set_reference(pd.concat(each[:40]))
    return monitor, each[40:]


def times(day, factor, column="price"):
    return day.assign(**{column: day[column] * factor})


def listed(monitor):
    frame = monitor.incidents()[["column", "since", "until"]].astype(object)
    return [tuple(row) for row in frame.where(frame.notna(), None).to_numpy()]


def test_a_catch_up_batch_has_the_incidents_of_its_days():
    monitor, later = started(9)
    three = pd.concat([times(later[0], 100), later[1], times(later[2], 10, "c")])
    report = monitor.check(three, batch_id="three")
    assert statuses(report) == [
        ("price", "new", "three"),
        ("c", "new", "three"),
        ("price", "resolved", "three"),
    ]
    assert [column.name for column in report.columns[:2]] == ["price", "c"]
    assert "times its usual size" in report.columns[0].summary
    for day in later[3:]:
        report = monitor.check(times(day, 10, "c"))
        assert (report.notify, statuses(report)) == (False, [("c", "ongoing", "three")])


def test_a_small_day_at_the_end_of_a_catch_up_batch_is_judged():
    monitor, later = started(3)
    batch = pd.concat([later[0], later[1], times(later[2], 100).head(70)])
    assert ("price", "new", "x") in statuses(monitor.check(batch, batch_id="x"))


def test_accepting_a_catch_up_batch_takes_its_last_day():
    monitor, later = started(5)
    monitor.check(pd.concat([later[0], times(later[1], 100), times(later[2], 100)]), batch_id="x")
    monitor.accept("x")
    assert not monitor.check(times(later[3], 100)).alarm
    assert monitor.check(later[4]).alarm


@pytest.mark.parametrize("kind", ["periods", "batches"])
@pytest.mark.parametrize("muted", [{0}, {1}, {0, 1, 2, 3, 4, 5}], ids=["first", "second", "most"])
def test_a_muted_check_does_not_teach_the_fault(kind, muted, tmp_path):
    each = each_day(days(np.random.default_rng(1), 39, rows=100, variation=0))
    Monitor("m", store=tmp_path, **KINDS[kind]).set_reference(pd.concat(each[:30]))
    for n, day in enumerate(each[30:]):
        monitor = Monitor("m", store=tmp_path, mute=["price"] * (n in muted), **KINDS[kind])
        assert monitor.check(times(day, 100), batch_id=str(n)).alarm == (n not in muted)
    assert listed(monitor) == [("price", str(min(set(range(9)) - muted)), None)]


@pytest.mark.parametrize("period", ["1D", None])
def test_each_anomaly_answers_for_its_own_effect(period):
    more = {"period": period, "n_permutations": 499, "min_effect": 0.6}
    monitor, later = started(3, rows=1000, variation=0, max_rows=1000, **more)
    assert monitor.check(times(later[0], 100), batch_id="0").notify
    report = monitor.check(moved(times(later[1], 100), by=0.4), batch_id="1")
    assert (report.notify, statuses(report)) == (False, [("price", "ongoing", "0")])
    assert monitor.check(moved(times(later[2], 100), by=3)).notify


@pytest.mark.parametrize("n_segments", [2, 6])
def test_faults_in_two_segments_are_two_incidents(n_segments):
    rng = np.random.default_rng(0)

    def table():
        frame = pd.DataFrame(rng.normal(size=(900, 3)), columns=list("abc"))
        return frame.assign(g=rng.choice(list("uvwxyz")[:n_segments], len(frame)))

    monitor, batch = Monitor("m", segments="g", degrees=1), table()
    monitor.set_reference(table())
    batch.loc[batch["g"] == "u", "a"] += 3
    batch.loc[batch["g"] == "v", "b"] += 3
    assert {incident.column for incident in monitor.check(batch).incidents} == {"a", "b"}


def test_muting_the_time_column_mutes_its_missing_times():
    for mute in ([], ["when"]):
        monitor, (day,) = started(1, mute=mute)
        batch = day.assign(when=day["when"].mask(np.arange(len(day)) % 4 == 0))
        assert monitor.check(batch).alarm == (not mute)


@pytest.mark.parametrize("factor", [100, 1], ids=["faulty", "clean"])
@pytest.mark.parametrize("n_before", [0, 3])
def test_a_batch_dated_years_ahead_neither_silences_nor_ends_an_incident(
    factor, n_before, tmp_path
):
    monitor, later = started(6, tmp_path)
    for day in later[3 - n_before : 3]:
        monitor.check(day)
    ahead = times(later[3], factor)
    monitor.check(ahead.assign(when=ahead["when"] + pd.DateOffset(years=10)), batch_id="ahead")
    assert monitor.check(times(later[4], 100), batch_id="today").notify
    assert not monitor.check(times(later[5], 100), batch_id="tomorrow").notify
    assert ("price", "today", None) in listed(monitor)
    (standing,) = overview(tmp_path, datetime(2024, 3, 1, tzinfo=UTC))
    assert "today" in [incident["since"] for incident in standing["incidents"]]
    assert standing["last_batch"]["batch_id"] == "tomorrow"


@pytest.mark.parametrize("columns", [None, "price"])
def test_an_accepted_level_stays_normal_when_its_day_is_corrected(columns):
    monitor, later = started(4)
    monitor.check(times(later[0], 100), batch_id="0")
    monitor.accept("0", columns=columns)
    monitor.check(later[0], batch_id="0")
    report = monitor.check(later[1])
    assert report.alarm
    assert "cannot show" not in report.reason
    assert not monitor.check(times(later[2], 100)).alarm


def test_two_accepts_in_a_row_leave_the_column_watched():
    monitor, later = started(4)
    for n, factor in enumerate((100, 10_000)):
        monitor.check(times(later[n], factor), batch_id=str(n))
        monitor.accept(str(n))
    assert not monitor.check(times(later[2], 10_000)).alarm
    assert monitor.check(later[3]).alarm


@pytest.mark.parametrize("columns", [None, "cost"])
@pytest.mark.parametrize("rolling", [40, None])
def test_a_renamed_column_keeps_its_past(columns, rolling):
    monitor, later = started(5, rolling=rolling)
    renamed = [day.rename(columns={"price": "cost"}) for day in later]
    monitor.check(later[0])
    monitor.check(renamed[1], batch_id="renamed")
    monitor.accept("renamed", columns=columns)
    for day in renamed[2:4]:
        report = monitor.check(times(day, 100, "cost"))
        assert (report.alarm, report.top_column) == (True, "cost")
    assert len(report.details["period"]["measures"][0]["values"]) > 40
    assert not monitor.check(renamed[4]).alarm


def test_a_gross_fault_shows_in_a_column_that_has_just_been_added():
    monitor, later = started(3)
    wider = [day.assign(extra=np.arange(len(day)) % 17 + day["a"].abs()) for day in later]
    monitor.check(wider[0], batch_id="0")
    monitor.accept("0", columns="extra")
    assert monitor.check(times(wider[1], 100, "extra")).top_column == "extra"
    assert not monitor.check(wider[2]).alarm


def test_accepting_a_new_column_keeps_the_counts_of_the_others():
    monitor, later = started(14, rows=3000, max_rows=100, rolling=10, variation=0)
    for day in later[:11]:
        monitor.check(day)
    wider = [day.assign(extra=day["a"].abs() % 0.1) for day in later[11:]]
    monitor.check(wider[0], batch_id="wider")
    monitor.accept("wider", columns="extra")
    rare = wider[1].assign(c=wider[1]["c"].mask(np.arange(len(wider[1])) % 80 == 7, 0.0))
    report = monitor.check(rare)
    assert (report.alarm, report.top_column) == (True, "c")
    assert report.rows_used["counts"]["reference"] > 9 * 2800


@pytest.mark.parametrize("columns", [None, "price"])
def test_the_replay_starts_from_the_accepted_values(columns):
    monitor, later = started(2, min_impact=0.05)
    monitor.check(times(later[0], 100), batch_id="0")
    monitor.accept("0", columns=columns)
    report = monitor.check(later[1], model=lambda rows: 1 / (1 + (100 / rows["price"]) ** 2))
    assert report.notify
    assert report.impact.changed > 0.5


def test_two_accepts_at_once_both_hold(tmp_path, monkeypatch):
    monitor, later = started(2, tmp_path)
    monitor.check(moved(times(later[0], 100)), batch_id="0")
    ready, waited, add = threading.Barrier(2, timeout=60), set(), Store.add_reference

    def add_together(*arguments, **options):
        if threading.get_ident() not in waited:
            waited.add(threading.get_ident())
            ready.wait()
        return add(*arguments, **options)

    def accept(column):
        Monitor("m", store=tmp_path, **SETTINGS).accept("0", columns=column)

    monkeypatch.setattr(Store, "add_reference", add_together)
    threads = [threading.Thread(target=accept, args=[name]) for name in ("price", "c")]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert not monitor.check(moved(times(later[1], 100))).alarm


def test_a_check_opens_no_more_versions_after_many_accepts(monkeypatch):
    monitor, later = started(4, period=None, rolling=None, variation=0, n_permutations=499)
    for n in range(2):
        monitor.check(later[n], batch_id=str(n))
    opened, reference = [], Store.reference
    counts = []
    for n_accepts in (20, 500):
        for n in range(n_accepts):
            monitor.accept(str(n % 2), columns="price")
        with monkeypatch.context() as patch:
            patch.setattr(Store, "reference", lambda *args: opened.append(1) or reference(*args))
            assert monitor.check(times(later[2], 100), batch_id=str(n_accepts)).alarm
        counts.append(len(opened))
    assert counts[1] == 2 * counts[0]


def test_pruning_is_the_remedy_for_damaged_labels(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(400), "x": rng.normal(size=400)})
    frame = frame.assign(prediction=1 / (1 + np.exp(-frame["x"])), y=frame["x"] > 0.2)
    monitor = Monitor("m", store=tmp_path, label="y", exclude="id", degrees=1)
    monitor.set_reference(frame[:200])
    monitor.check(frame[200:].drop(columns="y"), batch_id="0")
    monitor.add_labels(frame[200:][["id", "y"]], on="id")
    (file,) = tmp_path.glob("m/labels/*")
    file.write_bytes(b"torn")
    with pytest.raises(StoreError, match="run `prune`"):
        monitor.add_labels(frame[300:][["id", "y"]], on="id")
    monitor.prune()
    assert monitor.verify().ok
    monitor.add_labels(frame[200:][["id", "y"]], on="id")
    assert monitor.performance()["n_labelled"].tolist() == [200]
