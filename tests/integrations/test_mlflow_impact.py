"""An alarm's impact on a saved MLflow model is what the model itself gives."""

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import infer_signature
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import accuracy_score, roc_auc_score
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from sklearn.svm import LinearSVC

from rks_mlflow import MonitoredModel, log_reference
from rks_mlflow.loading import LazyModel
from rks_monitor import Monitor

QUICK = {"n_permutations": 199, "degrees": 1, "min_impact": 0.01, "label": "y"}
FEATURES = ["signal", "noise"]


def rows(seed, n=1_000, odds=-4):
    """By default few rows are positive, and no row is more likely positive than not."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"signal": rng.uniform(-2, 2, n), "noise": rng.normal(size=n)})
    return frame.assign(y=(rng.logistic(size=n) < odds + 1.2 * frame["signal"]).astype(int))


REFERENCE, LOST = rows(0), rows(1, 300).assign(signal=0.0)


@pytest.fixture
def check(tmp_path):
    """Save a model, and check a batch with it as the command does: both tables are CSV files."""

    def check(model, reference=REFERENCE, batch=LOST, *, metric=None, **saving):
        saving = {"serialization_format": "cloudpickle", "pip_requirements": [], **saving}
        mlflow.sklearn.save_model(model, tmp_path / "model", **saving)
        reference.to_csv(tmp_path / "reference.csv", index=False)
        batch.drop(columns="y").to_csv(tmp_path / "batch.csv", index=False)
        monitor = Monitor("m", metric=metric, **QUICK)
        monitor.set_reference(tmp_path / "reference.csv")
        return monitor.check(tmp_path / "batch.csv", model=LazyModel(str(tmp_path / "model")))

    return check


def fitted(model, table=REFERENCE):
    return model.fit(table[FEATURES], table["y"])


@pytest.mark.parametrize("function", ["predict", "predict_proba", "predict_log_proba"])
def test_a_classifier_that_loses_its_signal_is_judged_by_its_probabilities(check, function):
    model = fitted(LogisticRegression())
    assert not model.predict(REFERENCE[FEATURES]).any()
    report = check(model, pyfunc_predict_fn=function)
    area = roc_auc_score(REFERENCE["y"], model.predict_proba(REFERENCE[FEATURES])[:, 1])
    assert report.notify
    assert report.impact.changed > 0.5
    assert report.impact.reference == pytest.approx(area)
    assert report.impact.if_broken == pytest.approx(0.5, abs=0.1)


def test_a_classifiers_probabilities_can_show_that_a_fault_is_harmless(check):
    signal = make_column_transformer(("passthrough", ["signal"]))
    report = check(
        fitted(make_pipeline(signal, LogisticRegression())), batch=rows(1).assign(noise=9)
    )
    assert (report.alarm, report.notify, report.impact.changed) == (True, False, 0)


def test_a_classifier_without_probabilities_always_notifies(check):
    report = check(fitted(LinearSVC()))
    assert (report.impact.changed, report.notify) == (0, True)


@pytest.mark.parametrize("metric", [None, "roc_auc"])
def test_a_classifier_with_its_own_threshold_is_scored_by_the_classes_that_it_gives(check, metric):
    model = fitted(FixedThresholdClassifier(LogisticRegression(), threshold=0.05))
    expected = accuracy_score(REFERENCE["y"], model.predict(REFERENCE[FEATURES]))
    if metric:
        expected = roc_auc_score(REFERENCE["y"], model.predict_proba(REFERENCE[FEATURES])[:, 1])
    assert check(model, metric=metric).impact.reference == pytest.approx(expected)


def test_the_wrapper_returns_classes_and_replays_with_probabilities(client):
    narrow = REFERENCE.astype(dict.fromkeys(FEATURES, "float32"))
    model, alarms = fitted(LogisticRegression(), narrow), []
    signature = infer_signature(narrow[FEATURES], narrow["y"])
    info = mlflow.sklearn.log_model(model, name="rare", signature=signature, pip_requirements=[])
    log_reference(info, REFERENCE, predictions=model.predict(narrow[FEATURES]), **QUICK)
    wrapper = MonitoredModel(info.model_uri, on_alarm=alarms.append, impact=True)
    assert wrapper.predict(None, LOST[FEATURES].astype("float32")).tolist() == [0] * len(LOST)
    assert (alarms[0].notify, alarms[0].impact.changed > 0.5) == (True, True)


def test_classes_that_are_numbers_written_as_text_keep_their_probabilities(check):
    reference = rows(0, odds=0).replace({"y": {0: "6", 1: "12"}})
    model = fitted(LogisticRegression(), reference)
    impact = check(model, reference, metric="accuracy").impact
    assert impact.reference == pytest.approx(model.score(reference[FEATURES], reference["y"]))


def with_keys(table, first):
    keys = {"id": first + np.arange(len(table)), "ref": [f"r-{first + n}" for n in table.index]}
    return pd.DataFrame(keys).join(table)


@pytest.mark.parametrize("signed", [True, False])
@pytest.mark.parametrize("form", ["frame", "array"])
def test_a_model_gets_only_its_own_columns_and_in_its_own_types(check, form, signed):
    inputs = REFERENCE[FEATURES].astype("float32")
    inputs = inputs.to_numpy() if form == "array" else inputs[FEATURES[::-1]]
    model = LinearRegression().fit(inputs, REFERENCE["signal"])
    reference = with_keys(REFERENCE.assign(y=REFERENCE["signal"]), 0)
    signature = signed and infer_signature(inputs)
    impact = check(model, reference, with_keys(LOST, 5_000), signature=signature).impact
    assert impact.reference == pytest.approx(0, abs=1e-5)
    assert impact.if_broken == pytest.approx(REFERENCE["signal"].abs().mean(), abs=1e-5)


def test_every_type_of_a_signature_is_restored_from_a_csv_file(check):
    def typed(table):
        at = np.arange(len(table))
        return table.assign(
            count=(at % 5).astype("int32"),
            price=at % 7 * 1.0,
            shop=pd.Series(at % 3).map(str).astype(object),
            member=at % 2 == 0,
            day=pd.Timestamp("2024-01-01") + pd.to_timedelta(at % 4, "D"),
        )

    def whole(table):
        return typed(table).astype({"price": int})

    inputs = typed(REFERENCE).drop(columns="y")
    columns = make_column_transformer(
        (OneHotEncoder(), ["shop"]),
        (FunctionTransformer(lambda days: days["day"].dt.day.to_frame()), ["day"]),
        remainder="passthrough",
    )
    model = make_pipeline(columns, LogisticRegression()).fit(inputs, REFERENCE["y"])
    impact = check(model, whole(REFERENCE), whole(LOST), signature=infer_signature(inputs)).impact
    area = roc_auc_score(REFERENCE["y"], model.predict_proba(inputs)[:, 1])
    assert impact.reference == pytest.approx(area)


def test_a_refusal_names_the_column_and_quotes_no_rows(check):
    counts = REFERENCE.round().astype(int)
    signature = infer_signature(counts[FEATURES])
    batch = counts.assign(signal=counts["signal"] + 0.5)
    report = check(fitted(LinearRegression(), counts), counts, batch, signature=signature)
    assert (report.impact, report.notify) == (None, True)
    [note] = [note for note in report.notes if "impact" in note]
    assert "column signal. Can not safely convert float64 to int64" in note
    assert "noise" not in note
