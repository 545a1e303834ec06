"""A pipeline and a model's reference that the first release saved. Never write them again."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rks_mlflow import load_monitor
from rks_monitor import DriftError
from tests.integrations.support import mlflow_runs, steps

FIXTURES = Path(__file__).parent / "release-0.1"
ROWS = pd.DataFrame({"fare": np.arange(60) * 37 % 61 / 8, "miles": np.arange(60) * 11 % 59 / 4})


class PipelineUnpickler(pickle.Unpickler):
    """Builds only what such a pipeline is made of, so the file cannot run other code."""

    ALLOWED = frozenset(
        [
            "sklearn.pipeline.Pipeline",
            "sklearn.linear_model._base.LinearRegression",
            "rks_sklearn.step.DriftCheck",
            "rks_webhook.sink.WebhookSink",
            "rks_mlflow.sink.MlflowSink",
            "collections.deque",
            "numpy.ndarray",
            "numpy.dtype",
            "numpy._core.multiarray._reconstruct",
            "numpy._core.multiarray.scalar",
        ]
    )

    def find_class(self, module, name):
        assert f"{module}.{name}" in self.ALLOWED
        return super().find_class(module, name)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_its_pipeline_predicts_stops_drift_and_tells_its_sinks(client, server, monkeypatch):
    monkeypatch.setenv("RKS_WEBHOOK_URL", server.url)
    with (FIXTURES / "pipeline.pickle").open("rb") as file:
        pipeline = PipelineUnpickler(file).load()
    np.testing.assert_allclose(pipeline.predict(ROWS), ROWS.sum(axis=1), atol=1e-9)
    with pytest.raises(DriftError, match="fare"):
        pipeline.predict(ROWS.assign(fare=ROWS["fare"] + 20))
    assert len(server.requests) == 1
    assert steps(client, *mlflow_runs(client)) == [0, 1]

    reordered = ROWS[["miles", "fare"]]  # it was saved under pandas output
    with pytest.raises(ValueError, match="same order"):
        pipeline.predict(reordered)
    assert list(reordered) == ["miles", "fare"]


def test_its_models_reference_loads_with_its_settings_and_predictions(client):
    monitor = load_monitor(str(FIXTURES / "model"))
    assert (monitor.name, monitor.settings.alpha) == ("fares", 0.02)
    assert not monitor.check(ROWS, predictions=ROWS.sum(axis=1)).alarm
    assert monitor.check(ROWS, predictions=ROWS.sum(axis=1) + 20).top_column == "prediction"
