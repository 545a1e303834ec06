import pickle
import shutil

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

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
