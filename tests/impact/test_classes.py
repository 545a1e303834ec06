"""Classes are never taken for probabilities, and each probability goes with its own class."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score

from tests.impact.conftest import chance, classify, world

HARMLESS = world(300, 1).assign(colour=9.0)


@pytest.mark.parametrize(
    ("model", "notify"),
    [
        (classify, True),
        (lambda rows: classify(rows) * 1.0, True),
        (lambda rows: np.eye(2)[classify(rows)], True),
        (lambda rows: rows["distance"] // 5, True),  # these may be the codes of many classes
        (chance, False),
    ],
)
def test_classes_alone_never_hold_back_a_notification(make, model, notify):
    report = make(world(600, 0), min_impact=0.05).check(HARMLESS, model=model)
    assert (report.impact.changed, report.notify) == (0, notify)


def test_a_metric_shows_that_integers_are_quantities(make):
    monitor = make(world(600, 0), min_impact=0.05, label="duration", metric="mae")
    assert not monitor.check(HARMLESS, model=lambda rows: rows["distance"] // 2).notify


@pytest.mark.parametrize("metric", ["roc_auc", "log_loss"])
def test_classes_are_not_scored_as_probabilities(make, metric):
    report = make(world(600, 0), metric=metric).check(HARMLESS, model=classify)
    assert (report.impact, report.notify) == (None, True)
    assert "Give probabilities" in " ".join(report.notes)


def labelled(classes, seed, n=600):
    rows = world(n, seed, first_id=seed * 10_000)
    places = (rows["duration"].rank(method="first") - 1) * len(classes) // n
    return rows.assign(late=[classes[int(place)] for place in places])


def trained(reference):
    model = LogisticRegression(C=100, max_iter=1_000)
    model.fit(reference[["distance"]] / 100, reference["late"])
    return lambda rows, how="predict_proba": getattr(model, how)(rows[["distance"]] / 100)


@pytest.mark.parametrize(
    "classes",
    [
        ["6", "12"],
        [6, 12],
        ["-1", "-2", "3"],
        [str(number) for number in range(12)],
        ["false", "maybe", "true"],
        ["False", "Maybe", "True"],
    ],
)
def test_probabilities_are_in_the_order_that_the_model_sorted_its_classes_in(make, classes):
    reference, batch = labelled(classes, 0), labelled(classes, 1).assign(colour=9.0)
    model = trained(reference)
    monitor = make(reference, model, metric="accuracy")
    impact = monitor.check(batch, predictions=model(batch), model=model).impact
    for rows, found in ((reference, impact.reference), (batch, monitor.performance()["value"][0])):
        assert found == pytest.approx((model(rows, "predict") == rows["late"]).mean())


def test_the_positive_class_is_the_larger_number_in_either_order(make):
    reference = labelled(["6", "6", "12"], 0)
    model = trained(reference)
    impact = make(reference, metric="f1").check(HARMLESS, model=lambda f: model(f)[:, 1]).impact
    expected = f1_score(reference["late"], model(reference, "predict"), pos_label="12")
    assert impact.reference == pytest.approx(expected)


def test_a_large_batch_of_wrong_predictions_does_not_turn_the_order_round(make):
    reference, batch = labelled([6, 12], 0), labelled([6, 12], 1, n=2_000)
    model = trained(reference)
    monitor = make(reference, model, metric="accuracy")
    monitor.check(batch, predictions=1 - model(batch))
    wrong = (model(batch, "predict") != batch["late"]).mean()
    assert monitor.performance()["value"][0] == pytest.approx(wrong)
