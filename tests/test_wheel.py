"""The wheel works away from the checkout, on the dependencies that are installed here."""

import os
import subprocess
import sys
from pathlib import Path

PROGRAM = """
import sys
import numpy as np
import rks_airflow, rks_mlflow, rks_monitor
from mlflow import MlflowClient

for package in (rks_airflow, rks_mlflow, rks_monitor):
    assert package.__file__.startswith(sys.argv[1]), package.__file__
reference, batch = np.random.default_rng(0).normal(size=(2, 100, 3))
monitor = rks_monitor.Monitor("wheel", store="store", sinks=[rks_mlflow.MlflowSink(experiment="e")])
monitor.set_reference(reference)
assert "<svg" in monitor.check(batch + 1).to_html()
assert not any(monitor.sync().values())
client = MlflowClient()  # the default store, which differs between MLflow's versions
(run,) = client.search_runs([client.get_experiment_by_name("e").experiment_id])
assert run.data.metrics["alarm"] == 1
"""


def test_the_wheel_runs_a_monitor_with_its_mlflow_sink(tmp_path):
    root, site = Path(__file__).parents[1], tmp_path / "site"
    install = ["install", "--quiet", "--no-deps", "--no-build-isolation", "--target", site, root]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    assert (site / "rks_airflow" / "example_dags" / "rks_gate.py").exists()
    environment = {**os.environ, "PYTHONPATH": str(site)}
    environment.pop("MLFLOW_TRACKING_URI", None)
    subprocess.run([sys.executable, "-c", PROGRAM, site], check=True, cwd=tmp_path, env=environment)
