"""The batch that each kind of run stands for.

`dag.test` makes only manual runs, so these are described by hand. `test_stack` has a real
scheduler make scheduled and partitioned ones.
"""

import shutil
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from rks_airflow.dag_runs import run_batch, with_dates
from rks_airflow.jobs import Job
from rks_airflow.work import carry_out
from rks_monitor import Monitor
from tests.integrations.support import table

BERLIN = "Europe/Berlin"
DAY = {"logical": "06-01", "interval": ("06-01", "06-02")}
MANUAL = {"logical": "06-02T09:30", "interval": ("06-01", "06-02")}
PARTITION = {"after": "06-02", "partition": "06-01", "key": "2013-06-01T00:00:00"}


def utc(text):
    return text and datetime.fromisoformat(f"2013-{text}").replace(tzinfo=UTC)


def context(logical=None, interval=(None, None), after=None, partition=None, **more):
    run = SimpleNamespace(
        run_after=utc(after),
        data_interval_start=utc(interval[0]),
        data_interval_end=utc(interval[1]),
        partition_date=utc(partition),
        partition_key=more.get("key"),
        run_type=more.get("run_type", "scheduled"),
        conf=more.get("conf"),
    )
    timetable = SimpleNamespace(timezone=more.get("timetable_zone"))
    return {
        "dag": SimpleNamespace(timezone=more.get("zone", "UTC"), timetable=timetable),
        "dag_run": run,
        "ti": SimpleNamespace(map_index=more.get("index", -1)),
        **({"logical_date": utc(logical), "ds": f"{utc(logical):%Y-%m-%d}"} if logical else {}),
    }


@pytest.mark.parametrize(
    ("run", "batch_id", "covers_at"),
    [
        (DAY, "2013-06-01", True),
        ({**DAY, "index": 0}, "2013-06-01[0]", True),
        ({"logical": "06-01", "interval": ("06-01", "06-01")}, "2013-06-01", False),
        ({"after": "06-01T09:30"}, "2013-06-01T09:30:00+00:00", False),
        ({"logical": "05-31T22:00", "zone": BERLIN}, "2013-06-01", False),
        ({"logical": "05-31T22:00", "timetable_zone": BERLIN}, "2013-06-01", False),
        ({"logical": "10-27T00:00", "zone": BERLIN}, "2013-10-27T02:00:00+02:00", False),
        ({"logical": "10-27T01:00", "zone": BERLIN}, "2013-10-27T02:00:00+01:00", False),
        (PARTITION, "2013-06-01", True),
        ({**PARTITION, "partition": None, "zone": BERLIN}, "2013-06-01", True),
        ({**PARTITION, "key": "2013-06-01|eu"}, "2013-06-01|eu", True),
        ({"after": "06-02", "key": "eu"}, "2013-06-02/eu", False),
        (MANUAL, "2013-06-01", False),
        ({**MANUAL, "conf": {"file": "x"}}, "2013-06-02T09:30:00+00:00", False),
        ({**MANUAL, "run_type": "dataset_triggered"}, "2013-06-02T09:30:00+00:00", False),
    ],
)
def test_a_batch_is_named_after_its_run(run, batch_id, covers_at):
    batch = run_batch(context(**run), "latest.csv")
    assert (batch.batch_id, batch.covers_at) == (batch_id, covers_at)


def test_a_manual_run_of_todays_file_does_not_replace_yesterdays_report():
    run = context(**MANUAL)
    assert run_batch(run, "year=2013/month=06/day=02").batch_id == "2013-06-02T09:30:00+00:00"
    assert run_batch(run, "day >= '2013-06-01' AND day < '2013-06-02'").batch_id == "2013-06-01"


def test_ds_is_the_partitions_day_and_otherwise_airflows_own():
    assert with_dates(context(**PARTITION))["ds"] == "2013-06-01"
    dated = with_dates(context(logical="05-31T22:00", zone=BERLIN))
    assert (dated["ds"], dated["batch_time"].day) == ("2013-05-31", 1)


@pytest.fixture
def check(tmp_path):
    """Check rows as a task of a run would, in a store where the release checked 5 June's run."""
    shutil.copytree(Path(__file__).parent / "released-runs", tmp_path / "store")
    config = tmp_path / "monitor.yaml"
    config.write_text("{name: released, store: store, n_permutations: 199}")

    def check(rows, batch_id=None, **run):
        unset = dict.fromkeys(["store", "store_conn_id", "conn_id", "window", "replaced_folder"])
        batch = run_batch(context(**run), "")
        job = Job(config=str(config), table=rows, run=batch, batch_id=batch_id, **unset)
        return carry_out(job, services=None)["summary"]

    return check


def test_partitions_keep_one_batch_each_across_the_upgrade(check):
    def partition(day, seed):
        run = {"after": f"06-0{day + 1}", "partition": f"06-0{day}", "key": f"2013-06-0{day}"}
        return check(table(seed, rows=60), **run)["batch_id"]

    # The release named the partition of 4 June after its run, on the 5th.
    expected = ["2013-06-05", "2013-06-05T00:00:00+00:00", "2013-06-06", "2013-06-07"]
    assert [partition(day, seed=day) for day in range(4, 8)] == expected
    assert [partition(day, seed=20 + day) for day in range(4, 8)] == expected  # corrected


def test_local_midnight_and_midnight_in_utc_are_two_batches(check):
    def hour(logical, zone):
        return check(table(1, rows=60), logical=logical, zone=zone)["batch_id"]

    assert hour("06-09T22:00", BERLIN) == "2013-06-10"
    assert hour("06-10T00:00", BERLIN) == "2013-06-10T02:00:00+02:00"
    assert hour("06-05T04:00", "America/New_York") == "2013-06-05T00:00:00-04:00"


def test_an_old_file_is_stale_only_if_the_run_says_which_day_it_is_for(check, tmp_path):
    config = tmp_path / "monitor.yaml"
    config.write_text("{name: days, store: store, time_column: day, period: 1D}")
    days = [table(day, rows=60).assign(day=f"2013-05-{day:02}") for day in range(1, 22)]
    Monitor.from_yaml(config).set_reference(pd.concat(days[:20]))
    stale = check(days[20], **DAY)
    assert (stale["alarm"], stale["at"][:10]) == (True, "2013-06-01")
    for unsure in (check(days[20], logical="06-03"), check(days[20], batch_id="own", **DAY)):
        assert (unsure["alarm"], unsure["at"][:10]) == (False, "2013-05-21")
