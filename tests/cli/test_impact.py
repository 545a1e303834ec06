"""`--model`, `labels` and `performance`."""

import sys
from pathlib import Path

import pandas as pd
import pytest
from sklearn.metrics import accuracy_score

from rks_monitor.config import load_config
from tests.impact.conftest import classify, world

QUICK = ("--n-permutations", "199", "--degrees", "1")
MODULE = """\
from tests.impact.conftest import classify
print("Loading the model")
"""


@pytest.fixture
def scored(rks):
    """A monitor of scored trips, and the user's module `trip_model`."""

    def write(name, rows):
        rows.assign(prediction=classify(rows)).to_csv(name, index=False)

    batch = world(300, 1, first_id=1_000)
    write("train.csv", world(600, 0))
    write("same.csv", batch.drop(columns="late"))
    write("moved.csv", batch.drop(columns="late").assign(distance=batch["distance"] * 1.6))
    batch[["id", "late"]].to_csv("outcomes.csv", index=False)
    Path("trip_model.py").write_text(MODULE)
    assert rks("init", "train.csv", "--label", "late", "--min-impact", "0.01", *QUICK).status == 0
    assert rks("reference", "train.csv").status == 0
    yield rks
    sys.modules.pop("trip_model", None)


def test_init_keeps_the_label_out_of_the_monitored_columns(scored):
    settings = load_config("monitor.yaml").settings
    assert (settings["label"], settings["min_impact"]) == ("late", 0.01)
    text = Path("monitor.yaml").read_text()
    assert "late" not in text.split("# Left out")[0].split()
    assert "# --- Model settings ---\n# metric: null" in text


def test_a_function_is_imported_only_for_an_alarm_and_cannot_spoil_the_json(scored):
    quiet = scored("check", "same.csv", "--model", "trip_model:classify", "--json")
    assert (quiet.status, quiet.json()["impact"]) == (0, None)
    assert "trip_model" not in sys.modules
    moved = scored("check", "moved.csv", "--model", "trip_model:classify", "--json")
    assert (moved.status, "Loading the model" in moved.err) == (1, True)
    before, after = (pd.read_csv(name)["prediction"] for name in ("same.csv", "moved.csv"))
    assert moved.json()["impact"]["changed"] == pytest.approx((before != after).mean(), abs=0.08)


def test_compare_takes_a_model(scored):
    ran = scored(
        "compare", "train.csv", "moved.csv", "-c", "monitor.yaml", "--model=trip_model:classify"
    )
    assert ran.status == 1
    assert "Impact: " in ran.out
    assert "would fall to" in ran.out


@pytest.mark.parametrize(
    ("code", "note"), [("", "AttributeError"), ("raise SystemExit(0)", "called exit(0)")]
)
def test_a_model_that_cannot_be_loaded_leaves_the_alarm(scored, code, note):
    Path("trip_model.py").write_text(code)
    ran = scored("check", "moved.csv", "--model", "trip_model:classify", "--json")
    assert (ran.status, ran.json()["notify"], ran.json()["impact"]) == (1, True, None)
    assert note in " ".join(ran.json()["notes"])


@pytest.mark.parametrize(
    ("model", "error"),
    [
        ("model.pkl", "no file is unpickled"),
        ("absent", "names no model"),
        ("models:/", "names no model"),
        (".", "the file MLmodel"),
        ("absent_module:predict", "no module absent_module"),
        ("trip_model.py:classify", "write scoring:predict"),
    ],
)
def test_a_plainly_wrong_model_is_refused_before_the_check(rks, model, error):
    Path("model.pkl").touch()
    Path("trip_model.py").touch()
    ran = rks("compare", "train.csv", "same.csv", "--model", model)
    assert (ran.status, ran.out) == (2, "")
    assert error in ran.err


def test_labels_give_a_batch_its_realised_performance(scored):
    scored("check", "same.csv", "--batch-id", "mon")
    [before] = scored("performance", "--json").json()
    assert (before["metric"], before["value"], before["n_labelled"]) == ("accuracy", None, 0)

    assert scored("labels", "outcomes.csv", "--on", "plan").status == 2
    with open("outcomes.csv", "a") as file:
        file.write("-1,1\n")
    added = scored("labels", "outcomes.csv", "--on", "id")
    assert added.out == "300 labels matched rows of 1 batch.\n"
    assert "match no stored row" in added.err
    assert scored("labels", "outcomes.csv", "--on", "id", "--json").json()["n_unknown"] == 1

    truth = pd.read_csv("outcomes.csv")["late"][:300]
    accuracy = accuracy_score(truth, pd.read_csv("same.csv")["prediction"])
    [after] = scored("performance", "--json").json()
    assert (after["value"], after["estimated"]) == (accuracy, before["estimated"])
    assert f"{accuracy:.3f}  {after['low']:.3f} to {after['high']:.3f}" in scored("performance").out


def test_performance_without_predictions_says_what_it_needs(monitored):
    monitored("check", "same.csv")
    assert "column named prediction" in monitored("performance").out
