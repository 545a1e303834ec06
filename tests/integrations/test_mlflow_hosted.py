"""The sink against a real MLflow server, behind a loopback proxy that acts as a host would."""

import json
import shutil
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import mlflow
import pytest
import requests

from rks_mlflow import MlflowSink
from rks_monitor.delivery import sinks
from rks_monitor.store import open_store
from tests.integrations.support import (
    free_port,
    mlflow_runs,
    mlflow_server,
    monitor_with,
    steps,
    table,
)

PATH = "/team/repo.mlflow"


@pytest.fixture(scope="module")
def backend(empty_mlflow_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosted")
    shutil.copy(empty_mlflow_file, folder / "server.db")
    with mlflow_server(folder, free_port()) as url:
        yield url, folder


@pytest.fixture
def host(backend, request):
    """`host.rule(path, body)` may refuse a request with a status, an error code and a message."""
    backend, folder = backend

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            path = self.path.removeprefix(PATH)
            if refusal := host.rule(path, body):
                status, code, message = refusal
                content = json.dumps({"error_code": code, "message": message}).encode()
            else:
                headers = {"Content-Type": self.headers.get("Content-Type")}
                answer = requests.request(self.command, backend + path, data=body, headers=headers)
                status, content = answer.status_code, answer.content
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        do_POST = do_PUT = do_GET

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as host:
        host.url = f"http://127.0.0.1:{host.server_port}"
        host.rule, host.folder = lambda path, body: None, folder
        host.client, host.experiment = mlflow.MlflowClient(backend), request.node.name
        threading.Thread(target=host.serve_forever, args=(0.02,), daemon=True).start()
        yield host
        host.shutdown()


def hosted_monitor(host, folder, **options):
    options = {"experiment": host.experiment, "timeout": 120, **options}
    sink = MlflowSink(tracking_uri=host.url + PATH, **options)
    monitor = monitor_with(sink, store=folder)
    return monitor, lambda: sinks.sync(open_store(folder, "rides"), [sink])


def history(host):
    return sorted(steps(host.client, run) for run in mlflow_runs(host.client, host.experiment))


def n_files(host):
    [run] = mlflow_runs(host.client, host.experiment)
    files = host.folder.glob(f"mlartifacts/*/{run.info.run_id}/artifacts/batches/*/report.*")
    return len(list(files))


@pytest.mark.parametrize("status", [403, 500])
def test_metrics_arrive_when_files_cannot_and_the_files_follow(host, tmp_path, caplog, status):
    denied = (status, "PERMISSION_DENIED", "Access denied")
    host.rule = lambda path, body: denied if "mlflow-artifacts" in path else None
    monitor, sync = hosted_monitor(host, tmp_path)
    monitor.check(table(1)), monitor.check(table(2))
    assert (history(host), n_files(host), sync()) == ([[0, 1]], 0, {"mlflow": 2})
    assert "Access denied" in caplog.text
    assert "did not answer" not in caplog.text
    assert monitor.sinks[0].run_url("rides").startswith(f"{host.url}{PATH}/#/experiments/")
    host.rule = lambda path, body: None
    assert (sync(), history(host), n_files(host)) == ({"mlflow": 0}, [[0, 1]], 4)


def test_a_server_too_slow_for_a_check_is_drained_by_sync(host, tmp_path, caplog):
    host.rule = lambda path, body: time.sleep(0.1)
    monitor, sync = hosted_monitor(host, tmp_path, timeout=0.05)
    monitor.check(table(1)), monitor.check(table(2))
    assert "Reports kept for the next check or sync: 2" in caplog.text
    assert (sync(), history(host), n_files(host)) == ({"mlflow": 0}, [[0, 1]], 4)


def test_a_report_whose_metrics_are_refused_blocks_no_other(host, tmp_path, caplog):
    refusal = (400, "INVALID_PARAMETER_VALUE", "Invalid metric name")
    host.rule = lambda path, body: refusal if b'"step": 0' in body.replace(b'"0"', b"0") else None
    monitor, sync = hosted_monitor(host, tmp_path, artifacts=False)
    monitor.check(table(1)), monitor.check(table(2))
    assert (history(host), sync()) == ([[1]], {"mlflow": 0})
    assert "Invalid metric name" in caplog.text


def test_a_writer_that_loses_the_race_to_record_the_reference_tries_again(host, tmp_path):
    losses = [(400, "BAD_REQUEST", "UNIQUE constraint failed")] * 2
    host.rule = lambda path, body: losses.pop() if losses and "log-inputs" in path else None
    monitor, _ = hosted_monitor(host, tmp_path, artifacts=False)
    monitor.check(table(1))
    [run] = mlflow_runs(host.client, host.experiment)
    assert (losses, len(run.inputs.dataset_inputs)) == ([], 2)
    assert not open_store(tmp_path, "rides").queues()


def test_databricks_rules_on_experiment_names_and_full_runs(host, tmp_path, monkeypatch):
    points = {}

    def rule(path, body):
        sent = json.loads(body or "{}")
        if path.endswith("experiments/create") and not sent["name"].startswith("/"):
            return 400, "INVALID_PARAMETER_VALUE", "An experiment name must be an absolute path."
        if path.endswith("log-batch") and "metrics" in sent:
            points[sent["run_id"]] = points.get(sent["run_id"], 0) + len(sent["metrics"])
            if points[sent["run_id"]] > 100:
                return 400, "RESOURCE_LIMIT_EXCEEDED", "A run holds up to 100 metric points."

    host.rule, host.experiment = rule, "/Shared/rks-monitor"
    monkeypatch.setenv("DATABRICKS_HOST", host.url)
    monkeypatch.setenv("DATABRICKS_TOKEN", "testing")
    monkeypatch.setenv("DATABRICKS_CONFIG_FILE", str(tmp_path / "absent"))
    monkeypatch.setenv("MLFLOW_ENABLE_DB_SDK", "false")  # it would look for other credentials
    monitor = monitor_with(MlflowSink(tracking_uri="databricks", artifacts=False, timeout=120))
    for seed in (1, 2, 3):
        monitor.check(table(seed))
    assert history(host) == [[0, 1], [2]]
