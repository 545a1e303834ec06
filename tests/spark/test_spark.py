"""Real Spark, with two executors in processes of their own."""

import datetime
import decimal
import os
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.large import day, days, moved_far, period_monitor, spark_cluster, table
from rks_monitor import InputError, Monitor, rks_test
from rks_monitor.comparison.core import analyse
from rks_monitor.counts.binning import Binning, Maps
from rks_monitor.counts.counting import count
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.conform import conform
from rks_monitor.tables.inference import infer_schema
from tests.tables.nested_tables import random_pair

pytestmark = pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas")

N = 150_000  # 6 MB a side, where the driver accepts results of 4 MB at most
QUICK = {"max_rows": 500, "n_permutations": 199}


@pytest.fixture(scope="module")
def spark():
    # Short runs spend most of their time in Java's optimising compiler, so it is left off.
    with spark_cluster("-XX:TieredStopAtLevel=1 -XX:+UseSerialGC") as session:
        yield session


@pytest.fixture(scope="module")
def frames():
    rng = np.random.default_rng(0)

    def side():
        frame = table(rng, N, 5).assign(user=rng.integers(0, 5_000, N))
        frame["x4"] = frame["x4"].where(rng.random(N) > 0.1)
        frame["a.`b` c"] = rng.choice(np.array(["north", "south", None]), N)
        return frame.sort_values("x0", ignore_index=True)

    return side(), moved_far(side(), rng, 0.002)


@pytest.fixture(scope="module")
def distributed(spark, frames, tmp_path_factory):
    """Sorted, with nearly all the rows in one partition and none in another."""

    def read(frame):
        folder = tmp_path_factory.mktemp("parts")
        rows = pa.Table.from_pandas(frame)  # an empty slice of a pandas 2 frame loses its types
        for number, part in enumerate([rows[:3], rows[:0], rows[3:]]):
            pq.write_table(part, folder / f"{number}.parquet")
        first, *rest = (spark.read.parquet(str(folder / f"{n}.parquet")) for n in range(3))
        return first.union(rest[0]).union(rest[1])

    return [read(frame) for frame in frames]


def source(table):
    return open_table(table, ComparisonSettings(), label="the table")


def test_rows_are_summarised_in_other_processes_that_never_load_torch(spark):
    def summarise(frame, start):
        import sys

        return {(os.getpid(), "torch" in sys.modules)}

    found = source(spark.range(100, numPartitions=4)).fold(summarise, set.union)
    assert os.getpid() not in dict(found)
    assert not any(dict(found).values())


@pytest.mark.parametrize(("groups", "n_units"), [(None, 1), ("user", 16)])
def test_counts_equal_the_local_ones(frames, distributed, groups, n_units):
    settings = ComparisonSettings(n_permutations=19, groups=groups)
    schema = infer_schema(frames[0][::200], settings)
    old, new = (conform(frame[::200], schema, settings).table for frame in frames)
    fitted = analyse(old, new, settings)
    witness = fitted.comparison.witness
    maps = Maps(fitted.encoder, fitted.whitening, fitted.residuals)
    binning = Binning.fit(old, maps, {}, [(list(witness.direction.values()), witness.offset)])
    local, remote = (
        count(source(each), binning, schema, settings, n_units)
        for each in (frames[1], distributed[1])
    )
    assert local.rows.sum() == N
    np.testing.assert_array_equal(remote.bins, local.bins)


def test_executors_hide_private_values_with_the_drivers_secret(spark, tmp_path, monkeypatch):
    monkeypatch.setenv("RKS_MONITOR_SECRET", "s" * 32)
    rows = spark.range(60, numPartitions=2).selectExpr("concat('Dr ', id % 3) AS doctor")
    monitor = Monitor("m", store=tmp_path, private="doctor", **QUICK)
    monitor.set_reference(rows)
    assert monitor.check({"doctor": ["Dr 0", "Dr 1", "Dr 2"] * 20}).p_value > 0.5
    stored = pd.concat(map(pd.read_parquet, tmp_path.glob("m/references/*.parquet")))
    assert stored["doctor"].str.startswith("private:").all()


def test_a_rare_fault_is_found_without_the_rows_reaching_the_driver(distributed):
    result = rks_test(*distributed, exclude="user", **QUICK)
    assert (result.p_value < 1e-30, result.columns[0].name) == (True, "x2")
    assert result.rows_used["counts"] == {"reference": N - 500, "batch": N - 500}


def test_a_monitor_stores_a_spark_reference_and_knows_a_retry(frames, distributed, tmp_path):
    monitor = Monitor("m", store=tmp_path, exclude="user", **QUICK)
    monitor.set_reference(distributed[0])
    pd.testing.assert_frame_equal(monitor.reference(), frames[0], check_dtype=False)
    report = monitor.check(frames[1])
    assert (report.alarm, report.top_column) == (True, "x2")
    assert monitor.check(distributed[1]).report_id == report.report_id
    assert monitor.verify().ok


def test_large_periods_are_counted_on_the_executors(spark, tmp_path):
    rng, monitor = np.random.default_rng(0), period_monitor(max_rows=500)
    monitor.set_reference(days(rng, 20, 10_000))
    batch = moved_far(day(rng, 20, 10_000), rng, 0.004).astype({"time": "M8[us]"})
    batch.to_parquet(tmp_path / "day.parquet")
    report = monitor.check(spark.read.parquet(str(tmp_path / "day.parquet")))
    assert (report.alarm, report.top_column) == (True, "x2")
    assert report.rows_used["counts"]["batch"] == 10_000


