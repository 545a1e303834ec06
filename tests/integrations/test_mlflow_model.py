import shutil

import mlflow
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from rks_mlflow import MonitoredModel, load_monitor, log_reference
from rks_monitor import DriftError, InputError, Monitor
from tests.integrations.support import QUICK, monitor_with, table

CHAMPION = "models:/fares@champion"


def register(client, rows, **options):
    model = LinearRegression().fit(rows, rows.sum(axis=1))
    info = mlflow.sklearn.log_model(
        model,
        name="fares",
        registered_model_name="fares",
        pip_requirements=["scikit-learn"],
        **options,
    )
    client.set_registered_model_alias("fares", "champion", info.registered_model_version)
    return info, model


@pytest.fixture
def champion(client):
    info, model = register(client, table(0))
    log_reference(info, table(0), predictions=model.predict(table(0)), alpha=0.02, **QUICK)
    return model


def test_a_monitor_from_an_alias_has_that_models_reference_and_settings(client, champion, tmp_path):
    def check(rows):
        return load_monitor(CHAMPION, store=tmp_path).check(
            rows, predictions=champion.predict(rows)
        )

    quiet, drifted = check(table(1)), check(table(2, shift=3))
    assert (quiet.monitor, quiet.settings["alpha"], len(quiet.columns)) == ("fares", 0.02, 3)
    assert (quiet.alarm, drifted.alarm, drifted.reference_version) == (False, True, 1)

    register(client, table(3, shift=3))
    retrained = monitor_with(name="fares")
    retrained.set_reference(table(3, shift=3))
    log_reference(CHAMPION, retrained)
    after = check(table(2, shift=3))
    assert (after.alarm, after.reference_version) == (False, 2)


def test_a_model_without_a_reference_says_so_and_still_scores(client, caplog):
    register(client, table(0))
    with pytest.raises(InputError, match="log_reference"):
        load_monitor(CHAMPION)
    assert len(MonitoredModel(CHAMPION).predict(None, table(1))) == 250
    assert "log_reference" in caplog.text


def test_a_logged_wrapper_checks_what_it_scores_and_not_its_example(client, champion, tmp_path):
    wrapper = MonitoredModel(CHAMPION, on_alarm="raise", store=str(tmp_path / "store"))
    info = mlflow.pyfunc.log_model(
        name="monitored",
        python_model=wrapper,
        artifacts={"model": CHAMPION},
        input_example=table(7, shift=3),
        pip_requirements=["scikit-learn"],
    )
    assert info.signature.outputs is not None
    assert not (tmp_path / "store").exists()

    client.delete_registered_model("fares")
    served = mlflow.pyfunc.load_model(shutil.copytree(info.artifact_path, tmp_path / "served"))
    np.testing.assert_allclose(served.predict(table(1)), champion.predict(table(1)))
    with pytest.raises(DriftError):
        served.predict(table(2, shift=3))
    assert Monitor("fares", store=tmp_path / "store").history()["alarm"].tolist() == [False, True]


def test_every_way_to_name_a_model_finds_its_reference(client):
    with mlflow.start_run() as run:
        info, model = register(client, table(0))
    log_reference(info.model_uri, table(0))
    for uri in (info, info.model_uri, "models:/fares/1", f"runs:/{run.info.run_id}/fares"):
        assert load_monitor(uri).reference().equals(table(0))
    for wrong in (model, "models:/absent@champion"):
        with pytest.raises(InputError, match="URI"):
            log_reference(wrong, table(0))


def test_a_wrapper_of_no_model_says_so(tmp_path):
    with pytest.raises(InputError, match="Found no model"):
        MonitoredModel(str(tmp_path / "absent")).load_context(None)


def test_the_wrapper_hands_on_the_inner_models_signature(client):
    signature = mlflow.models.infer_signature(table(0), np.zeros(250))
    info, _ = register(client, table(0), signature=signature)
    log_reference(info, table(0))
    wrapper = MonitoredModel(CHAMPION)
    logged = mlflow.pyfunc.log_model(
        name="monitored", python_model=wrapper, signature=wrapper.signature, pip_requirements=[]
    )
    assert mlflow.models.get_model_info(logged.model_uri).signature == signature


def test_a_registry_that_copies_a_model_gets_its_reference(client, tmp_path, caplog, monkeypatch):
    """Unity Catalog copies a model's files as it registers it."""
    info, _ = register(client, table(0))
    folder = mlflow.artifacts.download_artifacts(info.model_uri)
    too_early = shutil.copytree(folder, tmp_path / "early")
    with monkeypatch.context() as patch:
        patch.setattr(mlflow, "get_registry_uri", lambda: "databricks-uc")
        log_reference(info, table(0))
    assert "Register it again" in caplog.text
    in_order = shutil.copytree(mlflow.artifacts.download_artifacts(info.model_uri), tmp_path / "ok")
    version = client.create_model_version("fares", str(too_early)).version
    assert load_monitor(f"models:/fares/{version}").reference().equals(table(0))
    client.delete_logged_model(info.model_id)
    assert load_monitor(str(in_order)).reference().equals(table(0))
