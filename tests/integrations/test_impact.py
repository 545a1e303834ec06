"""A model's impact and performance in the sinks, `watch` and MLflow's models."""

import asyncio

import cloudpickle
import mlflow
import numpy as np
import pandas as pd
import pydantic
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from rks_mlflow import MlflowSink, MonitoredModel, log_reference
from rks_monitor import InputError, Monitor
from rks_monitor.cli import main
from rks_sklearn import DriftCheck
from rks_webhook import WebhookSink
from tests.impact.conftest import classify, world
from tests.integrations.support import mlflow_runs, monitor_with, steps, table

QUICK = {"n_permutations": 199, "degrees": 1}
MOVED = table(2, shift=3)


def trips(*sinks):
    monitor, reference = Monitor("trips", label="late", sinks=sinks, **QUICK), world(600, 0)
    monitor.set_reference(reference, predictions=classify(reference))
    return monitor


def check(monitor, seed, factor=1):
    rows = world(300, seed, first_id=1_000 * seed)
    batch = rows.drop(columns="late").assign(distance=rows["distance"] * factor)
    at = f"2024-01-0{seed}"
    return rows, monitor.check(batch, at=at, predictions=classify(batch), model=classify)


def test_a_webhook_gets_the_impact_and_the_estimate(server):
    _, report = check(trips(WebhookSink(url=server.url)), 1, factor=2)
    [posted] = (request["json"] for request in server.requests)
    assert posted["impact"] == report.to_dict()["impact"]
    assert posted["impact"]["if_broken"] < posted["impact"]["reference"]
    assert posted["performance"] == report.details["performance"]


def test_mlflow_gets_the_impact_at_once_and_late_labels_at_their_batchs_step(client):
    monitor = trips(MlflowSink(artifacts=False))
    (monday, _), (_, report) = check(monitor, 1), check(monitor, 2, factor=2)
    [run] = mlflow_runs(client)
    assert run.data.tags["rks.metric"] == "accuracy"
    assert run.data.metrics["impact/if_broken"] == report.impact.if_broken
    assert run.data.metrics["column_impact/distance"] == report.impact.columns["distance"]
    assert steps(client, run, "impact/changed") == [1]
    assert steps(client, run, "performance/estimated") == [0, 1]

    def points():
        found = client.get_metric_history(run.info.run_id, "performance/value")
        return sorted((point.timestamp, point.step, point.value) for point in found)

    for _ in range(2):
        monitor.add_labels(monday, on="id")
    value = monitor.performance()["value"][0]
    assert points() == [(pd.Timestamp("2024-01-01").timestamp() * 1000, 0, value)]
    for _ in range(2):
        monitor.add_labels(monday.assign(late=1 - monday["late"]), on="id")
    assert [point[1:] for point in points()] == [(0, value), (0, pytest.approx(1 - value))]
    assert mlflow_runs(client)[0].data.metrics["performance/value"] == pytest.approx(1 - value)


def test_late_labels_go_to_the_callers_run_if_asked(client):
    monitor = trips(MlflowSink(active_run=True, artifacts=False))
    with mlflow.start_run() as run:
        monitor.add_labels(check(monitor, 1)[0], on="id")
    assert client.get_run(run.info.run_id).data.metrics["trips/performance/n_labelled"] == 300


@pytest.fixture
def watching():
    """A decorator, and the alarms of its monitor, whose reference has no predictions."""
    monitor, alarms = monitor_with(**QUICK), []
    yield lambda **options: monitor.watch(alarms.append, impact=True, **options), alarms
    assert len(monitor.history()) == 1  # no replay was checked


def test_a_replay_has_the_calls_other_arguments_and_is_not_observed(watching):
    (watch, alarms), calls = watching, []

    @watch(argument="rows")
    def score(column, rows, *, factor):
        calls.append((column, factor))
        return rows[column] * factor

    assert score("miles", MOVED, factor=2).equals(MOVED["miles"] * 2)
    assert calls == [("miles", 2)] * 3
    assert alarms[0].impact.columns == {"fare": 0}


