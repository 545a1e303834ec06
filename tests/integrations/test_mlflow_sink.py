import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mlflow.utils.validation import _validate_metric

from rks_mlflow import MlflowSink, runs
from rks_mlflow.keys import safe_key
from rks_mlflow.target import Target
from rks_monitor import Monitor, RKSError
from tests.integrations.support import (
    QUICK,
    free_port,
    mlflow_runs,
    mlflow_server,
    monitor_with,
    steps,
    table,
)


def artifact(client, run, path):
    return Path(client.download_artifacts(run.info.run_id, path)).read_text(encoding="utf-8")


def test_a_run_leads_with_the_verdict_and_shows_nothing_of_an_old_fault(client):
    monitor = monitor_with(MlflowSink())
    fault = monitor.check(
        table(2, shift=2), model=lambda rows: rows.select_dtypes("number").sum(axis=1)
    )
    during = mlflow_runs(client)[0].data.metrics
    assert during["0_verdict/predictions_changed"] == fault.impact.changed > 0
    assert not monitor.check(table(1)).alarm
    after = mlflow_runs(client)[0].data.metrics
    assert [key.partition("/")[0] for key in sorted(after)[:5]] == ["0_verdict"] * 5
    of_the_fault = [
        key for key in after if "impact" in key or "changed" in key or "incident/" in key
    ]
    assert len(of_the_fault) >= 4
    assert {after[key] for key in of_the_fault} == {0}


def test_one_run_holds_each_batchs_statistics_witnesses_and_reports(client):
    monitor = monitor_with(MlflowSink())
    monitor.check(table(1), batch_id="mon")
    report = monitor.check(table(2, shift=2), batch_id="tue", at="2013-06-04")
    [run] = mlflow_runs(client)
    logged = run.data.metrics
    assert (run.info.run_name, run.info.status) == ("rides", "FINISHED")
    assert (logged["p_value"], logged["effect"]) == (report.p_value, report.effect)
    assert (logged["alarm"], logged["reference_version"]) == (1, 1)
    assert list(report.degrees) == [0, 1, 2, 3]
    for degree, result in report.degrees.items():
        assert logged[f"degree_{degree}/statistic"] == result.statistic
        assert logged[f"degree_{degree}/p_value"] == result.p_value
        assert logged[f"degree_{degree}/offset"] == result.witness.offset
        assert logged[f"degree_{degree}/direction/fare"] == result.witness.direction["fare"]
    assert steps(client, run, "witness/miles") == [0, 1]
    stamps = {m.step: m.timestamp for m in client.get_metric_history(run.info.run_id, "alarm")}
    assert stamps[1] == datetime(2013, 6, 4, tzinfo=UTC).timestamp() * 1000
    assert run.data.params["alpha"] == "0.01"
    assert json.loads(artifact(client, run, "batches/000001-tue/report.json")) == report.to_dict()
    assert "fare" in artifact(client, run, "batches/000001-tue/report.html")


def test_a_repeat_logs_nothing_and_a_correction_comes_later_at_the_same_step(client):
    monitor = monitor_with(MlflowSink())
    MlflowSink().send(monitor.check(table(1, shift=2), batch_id="mon", at="2013-06-04"))
    [run] = mlflow_runs(client)
    assert all(steps(client, run, key) == [0] for key in run.data.metrics)
    monitor.check(table(1), batch_id="mon", at="2013-06-03")
    [run] = mlflow_runs(client)
    assert steps(client, run) == [0, 0]
    assert run.data.metrics["alarm"] == 0
    assert len(client.list_artifacts(run.info.run_id, "batches")) == 2


def test_a_changed_setting_is_recorded_and_an_untestable_batch_is_logged(client, tmp_path):
    monitor_with(MlflowSink(), store=tmp_path).check(table(1))
    Monitor("rides", store=tmp_path, sinks=[MlflowSink()], alpha=0.05).check(table(1)[:0])
    [run] = mlflow_runs(client)
    assert (run.data.params["alpha"], run.data.tags["rks.changed.alpha"]) == ("0.01", "0.05")
    assert (steps(client, run), steps(client, run, "p_value")) == ([0, 1], [0])


def test_awkward_names_log_without_error_or_collision(client):
    names = ["price ($)", "price (€)", "price", "a/b", "a_b", "größe", "x" * 300, "x" * 301, ".."]
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(400, len(names))), columns=names)
    monitor = Monitor("it's `a/b`", sinks=[MlflowSink()], **QUICK)
    monitor.set_reference(rows[:200])
    report = monitor.check(rows[200:], batch_id="../../up")
    [run] = mlflow_runs(client)
    logged = {name: run.data.metrics[f"witness/{safe_key(name)}"] for name in names}
    assert logged == report.witness.direction
    assert sum(key.startswith("column_effect/") for key in run.data.metrics) == len(names)
    [folder] = client.list_artifacts(run.info.run_id, "batches")
    stored = json.loads(artifact(client, run, f"{folder.path}/report.json"))
    assert set(stored["witness"]["direction"]) == set(names)


