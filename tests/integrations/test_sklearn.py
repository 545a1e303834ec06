import inspect
import itertools
import pickle
import shutil

import mlflow
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from rks_monitor import DriftError, InputError, Monitor
from rks_sklearn import DriftCheck
from rks_webhook import WebhookSink
from tests.integrations.support import QUICK, table

TARGET = table(0).sum(axis=1)


def fitted(**options):
    step = DriftCheck(on_alarm="raise", settings=QUICK, **options)
    return make_pipeline(step, LinearRegression()).fit(table(0), TARGET)


def saved_and_loaded(pipeline):
    return pickle.loads(pickle.dumps(pipeline))  # as joblib does for a user


@pytest.mark.parametrize("rows", [table(0), table(0).to_numpy()])
def test_rows_pass_through_and_only_transform_checks(rows):
    step = DriftCheck(settings=QUICK)
    assert step.fit_transform(rows) is rows
    assert step.monitor_.history().empty
    assert step.transform(rows) is rows
    assert len(step.monitor_.history()) == 1


@pytest.mark.parametrize(
    "copy", [saved_and_loaded, lambda pipeline: clone(pipeline).fit(table(0), TARGET)]
)
def test_a_saved_or_cloned_pipeline_still_stops_drift(copy, server, monkeypatch):
    monkeypatch.setenv("RKS_WEBHOOK_URL", server.url)
    pipeline = copy(fitted(sinks=[WebhookSink()]))
    np.testing.assert_allclose(pipeline.predict(table(1)), table(1).sum(axis=1))
    with pytest.raises(DriftError, match="fare"):
        pipeline.predict(table(2, shift=3))
    assert len(server.requests) == 1


def test_a_loaded_pipeline_follows_its_store_and_fills_an_empty_one(tmp_path):
    pipeline = fitted(name="rides", store=tmp_path / "store")
    Monitor("rides", store=tmp_path / "store", **QUICK).set_reference(table(5, shift=3))
    saved_and_loaded(pipeline).predict(table(2, shift=3))
    shutil.rmtree(tmp_path / "store")
    with pytest.raises(DriftError):
        saved_and_loaded(pipeline).predict(table(2, shift=3))


def test_a_store_that_cannot_be_written_does_not_break_predict(tmp_path, caplog):
    pipeline = fitted(store=tmp_path / "store")
    shutil.rmtree(tmp_path / "store")
    (tmp_path / "store").touch()
    assert len(saved_and_loaded(pipeline).predict(table(1))) == 250
    assert "The drift monitor failed" in caplog.text


def test_it_fits_in_with_scikit_learns_tools():
    pipeline = fitted().set_output(transform="pandas")
    assert list(pipeline[:1].get_feature_names_out()) == ["fare", "miles"]
    assert cross_val_score(pipeline, table(0), TARGET, cv=2).min() > 0.99
    pipeline.set_params(driftcheck__on_alarm="warn")
    with pytest.warns(UserWarning, match="fare"):
        pipeline.predict(table(2, shift=3))
    with pytest.raises(NotFittedError):
        clone(pipeline[0]).transform(table(1))


@pytest.mark.parametrize("settings", ["alpha", {"store": "monitors"}])
def test_settings_that_are_no_dict_of_settings_are_refused(settings):
    with pytest.raises(InputError, match="`settings`"):
        DriftCheck(settings=settings).fit(table(0))


def outcome(pipeline, rows):
    try:
        return np.asarray(pipeline.predict(rows)).tolist()
    except Exception as error:
        return type(error)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("is_global", [False, True])
@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_a_pipeline_does_with_the_step_just_what_it_does_without(output, is_global):
    rows = table(1, rows=20)
    batches = [rows, rows[["miles", "fare"]], rows[["fare"]], rows.assign(tip=1.0)]
    forms = [pd.DataFrame.copy, pl.from_pandas, pd.DataFrame.to_numpy]
    by_name = make_column_transformer((StandardScaler(), ["fare", "miles"]))
    plans = [(forms[0], by_name), (forms[1], by_name), *((f, StandardScaler()) for f in forms)]
    outcomes = []
    with config_context(transform_output=output if is_global else "default"):
        for training_form, first in plans:
            plain = make_pipeline(clone(first), LinearRegression())
            checked = make_pipeline(DriftCheck(min_rows=10_000), clone(first), LinearRegression())
            for pipeline in (plain, checked):
                pipeline.set_output(transform=None if is_global else output)
                pipeline.fit(training_form(table(0)), TARGET)
            for form, batch in itertools.product(forms, batches):
                outcomes.append(outcome(checked, given := form(batch)))
                assert np.array_equal(given, batch)
                assert list(getattr(given, "columns", batch)) == list(batch)
                assert outcomes[-1] == outcome(plain, given)
    np.testing.assert_allclose(outcomes[1], rows.sum(axis=1))
    assert ValueError in outcomes


