"""`python=`: DAGs that run in an Airflow without torch and MLflow, from a versioned bundle.

RKS_WORKER_PYTHON names an environment that really lacks them, as `make test-airflow` does.
Without it, this environment is made unable to import them.
"""

import json
import os
import shlex
import shutil
import sqlite3
import subprocess
import sys
import venv
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import mlflow
import pytest
from mlflow import MlflowClient
from sklearn.linear_model import LinearRegression

from rks_airflow.scratch import Run, run_dags
from rks_mlflow.environment import environment
from tests.integrations.support import free_port, mlflow_runs, mlflow_server, steps, table

ROOT = Path(__file__).parents[2]
SOURCES = os.pathsep.join(map(str, [ROOT, ROOT / "integrations"]))
WORKER = os.environ.get("RKS_WORKER_PYTHON")
DAY = "2013-06-02"
RUNS = {
    "drifted": Run("elsewhere", DAY),
    "drifted again": Run("elsewhere", DAY),
    "branch": Run("elsewhere_branch", DAY),
    "labels": Run("elsewhere_labels", DAY),
    "nowhere": Run("nowhere", DAY),
}


def worker_environment(folder):
    if WORKER:
        return {"PYTHONPATH": ""}
    (folder / "sitecustomize.py").write_text(
        "import sys\nsys.modules.update(dict.fromkeys(['torch', 'mlflow', 'sklearn', 'scipy']))"
    )
    return {"PYTHONPATH": f"{folder}{os.pathsep}{SOURCES}"}


def write_files(folder):
    (folder / "elsewhere.yaml").write_text(
        "{name: rides, store: store, n_permutations: 199, label: tip}"
    )
    (folder / "in").mkdir()
    table(2, shift=3).to_parquet(folder / "in" / f"{DAY}.parquet")
    with closing(sqlite3.connect(folder / "warehouse.db")) as database:
        table(0).assign(city="Oslo").to_sql("rides", database, index=False)
        table(2, shift=3)[:40].to_sql("tips", database, index=False)
    venv.create(folder / "empty")
    (folder / "python").write_text(
        "#!/bin/sh\nprintf 'A wrapper may print, without ending its line.'\n"
        f'PYTHONPATH="$PYTHONPATH":{shlex.quote(SOURCES)} exec {shlex.quote(sys.executable)} "$@"'
    )
    (folder / "python").chmod(0o755)


def register_model(tracking):
    experiment = MlflowClient(tracking).create_experiment("models")
    model = LinearRegression().fit(table(0), table(0)["fare"])
    with environment({"MLFLOW_TRACKING_URI": tracking, "MLFLOW_EXPERIMENT_ID": experiment}):
        mlflow.sklearn.log_model(
            model, name="fares", registered_model_name="fares", pip_requirements=[]
        )


@pytest.fixture(scope="module")
def airflow(tmp_path_factory, empty_mlflow_file):
    folder = tmp_path_factory.mktemp("python")
    write_files(folder)
    shutil.copy(empty_mlflow_file, folder / "server.db")
    dags = folder / "bundles" / "team" / "versions" / "v1"
    shutil.copytree(Path(__file__).parent / "dags", dags)
    with mlflow_server(folder, free_port()) as tracking:
        register_model(tracking)
        warehouse = {"conn_type": "sqlite", "host": str(folder / "warehouse.db")}
        env = {
            **worker_environment(folder),
            "AIRFLOW__DAG_PROCESSOR__DAG_BUNDLE_STORAGE_PATH": str(folder / "bundles"),
            "AIRFLOW_CONN_WAREHOUSE": json.dumps(warehouse),
            "AIRFLOW_CONN_TRACKING": json.dumps({"conn_type": "mlflow", "host": tracking}),
            "RKS_TEST_FOLDER": str(folder),
            "RKS_TEST_PYTHON": str(folder / "python"),
        }
        results = run_dags(
            folder / "airflow", list(RUNS.values()), dags_folder=dags, env=env, python=WORKER
        )
        yield SimpleNamespace(
            folder=folder,
            dags=dags,
            env=env,
            runs=dict(zip(RUNS, results, strict=True)),
            log=(folder / "airflow" / "airflow.log").read_text(),
            client=MlflowClient(tracking),
        )


@pytest.mark.parametrize("package", ["torch", "mlflow"])
def test_the_worker_lacks_the_heavy_packages(airflow, package):
    command = [WORKER or sys.executable, "-c", f"import {package}"]
    ended = subprocess.run(command, env={**os.environ, **airflow.env}, capture_output=True)
    assert b"ModuleNotFoundError" in ended.stderr


def test_a_drifted_batch_fails_the_gate_and_notifies_once(airflow):
    for run in (airflow.runs["drifted"], airflow.runs["drifted again"]):
        assert run.tasks == {"store": "success", "gate": "failed", "score": "upstream_failed"}
        assert run.xcoms["store"]["return_value"] == 1
        assert run.xcoms["gate"]["return_value"]["top_column"] == "fare"
    assert (airflow.folder / "elsewhere.txt").read_text() == f"{DAY} fare\n"


def test_the_link_leads_to_the_run_on_the_connections_server(airflow):
    [logged] = mlflow_runs(airflow.client)
    assert steps(airflow.client, logged) == [0]
    link = airflow.runs["drifted"].xcoms["gate"]["_link_MlflowRunLink"]
    assert link.startswith(airflow.client.tracking_uri)
    assert link.endswith(logged.info.run_id)


def test_the_model_comes_from_the_connections_registry_and_labels_are_logged_there(airflow):
    assert airflow.runs["drifted"].xcoms["gate"]["impact"]["changed"] > 0.9
    assert airflow.runs["labels"].xcoms["labels"]["return_value"]["n_matched"] == 40
    [logged] = mlflow_runs(airflow.client)
    assert logged.data.metrics["performance/n_labelled"] == 40


def test_a_branch_is_taken_and_its_asset_emitted(airflow):
    run = airflow.runs["branch"]
    assert run.tasks == {"branch": "success", "hold": "success", "score": "skipped"}
    assert [event["asset"] for event in run.asset_events] == ["drifted_elsewhere"]


def test_a_missing_interpreter_or_package_fails_with_the_remedy(airflow):
    assert set(airflow.runs["nowhere"].tasks.values()) == {"failed"}
    assert "or set `python` of task 'no_python'" in airflow.log
    assert f"Cannot start {airflow.folder}/absent" in airflow.log
    assert "empty/bin/python ended with status 1 and no result" in airflow.log


def test_a_store_that_the_next_deploy_would_delete_is_refused(airflow):
    assert f"The store {airflow.dags}/monitors is inside the copy of the DAGs" in airflow.log
    assert not (airflow.dags / "monitors").exists()
