"""Ids, times and free text: watched for what should not differ, and for nothing else."""

import uuid

import numpy as np
import pandas as pd
import pytest

from rks_monitor import Monitor, rks_test
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.conform import conform
from rks_monitor.tables.inference import infer_schema

SETTINGS = ComparisonSettings()


def orders(day, n=400):
    rng, numbers = np.random.default_rng(day), 99_000 + 1000 * day + np.arange(n)
    start = pd.Timestamp("2024-01-01") + pd.Timedelta(days=day)
    return pd.DataFrame(
        {
            "order_id": numbers,
            "code": [f"ORD-{number}" for number in numbers],
            "token": [str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(n)],
            "digest": [rng.bytes(20).hex() for _ in range(n)],
            "created": start + pd.to_timedelta(rng.integers(86_400, size=n), "s"),
            "epoch_ts": int(start.timestamp()) + rng.integers(86_400, size=n),
            "day": start,
            "review": [
                f"parcel {number:07} came {'very ' * (number % 5)}late" for number in numbers
            ],
            "x": rng.normal(size=n),
        }
    )


def changes(reference, batch, settings=SETTINGS, **sizes):
    schema = infer_schema(reference, settings, **sizes)
    return {change.column: change.change for change in conform(batch, schema, settings).changes}


@pytest.mark.parametrize("n", [0, 1, 2, 7, 400, 900])
def test_usual_batches_of_any_size_are_quiet(n):
    for day in (1, 2, 2000):
        assert changes(orders(0), orders(day, n)) == {}


def test_another_spelling_of_the_same_values_is_quiet(tmp_path, typed):
    batch = orders(1)
    batch.to_csv(tmp_path / "a.csv", index=False, date_format="%d/%m/%Y %H:%M:%S")
    batch.assign(created=batch.created.astype("M8[ms]").astype(int)).to_parquet(tmp_path / "a.pq")
    for table in (tmp_path / "a.csv", tmp_path / "a.pq", batch.astype({"order_id": float})):
        assert typed(orders(0), table).changes == []


@pytest.mark.parametrize("name", ["order_id", "code", "token", "created", "epoch_ts"])
@pytest.mark.parametrize(
    ("fault", "change"),
    [
        (lambda column: None, "gaps"),
        (lambda column: column.mask(column.index % 10 == 0), "gaps"),
        (lambda column: column.iloc[0], "repeats"),
        (lambda column: column.iloc[column.index // 2].to_numpy(), "repeats"),
        (lambda column: "id:" + column.astype(str), "shape"),
    ],
)
def test_a_fault_in_a_left_out_column_is_a_change(name, fault, change):
    batch = orders(1)
    assert changes(orders(0), batch.assign(**{name: fault(batch[name])})) == {name: change}


@pytest.mark.parametrize(
    ("name", "fault", "change"),
    [
        ("code", lambda column: column.str.replace("ORD", "INV"), "shape"),
        ("digest", lambda column: column.str[:12], "shape"),
        ("day", lambda column: pd.Timestamp(0), "shape"),
        ("day", lambda column: pd.NaT, "gaps"),
        ("epoch_ts", lambda column: column * 1000, "shape"),
        ("review", lambda column: column.iloc[column.index % 5].to_numpy(), "repeats"),
        ("review", lambda column: column.str.replace(" ", "+"), "shape"),
    ],
)
def test_faults_of_one_kind_of_column(name, fault, change):
    batch = orders(1)
    assert changes(orders(0), batch.assign(**{name: fault(batch[name])})) == {name: change}


def test_an_absent_id_is_a_change_unless_it_is_excluded_or_a_saved_index():
    reference, batch = (
        orders(0).assign(**{"Unnamed: 0": range(400)}),
        orders(1).drop(columns="code"),
    )
    assert changes(reference, batch) == {"code": "absent"}
    assert changes(reference, batch, ComparisonSettings(exclude="code")) == {}


def test_ids_that_repeat_are_not_taken_for_unique_in_a_thin_sample():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame({"order_id": np.arange(2_000_000) // 4, "x": 1.5})
    thin = whole.iloc[np.sort(rng.choice(len(whole), 5000, replace=False))]
    assert changes(thin, whole[:3000], n_rows=len(whole)) == {}
    assert changes(thin, whole[:3000].assign(order_id=7), n_rows=len(whole)) == {
        "order_id": "repeats"
    }


@pytest.mark.parametrize(("before", "now"), [(1, 1), (1, 2), (4, 4)])
def test_a_sample_of_a_large_batch_shows_ids_that_come_twice(before, now):
    rng, n_rows = np.random.default_rng(0), 100_000

    def thin(times):
        rows = np.sort(rng.choice(n_rows, 5000, replace=False))
        return pd.DataFrame({"order_id": rows // times, "x": 1.5})

    schema = infer_schema(thin(before), SETTINGS, n_rows=n_rows)
    found = conform(thin(now), schema, SETTINGS, n_rows=n_rows).changes
    assert [change.change for change in found] == ["repeats"] * (now > before)


def test_missing_values_may_cluster_as_they_do_in_the_reference():
    reference = pd.concat([orders(day, 100) for day in range(10)], ignore_index=True)
    reference.loc[900:, "created"] = pd.NaT  # the newest orders have no such time yet
    assert changes(reference, orders(11).assign(created=pd.NaT)) == {}


@pytest.mark.parametrize("settings", [{"rolling": 3}, {"time_column": "day", "period": "1D"}])
def test_every_kind_of_monitor_blames_a_broken_id(settings):
    def day(number):
        return orders(number, 60)[["day", "order_id", "x"]]

    monitor = Monitor("orders", n_permutations=199, **settings)
    monitor.set_reference(pd.concat(map(day, range(20))))
    assert not monitor.check(day(20)).alarm
    faulty = [day(21).assign(order_id=None), day(22).assign(order_id=7), day(23)[["day", "x"]]]
    for report in map(monitor.check, faulty):
        assert (report.alarm, report.top_column) == (True, "order_id")


def test_a_monitor_alarms_and_one_comparison_only_says_so():
    batch = orders(1).assign(order_id=None)
    monitor = Monitor("orders")
    monitor.set_reference(orders(0))
    assert not monitor.check(orders(1)).alarm
    report = monitor.check(batch)
    assert (report.alarm, report.top_column) == (True, "order_id")
    assert "'order_id' (an id) is missing in 400 of 400 rows" in rks_test(orders(0), batch).notes[0]
