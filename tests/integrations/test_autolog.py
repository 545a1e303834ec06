"""Under MLflow's autologging, a monitored job logs and registers what it does unmonitored."""

from concurrent.futures import ThreadPoolExecutor

import mlflow
import numpy as np
import pytest
from sklearn import metrics
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from rks_mlflow import MonitoredModel, log_reference
from rks_monitor import Monitor
from rks_sklearn import DriftCheck
from tests.impact.conftest import chance, world
from tests.integrations.support import monitor_with, table

QUICK = {"n_permutations": 199, "degrees": 1}
TRAINING, MOVED = table(0), table(2, shift=3)
TARGET = TRAINING.sum(axis=1)


@pytest.fixture
def autolog(client, monkeypatch):
    # Inferring a model's requirements starts a Python that takes ten seconds.
    monkeypatch.setattr(mlflow.models, "infer_pip_requirements", lambda *args, **kwargs: [])
    mlflow.sklearn.autolog(registered_model_name="fares", log_input_examples=True)
    yield
    mlflow.sklearn.autolog(disable=True)


def logged(client, run):
    """All that a run holds, but for ids and times."""
    run = client.get_run(run.info.run_id)
    return {
        "params": run.data.params,
        "metrics": run.data.metrics,
        "estimator": run.data.tags["estimator_class"],
        "datasets": sorted(each.dataset.digest for each in run.inputs.dataset_inputs),
        "n_models": len(run.outputs.model_outputs),
    }


def test_a_watched_job_logs_and_registers_the_same(client, autolog):
    def job(watch):
        with mlflow.start_run() as run:
            model = LinearRegression().fit(TRAINING, TARGET)
            todays_rows = MOVED.copy()
            predictions = watch(model)(lambda rows: model.predict(rows))(todays_rows)
            metrics.mean_absolute_error(MOVED["fare"], predictions)
        return logged(client, run)

    def watch(model):
        monitor.set_reference(TRAINING.assign(y=TARGET), predictions=TARGET)
        return monitor.watch(alarms.append, impact=True, on_error="raise")

    monitor, alarms = Monitor("rides", label="y", **QUICK), []
    unmonitored = job(lambda model: lambda score: score)
    assert "mean_absolute_error_todays_rows" in unmonitored["metrics"]
    assert job(watch) == unmonitored
    assert alarms[0].impact.if_real is not None
    assert len(client.search_model_versions()) == 2


def test_estimates_start_no_run_and_other_threads_still_log(client, autolog):
    def model(rows):
        if not fitted:
            with ThreadPoolExecutor(1) as other:
                fitted.append(other.submit(LinearRegression().fit, TRAINING, TARGET).result())
        return chance(rows)

    fitted, reference = [], world(300, 0)
    monitor = Monitor("trips", label="late", **QUICK)
    monitor.set_reference(reference, predictions=chance(reference))
    batch = world(300, 1).assign(colour=9.0)
    assert monitor.check(batch, predictions=chance(batch), model=model).impact.if_real > 0.8
    assert [run.data.tags["estimator_name"] for run in client.search_runs(["0"])] == [
        "LinearRegression"
    ]


def test_a_pipeline_logs_the_same_and_its_training_rows_are_no_batch(client, autolog, tmp_path):
    def job(step):
        with mlflow.start_run() as run:
            pipeline = make_pipeline(step, LinearRegression()).fit(TRAINING, TARGET)
        return pipeline, {**logged(client, run), "params": None}  # these name the steps

    step = DriftCheck(store=tmp_path / "store", min_rows=1, settings=QUICK)
    pipeline, monitored = job(step)
    assert monitored == job(FunctionTransformer())[1]
    assert step.flush() is None
    assert step.monitor_.history().empty
    pipeline.predict(table(1))
    assert len(step.monitor_.history()) == 1


def test_the_model_wrapper_logs_nothing_to_the_training_run(client, autolog):
    with mlflow.start_run() as run:
        model = LinearRegression().fit(TRAINING, TARGET)
        info = mlflow.sklearn.log_model(model, name="again", pip_requirements=[])
    log_reference(info, TRAINING.assign(y=TARGET), predictions=TARGET, label="y", **QUICK)
    expected = mlflow.pyfunc.load_model(info.model_uri).predict(MOVED)
    unmonitored, alarms = logged(client, run), []
    wrapper = MonitoredModel(info.model_uri, on_alarm=alarms.append, impact=True)
    np.testing.assert_array_equal(wrapper.predict(None, MOVED), expected)
    assert alarms[0].impact.if_real is not None
    assert logged(client, run) == unmonitored
    assert len(client.search_runs(["0"])) == 1


def test_a_watched_function_does_not_check_the_example_of_a_model_being_logged(tmp_path):
    monitor = monitor_with(store=tmp_path / "store", **QUICK)
    score = monitor.watch(min_rows=1)(lambda rows: rows["fare"])

    class Fares(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input, params=None):
            return score(model_input)

    mlflow.pyfunc.save_model(
        tmp_path / "model", python_model=Fares(), input_example=MOVED, pip_requirements=[]
    )
    assert mlflow.models.Model.load(str(tmp_path / "model")).signature.outputs is not None
    assert monitor.history().empty
