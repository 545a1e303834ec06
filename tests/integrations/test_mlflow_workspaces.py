"""The sink against a real MLflow server that has workspaces."""

import shutil

import mlflow
import pytest

from rks_mlflow import MlflowSink
from tests.integrations.support import (
    free_port,
    mlflow_runs,
    mlflow_server,
    monitor_with,
    steps,
    table,
)

pytestmark = pytest.mark.skipif(
    not hasattr(mlflow, "set_workspace"), reason="this MLflow has no workspaces"
)


def test_a_report_and_its_files_and_link_stay_in_their_workspace(
    empty_mlflow_file, tmp_path, monkeypatch
):
    shutil.copy(empty_mlflow_file, tmp_path / "server.db")
    monkeypatch.setenv("MLFLOW_ENABLE_WORKSPACES", "true")
    port = free_port()
    sink = MlflowSink(tracking_uri=f"http://127.0.0.1:{port}", timeout=120)
    monitor = monitor_with(sink, store=tmp_path / "store")
    with monkeypatch.context() as job:
        job.setenv("MLFLOW_WORKSPACE", "team-a")
        monitor.check(table(1), batch_id="day")  # the server is not up yet

    with mlflow_server(tmp_path, port) as url:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", url)
        client = mlflow.MlflowClient(url)
        client.create_workspace("team-a")
        assert monitor.sync() == {"mlflow": 1}
        assert client.get_experiment_by_name("rks-monitor") is None
        unnamed = sink.queue_destination()
        monkeypatch.setenv("MLFLOW_WORKSPACE", "default")
        assert sink.queue_destination() == unnamed == f"{url} (experiment 'rks-monitor')"

        monkeypatch.setenv("MLFLOW_WORKSPACE", "team-a")
        assert monitor.sync() == {"mlflow": 0}
        [run] = mlflow_runs(client)
        assert steps(client, run) == [0]
        [folder] = client.list_artifacts(run.info.run_id, "batches")
        assert len(client.list_artifacts(run.info.run_id, folder.path)) == 2
        assert sink.run_url("rides").endswith(f"/runs/{run.info.run_id}?workspace=team-a")
