import logging
import shutil

import pytest

from tests.integrations.support import http_server

collect_ignore = ["dags"]  # only Airflow's own process imports these


@pytest.fixture
def server():
    with http_server() as started:
        yield started


@pytest.fixture(scope="session")
def empty_mlflow_file(tmp_path_factory):
    """Creating MLflow's tables takes seconds, so it is done once."""
    from mlflow import MlflowClient

    path = tmp_path_factory.mktemp("mlflow") / "mlflow.db"
    MlflowClient(f"sqlite:///{path}").search_experiments()
    return path


@pytest.fixture
def client(empty_mlflow_file, tmp_path, monkeypatch, caplog):
    """A client of a new SQLite store, which is also MLflow's default for this test."""
    import mlflow

    uri = f"sqlite:///{shutil.copy(empty_mlflow_file, tmp_path)}"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    # MLflow 3.1 takes pytest's handler off the root logger whenever it migrates a database.
    monkeypatch.setattr(logging.getLogger("rks_monitor"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("rks_monitor"), "propagate", False)
    yield mlflow.MlflowClient(uri)
    mlflow.clear_active_model()