@given(st.text("aZ9_-./ :$ö\n\0\u0663", max_size=400))
def test_any_name_gives_a_key_that_mlflow_takes_and_no_name_can_pose_as(name):
    key = safe_key(name)
    _validate_metric(f"{key}/degree_20/direction/{key}", 1.0, 0, 0)
    assert key == name or safe_key(key) != key


def test_the_callers_run_model_and_uri_are_left_alone(client):
    uri = mlflow.get_tracking_uri()
    with mlflow.start_run() as mine, mlflow.set_active_model(name="mine") as model:
        monitor_with(MlflowSink()).check(table(1))
        assert mlflow.active_run().info.run_id == mine.info.run_id
        assert mlflow.get_active_model_id() == model.model_id
    assert mlflow.get_tracking_uri() == uri
    assert not client.get_run(mine.info.run_id).data.metrics
    assert not client.get_logged_model(model.model_id).metrics
    assert steps(client, *mlflow_runs(client)) == [0]


def test_it_can_log_into_the_active_run_and_link_to_a_model(client):
    model = mlflow.create_external_model(name="fares")
    with mlflow.start_run() as mine:
        mlflow.log_param("alpha", 7)
        monitor = monitor_with(MlflowSink(active_run=True, model_id=model.model_id))
        report = monitor.check(table(1))
        assert client.get_run(mine.info.run_id).info.status == "RUNNING"
    run = client.get_run(mine.info.run_id)
    assert run.data.metrics["rides/p_value"] == report.p_value
    assert (run.data.params["alpha"], run.data.params["rides/alpha"]) == ("7", "0.01")
    assert [linked.model_id for linked in run.inputs.model_inputs] == [model.model_id]
    assert "rides/p_value" in {m.key for m in client.get_logged_model(model.model_id).metrics}


def test_a_deleted_experiment_is_named_and_loses_nothing(client, caplog):
    experiment = client.create_experiment("drift")
    client.delete_experiment(experiment)
    monitor = monitor_with(MlflowSink(experiment="drift"))
    monitor.check(table(1))
    assert "'drift' is deleted" in caplog.text
    client.restore_experiment(experiment)
    monitor.sync()
    assert steps(client, *mlflow_runs(client, "drift")) == [0]


def test_with_no_uri_it_uses_a_file_in_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    folder = tmp_path / "my project"
    folder.mkdir()
    monkeypatch.chdir(folder)
    monitor_with(MlflowSink()).check(table(1))
    assert {path.name for path in folder.iterdir()} - {"mlflow.db"} == {"mlruns"}
    client = mlflow.MlflowClient()
    assert steps(client, *mlflow_runs(client)) == [0]


def test_a_folder_store_logs_a_repeat_once(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    sink = MlflowSink(tracking_uri=str(tmp_path / "mlruns"))
    monitor = monitor_with(sink)
    for report in [monitor.check(table(1)), monitor.check(table(2))]:
        sink.send(report)
    client = mlflow.MlflowClient((tmp_path / "mlruns").as_uri())
    assert steps(client, *mlflow_runs(client)) == [0, 1]


def test_sync_sends_nothing_to_another_mlflow(client, tmp_path, caplog):
    down = f"http://127.0.0.1:{free_port()}"
    with_password = down.replace("//", "//me:hunter2@")
    monitor_with(MlflowSink(tracking_uri=with_password), store=tmp_path).check(table(1))
    assert Monitor("rides", store=tmp_path, sinks=[MlflowSink()]).sync() == {"mlflow": 1}
    assert f"1 report(s) wait for {down} " in caplog.text
    assert client.get_experiment_by_name("rks-monitor") is None
    assert not any(b"hunter2" in path.read_bytes() for path in tmp_path.glob("rides/log/*"))


def test_the_experiment_is_the_option_or_the_active_one_or_the_environments(client, monkeypatch):
    report = monitor_with().check(table(1))
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "environment")
    MlflowSink().send(report)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "")  # so that both are put back
    monkeypatch.setattr("mlflow.tracking.fluent._active_experiment_id", None)
    mlflow.set_experiment("active")
    MlflowSink().send(report)
    MlflowSink(experiment="option").send(report)
    for name in ("environment", "active", "option"):
        assert steps(client, *mlflow_runs(client, name)) == [0]
    assert Target.resolve("https://other", None).experiment_name == "environment"


@pytest.mark.parametrize(
    "uri",
    [
        "databricks",
        "databricks://profile",
        "arn:aws:sagemaker:eu-west-1:123456789012:mlflow-tracking-server/drift",
        "azureml://region.example/mlflow/v1.0/workspaces/drift",
        "https://host.example/team/repo.mlflow",
    ],
)
def test_a_hosts_uri_is_left_as_it_is(uri):
    target = Target.resolve(uri, "/drift")
    assert (target.uri, target.path, target.experiment_name) == (uri, None, "/drift")


