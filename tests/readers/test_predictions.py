"""Predictions in every form that scikit-learn, pandas and torch return, and sparse tables."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.tree import DecisionTreeClassifier

from rks_monitor import InputError
from rks_monitor.readers.opening import open_table
from rks_monitor.readers.predictions import open_scored
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.sampling import sample

SETTINGS = MonitorSettings()
TABLE = pd.DataFrame({"x": [0.5, 1.5, 2.5]}, index=[7, 8, 9])
LABELS = pd.Series(["a", "b", "a"], index=[9, 8, 7])
SCORES = np.array([[0.25, 0.75], [0.5, 0.5], [1.0, 0.0]])
ONE = {"prediction": [0.25, 0.5, 1.0]}
TWO = {"prediction_0": [0.25, 0.5, 1.0], "prediction_1": [0.75, 0.5, 0.0]}


def predicted(predictions):
    frame = open_scored(TABLE, predictions, SETTINGS, "the batch").frame()
    return frame.drop(columns="x").to_dict("list")


@pytest.mark.parametrize(
    "labels",
    [LABELS, LABELS.values, LABELS.array, pd.Categorical(LABELS), pd.Index(LABELS), list(LABELS)],
)
def test_labels_are_matched_by_position(labels):
    assert predicted(labels) == {"prediction": ["a", "b", "a"]}


@pytest.mark.parametrize(
    ("predictions", "expected"),
    [
        (pd.array(SCORES[:, 0], "Float64"), ONE),
        (iter(SCORES[:, 0]), ONE),
        (SCORES[:, :1], ONE),
        (list(torch.tensor(SCORES[:, 0], requires_grad=True)), ONE),
        (torch.tensor(SCORES[:, 0]).split(2), ONE),
        (torch.tensor(SCORES).split(2), TWO),
        (torch.tensor(SCORES).split(1), TWO),
        (list(torch.tensor(SCORES)), TWO),
        (list(SCORES), TWO),
        (SCORES.tolist(), TWO),
        (tuple(SCORES.T), TWO),
        (SCORES[:, None, :], TWO),
        (scipy.sparse.csr_matrix(SCORES), TWO),
        ({"loss": None, "logits": torch.tensor(SCORES[:, 0])}, ONE),
        (
            torch.tensor(SCORES).max(dim=1),
            {"prediction_values": [0.75, 0.5, 1.0], "prediction_indices": [1, 0, 0]},
        ),
    ],
)
def test_scores_are_taken_in_every_form(predictions, expected):
    assert predicted(predictions) == expected


def test_each_output_of_predict_proba_gives_its_columns():
    # As many outputs as rows, with two, three and two classes.
    model = DecisionTreeClassifier().fit(TABLE, [[0, 0, 1], [1, 1, 1], [1, 2, 0]])
    found = predicted(model.predict_proba(TABLE))
    assert list(found) == [
        f"prediction_{end}" for end in ["0_0", "0_1", "1_0", "1_1", "1_2", "2_0", "2_1"]
    ]
    assert found["prediction_1_2"] == [0, 0, 1]


@pytest.mark.parametrize("predictions", [[], [SCORES[:2], SCORES[:2]], SCORES[:2], object()])
def test_predictions_that_do_not_fit_are_refused(predictions):
    with pytest.raises(InputError, match="predictions"):
        predicted(predictions)


@pytest.mark.parametrize("library", ["scipy", "torch"])
def test_memory_follows_the_sample_of_a_sparse_table(library):
    n_rows, n_columns = 200_000, 250  # 400 MB if it were dense
    rows = np.arange(n_rows)
    matrix = scipy.sparse.coo_array((rows + 1.0, (rows, rows % n_columns)))
    if library == "torch":
        cells = np.stack([matrix.row, matrix.col])
        matrix = torch.sparse_coo_tensor(cells, matrix.data, check_invariants=True)
    tracemalloc.start()
    try:
        source = open_table(matrix, SETTINGS, label="the batch")
        drawn = sample(source, 500, SETTINGS, side="batch")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert drawn.frame.sum(axis=1).tolist() == (drawn.positions + 1).tolist()
    assert (drawn.n_rows, peak < 200e6) == (n_rows, True)