def test_trying_a_pipeline_out_raises_no_alarm_and_leaves_its_store_alone(tmp_path):
    rows = table(0).sort_values("fare")  # so that every fold differs from the others
    labels = rows["miles"] > 0
    step = DriftCheck(store=tmp_path, on_alarm="raise", min_rows=50, settings=QUICK)
    pipeline = make_pipeline(step, LogisticRegression())
    assert cross_val_score(pipeline, rows, labels, cv=2).min() > 0.8
    assert len(cross_val_predict(pipeline, rows, labels, cv=2)) == 250
    CalibratedClassifierCV(pipeline, cv=2).fit(rows, labels)
    assert not list(tmp_path.iterdir())

    search = GridSearchCV(pipeline, {"logisticregression__C": [1]}, cv=2).fit(rows, labels)
    assert search.best_score_ > 0.8
    permutation_importance(search, table(1, shift=3), labels, n_repeats=1)
    with pytest.raises(DriftError) as raised:
        search.predict(table(2, shift=3))
    assert (raised.value.report.reference_version, raised.value.report.sequence) == (1, 0)


def classifier(**options):
    step = DriftCheck(settings=QUICK, **options)
    return make_pipeline(step, LogisticRegression()).fit(table(0), TARGET > 0)


@pytest.mark.parametrize("n_rows", [1, 100])
def test_rows_that_are_scored_in_several_ways_count_once(n_rows):
    pipeline = classifier()
    for method in (pipeline.predict, pipeline.predict_proba, pipeline.decision_function):
        method(table(1, rows=n_rows))
    assert pipeline[0].flush().n_batch == n_rows


def test_a_record_that_comes_again_counts_again_and_a_batch_does_not():
    pipeline = classifier(on_alarm=lambda report: None)
    for n_rows in (1, 1, 1, 100, 100):
        pipeline.predict(table(1, rows=n_rows))
    assert pipeline[0].flush().n_batch == 103


@pytest.mark.parametrize("n_gathered", [0, 10])
def test_a_bad_batch_is_stopped_each_time_until_it_is_accepted(n_gathered):
    pipeline, bad = classifier(on_alarm="raise"), table(2, shift=3)
    if n_gathered:
        pipeline.predict(table(1, rows=n_gathered))
    for method in (pipeline.predict, pipeline.predict_proba):
        with pytest.raises(DriftError) as raised:
            method(bad)
    assert pipeline[0].monitor_.history()["n_batch"].tolist() == [250 + n_gathered]
    pipeline[0].monitor_.accept(raised.value.report.batch_id)
    assert len(pipeline.predict(bad)) == 250


def test_mlflow_saves_the_step_once_its_class_is_trusted(client, tmp_path):
    has_skops = "skops_trusted_types" in inspect.signature(mlflow.sklearn.save_model).parameters
    mlflow.sklearn.save_model(
        fitted(),
        tmp_path / "model",
        input_example=table(1, shift=3),
        pip_requirements=["scikit-learn"],
        **({"skops_trusted_types": ["rks_sklearn.step.DriftCheck"]} if has_skops else {}),
    )
    loaded = mlflow.pyfunc.load_model(str(tmp_path / "model"))
    assert loaded.metadata.signature.outputs is not None
    with pytest.raises(DriftError):
        loaded.predict(table(2, shift=3))


_SCHEMA = "Another width is a schema alarm, and then the next step's to refuse."
_ANY_TABLE = "The step passes on what it can monitor, and leaves refusing it to the next."
EXPECTED_FAILURES = {
    "check_n_features_in_after_fitting": _SCHEMA,
    "check_transformer_general": _SCHEMA,
    "check_complex_data": _ANY_TABLE,
    "check_fit1d": _ANY_TABLE,
    "check_fit2d_predict1d": _ANY_TABLE,
    "check_estimators_empty_data_messages": "A table without columns is refused in other words.",
    "check_transformer_data_not_an_array": "An object that only has __array__ is not a table.",
}


@pytest.mark.skipif(
    not hasattr(estimator_checks, "estimator_checks_generator"), reason="needs scikit-learn 1.6"
)
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_estimator_checks_pass_but_for_those_declared():
    results = estimator_checks.check_estimator(
        DriftCheck(settings=QUICK), expected_failed_checks=EXPECTED_FAILURES, on_skip=None
    )
    failed = {result["check_name"] for result in results if result["status"] == "xfail"}
    assert failed == set(EXPECTED_FAILURES)