def test_the_batch_and_the_reference_are_the_runs_inputs(client):
    monitor = monitor_with(MlflowSink())
    monitor.check(table(1), batch_id="mon")
    monitor.check(table(2, rows=99), batch_id="tue")
    [run] = mlflow_runs(client)
    inputs = {each.dataset.name: each for each in run.inputs.dataset_inputs}
    assert {name: each.tags[0].value for name, each in inputs.items()} == {
        "rides: mon": "batch",
        "rides: tue": "batch",
        "rides: reference default, version 1": "reference",
    }
    assert json.loads(inputs["rides: tue"].dataset.profile) == {"num_rows": 99}
    assert mlflow.data.get_source(inputs["rides: tue"]).to_dict()["tags"]["batch_id"] == "tue"
    assert run.data.tags["mlflow.source.name"]


def parts(client):
    return {run.info.run_name: steps(client, run) for run in mlflow_runs(client)}


def test_a_deleted_run_is_continued_aloud_and_restoring_it_changes_nothing(client, caplog):
    monitor = monitor_with(MlflowSink())
    monitor.check(table(1))
    [first] = mlflow_runs(client)
    client.delete_run(first.info.run_id)
    monitor.check(table(2))
    assert f"continues run {first.info.run_id}, which was deleted" in caplog.text
    client.restore_run(first.info.run_id)
    monitor.check(table(3))
    assert parts(client) == {"rides": [0], "rides (2)": [1, 2]}


@pytest.mark.parametrize(("limit", "value"), [("MOST_POINTS", 50), ("MOST_DATASETS", 3)])
def test_a_new_run_starts_before_one_fills_up(client, monkeypatch, limit, value):
    monkeypatch.setattr(runs, limit, value)
    monitor = monitor_with(MlflowSink(artifacts=False))
    for seed in range(1, 6):
        monitor.check(table(seed))
    assert parts(client) == {"rides": [0, 1], "rides (2)": [2, 3], "rides (3)": [4]}


def test_the_points_of_a_run_that_the_first_release_began_are_counted(client):
    monitor = monitor_with(MlflowSink(artifacts=False))
    monitor.check(table(1))
    [run] = mlflow_runs(client)
    client.delete_tag(run.info.run_id, runs.POINTS_TAG)
    monitor.check(table(2))
    assert mlflow_runs(client)[0].data.tags[runs.POINTS_TAG] == str(2 * len(run.data.metrics))


def test_a_password_in_the_uri_shows_in_no_error():
    sink = MlflowSink(tracking_uri=f"http://me:hunter2@127.0.0.1:{free_port()}")
    with pytest.raises(RKSError, match="cannot be reached") as raised:
        sink.send(monitor_with().check(table(1)))
    assert "hunter2" not in str(raised.value)


def test_a_server_that_hangs_midway_is_waited_for_once_and_the_process_exits(server):
    server.answers = [200, None, 200, None]  # healthy, then silent
    script = f"""
from rks_mlflow import MlflowSink
from tests.integrations.support import monitor_with, table
monitor = monitor_with(MlflowSink(tracking_uri="{server.url}", timeout=2))
print([monitor.check(table(seed)).n_batch for seed in (1, 2)])
"""
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.stdout.strip() == "[250, 250]"
    assert done.stderr.count("Sink 'mlflow' failed") == 2
    assert "did not answer within 2 s" in done.stderr


def test_racing_writers_share_one_run_and_a_stopped_server_gets_each_batch_once(
    empty_mlflow_file, tmp_path, monkeypatch
):
    """Two promises in one test, since a server is slow to start."""
    shutil.copy(empty_mlflow_file, tmp_path / "server.db")
    port = free_port()
    options = {"tracking_uri": f"http://127.0.0.1:{port}", "timeout": 120}
    racing = monitor_with()
    reports = [racing.check(table(seed)) for seed in range(1, 5)]
    sink = MlflowSink(**options)
    monitor = monitor_with(sink, store=tmp_path / "store")
    with mlflow_server(tmp_path, port) as url, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda one: MlflowSink(experiment="race", **options).send(one), reports))
        client = mlflow.MlflowClient(url)
        [shared] = mlflow_runs(client, "race")
        assert steps(client, shared) == [0, 1, 2, 3]
        monitor.check(table(1))
    for seed in (2, 3, 4):
        monitor.check(table(seed))
    assert sink.run_url("rides") is None
    with mlflow_server(tmp_path, port):
        monitor.check(table(5))
        [run] = mlflow_runs(client)
        assert all(steps(client, run, key) == [0, 1, 2, 3, 4] for key in run.data.metrics)
        assert sink.run_url("rides").endswith(f"/runs/{run.info.run_id}")
        monkeypatch.setenv("MLFLOW_TRACKING_URI", url)  # MLflow 3.1 lists files only from there
        assert len(client.list_artifacts(run.info.run_id, "batches")) == 5