class Ride(pydantic.BaseModel):
    fare: float
    miles: float


FORMS = {
    "records": (MOVED.to_dict("records"), lambda rows: [row["fare"] for row in rows]),
    "models": (
        [Ride(**row) for row in MOVED.to_dict("records")],
        lambda rows: [row.fare for row in rows],
    ),
    "columns": (MOVED.to_dict("list"), lambda rows: rows["fare"] + []),
}


@pytest.mark.parametrize(("rows", "score"), FORMS.values(), ids=FORMS)
def test_a_replay_has_the_form_of_the_callers_table(watching, rows, score):
    watch, alarms = watching
    watch()(score)(rows=rows)
    assert alarms[0].impact.changed > 0.9


def test_a_function_of_one_record_is_replayed_by_the_record(watching):
    watch, alarms = watching
    score = watch(min_rows=50)(lambda ride: ride.fare)
    for row in MOVED[:50].to_dict("records"):
        score(Ride(**row))
    assert alarms[0].impact.changed > 0.9


@pytest.mark.parametrize("checked_by", ["the call", "flush", "flush after the loop"])
def test_a_coroutine_is_replayed_and_what_it_awaits_is_not_observed(watching, checked_by):
    (watch, alarms), other = watching, monitor_with(**QUICK)

    @other.watch(lambda report: None)
    async def inner(rows):
        return rows["fare"]

    @watch(min_rows=200 if checked_by == "the call" else 1_000)
    async def score(rows):
        return await asyncio.create_task(inner(rows))

    async def serve():
        await score(MOVED)
        return checked_by == "flush" and score.flush()

    asyncio.run(serve())
    score.flush()
    assert alarms[0].impact.changed > 0.9
    assert len(other.history()) == 1


def test_a_function_that_gives_no_predictions_still_alarms(watching):
    watch, alarms = watching
    watch()(lambda rows: {"done": True})(MOVED)
    assert (alarms[0].impact, alarms[0].notify) == (None, True)
    assert "not a prediction for each row" in " ".join(alarms[0].notes)


def test_a_pipeline_as_the_model_does_not_check_the_replayed_rows():
    step = DriftCheck(on_alarm="raise", settings=QUICK)
    pipeline = make_pipeline(step, LinearRegression()).fit(table(0), table(0)["fare"])
    assert monitor_with(**QUICK).check(MOVED, model=pipeline.predict).impact.changed > 0.9
    assert step.monitor_.history().empty


def test_impact_is_true_or_false():
    with pytest.raises(InputError, match="True or False"):
        Monitor("rides").watch(impact=classify)


def test_a_logged_model_gives_the_wrapper_and_the_command_an_impact(client, capsys):
    model = LinearRegression().fit(table(0), table(0)["fare"])
    info = mlflow.sklearn.log_model(model, name="fares", pip_requirements=[])
    log_reference(info, table(0), predictions=model.predict(table(0)), **QUICK)

    wrapper = MonitoredModel(info.model_uri, on_alarm=lambda report: None, impact=True)
    wrapper = cloudpickle.loads(cloudpickle.dumps(wrapper))
    np.testing.assert_allclose(wrapper.predict(None, MOVED), MOVED["fare"])
    [batch_id] = wrapper.monitor.history()["batch_id"]
    assert wrapper.monitor.report(batch_id).impact.changed > 0.9
    del wrapper._impact  # as the release saved it
    wrapper.predict(None, table(3, shift=3))
    assert wrapper.monitor.report(wrapper.monitor.history()["batch_id"][1]).impact is None

    table(0).to_csv("train.csv", index=False)
    MOVED.to_csv("moved.csv", index=False)
    folder = mlflow.artifacts.download_artifacts(info.model_uri)
    for location, told in [
        (info.model_uri, "Impact: The fault in 'fare'"),
        (folder, "Impact: The fault in 'fare'"),
        ("models:/absent@champion", "Cannot load"),
    ]:
        assert main(["compare", "train.csv", "moved.csv", "--degrees=1", "--model", location]) == 1
        assert told in capsys.readouterr().out