def test_the_example_finds_its_fault(spark, tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/spark_job.py"))
    report = example["main"](spark, tmp_path, n_rows=100_000)
    assert (report.alarm, report.top_column) == (True, "fare")


def test_sparks_own_types_reach_a_store_in_memory(spark):
    from pyspark.ml.linalg import Vectors

    rng = np.random.default_rng(0)
    rows = [
        (
            decimal.Decimal(int(x * 99)) / 100,
            datetime.date(2024, 1, 1),
            bool(y > 0),
            Vectors.dense(x, y),
        )
        for x, y in rng.normal(size=(200, 2))
    ]
    frame = spark.createDataFrame([*rows, (None,) * 4], ["price", "day", "flag", "features"])
    monitor = Monitor("m", **QUICK)
    monitor.set_reference(frame.coalesce(1))
    report = monitor.check(monitor.reference())
    kinds = {column.name: column.kind for column in report.columns}
    assert kinds == {"price": "numeric", "flag": "categorical", "features": "vector"}
    assert (report.n_reference, report.alarm) == (201, False)


def test_variants_are_read_as_json_and_intervals_as_their_length(spark):
    frame = spark.range(60, numPartitions=1).selectExpr(
        "parse_json(to_json(named_struct('amount', id % 7, 'city', string(id % 2) || 'x'))) AS v",
        "parse_json(IF(id = 0, 'null', string(id % 5))) AS plain",
        "make_ym_interval(1, int(id % 3)) AS months",
        "cast(int(id % 2) AS INTERVAL YEAR) AS years",
        "make_interval(0, int(id % 2), 0, 3) AS calendar",
        "named_struct('a b', array(make_ym_interval(0, 2)), 'm', map('k', parse_json('5'))) AS s",
    )
    rows = source(frame).frame()
    assert rows.loc[1, ["v", "plain", "months", "years", "calendar"]].tolist() == [
        *('{"amount":1,"city":"1x"}', "1", 13, 12, "1 months 3 days")
    ]
    assert pd.isna(rows["plain"][0])
    kinds = {spec.name: spec.kind for spec in infer_schema(rows, ComparisonSettings()).columns}
    assert [kinds[name] for name in ("v.amount", "v.city", "plain", "months", "s.m.k")] == [
        *("numeric", "categorical", "numeric", "numeric", "numeric")
    ]


def test_bad_frames_get_clear_errors(spark, frames):
    numbers = spark.range(10, numPartitions=1)
    bad = {
        "no rows": numbers.limit(0),
        "More than one column": numbers.select("id", "id"),
        "Pass a Spark DataFrame": numbers.groupBy("id"),
        "could not compute.*upstream broke": numbers.selectExpr(
            "int(raise_error('upstream broke'))"
        ),
    }
    for message, frame in bad.items():
        with pytest.raises(InputError, match=f"(?s){message}"):
            rks_test(frames[0][:50], frame)


def test_an_error_of_ours_keeps_its_kind_on_the_way_back(spark):
    def refuse(frame, start):
        raise InputError("Column 'x' is wrong.")

    with pytest.raises(InputError, match=r"^Column 'x' is wrong\.$"):
        source(spark.range(10, numPartitions=2)).fold(refuse, max)


def test_nested_tables_give_the_result_that_arrow_gives(spark, typed, tmp_path):
    for seed in (4, 9):
        (old, new), schema = random_pair(seed)
        reference, batch = (pa.Table.from_pylist(records, schema) for records in (old, new))
        pq.write_table(batch, path := tmp_path / f"{seed}.parquet")
        remote = spark.read.parquet(str(path))
        expected, found = typed(batch), typed(source(remote).frame())
        assert (found.kinds, found.cells) == (expected.kinds, expected.cells)
        p_values = {rks_test(reference, each, **QUICK).p_value for each in (batch, remote)}
        assert len(p_values) == 1


def test_files_that_spark_writes_are_read(spark, tmp_path):
    texts = ['say "hi", then go', 'C:\\dir\\, "x"\\', "a\\b"]
    frame = spark.createDataFrame(list(enumerate(texts)), ["n", "text"]).coalesce(1)
    frame.write.csv(str(tmp_path / "csv"), header=True)
    assert source(tmp_path / "csv").frame().text.tolist() == texts
    frame.selectExpr("timestamp'9999-12-31 00:00:00Z' as t").write.parquet(str(tmp_path / "int96"))
    assert source(tmp_path / "int96").frame().t[0].isoformat() == "9999-12-31T00:00:00+00:00"


def test_rules_are_checked_on_every_row_of_every_partition(spark):
    rules = {"id": {"unique": True}, "price": {"min": 0}, "mail": {"pattern": "m[0-9]"}}
    columns = "id", "CAST(id % 50 AS DOUBLE) AS price", "concat('m', id % 5) AS mail"
    rows = spark.range(0, 20_000, numPartitions=3).selectExpr(*columns)
    monitor = Monitor("m", rules=rules, private="mail", max_rows=100, n_permutations=19, degrees=1)
    monitor.set_reference(rows.limit(500).toPandas())
    report = monitor.check(rows.union(spark.createDataFrame([(7, -2.0, "x")], rows.schema)))
    assert {one.column: one.summary for one in report.incidents if one.change == "rule"} == {
        "id": "1 of 20,001 rows repeats another row's value (7)",
        "price": "1 of 20,001 rows is not at least 0 (-2.0)",
        "mail": "1 of 20,001 rows does not match m[0-9]",
    }
