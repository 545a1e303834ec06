"""Real DAG runs. Starting Airflow is slow, so one process makes them all."""

import base64
import json
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import boto3
import pandas as pd
import pytest
from mlflow import MlflowClient
from moto.server import ThreadedMotoServer

from rks_airflow.scratch import Run, run_dags
from rks_monitor import Monitor
from tests.integrations.support import free_port, http_server, mlflow_runs, steps, table

QUIET, DRIFTED = "2013-06-01", "2013-06-02"
CITY = "x' OR '1'='1"
RUNS = {
    "reference": Run("reference", QUIET),
    "reference again": Run("reference", QUIET),
    "quiet": Run("gate", QUIET),
    "drifted": Run("gate", DRIFTED),
    "drifted again": Run("gate", DRIFTED),
    "manual": Run("gate"),
    "quiet reactions": Run("reactions", QUIET),
    "reactions": Run("reactions", DRIFTED),
    "reactions again": Run("reactions", DRIFTED),
    "missing": Run("missing", QUIET),
    "connections": Run("connections", QUIET, conf={"city": CITY}),
    "credentials": Run("credentials", "2013-06-03"),
}


def write_files(folder):
    (folder / "monitor.yaml").write_text(
        "{name: rides, store: store, n_permutations: 199, "
        "sinks: {mlflow: {tracking_uri: 'sqlite:///mlflow.db'}}}"
    )
    (folder / "bare.yaml").write_text("{name: rides, n_permutations: 199}")
    (folder / "in").mkdir()
    table(0).to_parquet(folder / "reference.parquet")
    table(2, shift=3).to_parquet(folder / "in" / f"{DRIFTED}.parquet")
    today = datetime.now(UTC).date()
    for day in (QUIET, "2013-06-03", today, today + timedelta(days=1)):
        table(1).to_parquet(folder / "in" / f"{day}.parquet")
    rides = pd.concat([table(0).assign(city="Oslo"), table(1, rows=120).assign(city=CITY)])
    with closing(sqlite3.connect(folder / "warehouse.db")) as database:
        rides.to_sql("rides", database, index=False)


def fill_bucket(endpoint):
    s3 = boto3.client("s3", endpoint_url=endpoint)
    s3.create_bucket(Bucket="lake")
    for seed, key in enumerate([f"{QUIET}.parquet", "parts/a.parquet", "parts/b.parquet"], 3):
        s3.put_object(Bucket="lake", Key=key, Body=table(seed, rows=100).to_parquet())
    return s3


@pytest.fixture(scope="module")
def airflow(tmp_path_factory, empty_mlflow_file):
    folder = tmp_path_factory.mktemp("operators")
    shutil.copy(empty_mlflow_file, folder)
    write_files(folder)
    port = free_port()
    lake, endpoint = ThreadedMotoServer("127.0.0.1", port), f"http://127.0.0.1:{port}"
    lake.start()
    try:
        s3 = fill_bucket(endpoint)
        with http_server() as tracking:
            tracking.answers = [200, 401]
            secrets = {"login": "me", "password": "hunter2"}
            connections = {
                "LAKE": {"conn_type": "aws", "extra": {"endpoint_url": endpoint}, **secrets},
                "WAREHOUSE": {"conn_type": "sqlite", "host": str(folder / "warehouse.db")},
                "TRACKING": {"conn_type": "http", "host": tracking.url, **secrets},
            }
            env = {f"AIRFLOW_CONN_{name}": json.dumps(one) for name, one in connections.items()}
            results = run_dags(
                folder / "airflow",
                list(RUNS.values()),
                dags_folder=Path(__file__).parent / "dags",
                env={**env, "RKS_TEST_FOLDER": str(folder)},
            )
        stored = s3.list_objects_v2(Bucket="lake", Prefix="store/rides/")["KeyCount"]
    finally:
        lake.stop()
    return SimpleNamespace(
        folder=folder,
        runs=dict(zip(RUNS, results, strict=True)),
        log=(folder / "airflow" / "airflow.log").read_text(),
        tracking=tracking,
        objects_in_store=stored,
    )


def summary(run, task="check"):
    return run.xcoms[task]["return_value"]


def test_a_clean_batch_passes(airflow):
    run = airflow.runs["quiet"]
    assert (run.state, run.tasks) == ("success", {"check": "success", "score": "success"})
    assert (summary(run)["batch_id"], summary(run)["at"]) == (QUIET, f"{QUIET}T00:00:00+00:00")


def test_a_drifted_batch_fails_without_retries_and_leaves_its_summary(airflow):
    run = airflow.runs["drifted"]
    assert (run.state, run.tasks) == ("failed", {"check": "failed", "score": "upstream_failed"})
    assert (summary(run)["alarm"], summary(run)["top_column"]) == (True, "fare")
    assert "up_for_retry" not in airflow.log


def test_running_again_leaves_one_report_point_notice_and_reference(airflow):
    runs = airflow.runs
    assert summary(runs["drifted again"]) == summary(runs["drifted"])
    assert summary(runs["reference again"], "store") == summary(runs["reference"], "store") == 1
    assert (airflow.folder / "notices.txt").read_text() == f"gate {DRIFTED} fare\n"
    history = Monitor.from_yaml(airflow.folder / "monitor.yaml").history()
    assert history["batch_id"].tolist().count(DRIFTED) == 1
    client = MlflowClient(f"sqlite:///{airflow.folder}/mlflow.db")
    assert steps(client, *mlflow_runs(client)) == [0, 1, 2]


def test_a_run_without_a_logical_date_has_ds_and_a_batch_id(airflow):
    run = airflow.runs["manual"]
    assert run.state == "success"
    assert datetime.fromisoformat(summary(run)["batch_id"]).year > 2013


def test_an_alarm_can_skip_warn_or_branch(airflow):
    def skipped(run):
        assert run.state == "success"
        return {task for task, state in run.tasks.items() if state == "skipped"}

    assert skipped(airflow.runs["quiet reactions"]) == {"hold"}
    assert skipped(airflow.runs["reactions"]) == {"skip", "after_skip", "score"}
    for task in ("skip", "warn", "branch"):
        assert summary(airflow.runs["reactions"], task)["alarm"]


def test_only_an_alarm_emits_an_asset_event_and_only_once(airflow):
    assert airflow.runs["quiet reactions"].asset_events == []
    [event] = airflow.runs["reactions"].asset_events
    assert (event["asset"], event["extra"]["batch_id"]) == ("drifted", DRIFTED)
    assert airflow.runs["reactions again"].asset_events in ([], [event])


def test_a_missing_batch_fails_the_task_by_name(airflow):
    assert airflow.runs["missing"].tasks == {"file": "failed", "object": "failed"}
    errors = [line for line in airflow.log.splitlines() if "InputError" in line]
    assert any("dags/in/never.parquet" in line for line in errors)
    assert any("s3://lake/never.csv" in line for line in errors)


def test_tables_and_the_store_come_through_connections(airflow):
    run = airflow.runs["connections"]
    sizes = {task: summary(run, task)["n_batch"] for task in ("sql", "file", "folder")}
    assert sizes == {"sql": 120, "file": 100, "folder": 200}  # pasted in, the city matches 370
    assert airflow.objects_in_store > 0


def test_mlflows_credentials_come_from_a_connection_and_its_refusal_fails_no_task(airflow):
    sent = airflow.tracking.requests[-1]["headers"]["Authorization"]
    assert sent == f"Basic {base64.b64encode(b'me:hunter2').decode()}"
    assert airflow.runs["credentials"].state == "success"
    assert "hunter2" not in airflow.log
