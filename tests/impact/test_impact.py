"""What a change does to a model, against what scoring the faulty batch really gives."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn import metrics

from rks_monitor import InputError, Monitor
from tests.impact.conftest import chance, classify, world

CLEAN = world(2_000, 1, first_id=10_000)
SOME = np.random.default_rng(2).random(len(CLEAN)) < 0.3
FAULTS = {
    "unit": lambda f: f.assign(distance=(f["distance"] * 1.6).round()),
    "zeros": lambda f: f.assign(distance=f["distance"].mask(SOME, 0)),
    "missing": lambda f: f.assign(distance=f["distance"].mask(SOME)),
    "stuck": lambda f: f.assign(distance=50),
    "shuffled": lambda f: f.assign(distance=np.random.default_rng(3).permutation(f["distance"])),
    "swapped": lambda f: f.assign(distance=f["speed"], speed=f["distance"]),
    "renamed": lambda f: f.assign(plan=f["plan"].replace("basic", "Basic")),
    "recoded": lambda f: f.assign(plan=f["plan"].mask(SOME, "basic")),
    "two": lambda f: f.assign(plan=f["plan"].str.upper(), distance=f["distance"] - 30),
}


def unlabelled(frame):
    return frame.drop(columns="late")


@pytest.mark.parametrize("fault", FAULTS)
def test_the_replay_gives_what_the_fault_really_does(make, fault):
    batch = FAULTS[fault](CLEAN)
    impact = make().check(unlabelled(batch), model=classify).impact
    assert impact.changed == pytest.approx((classify(batch) != classify(CLEAN)).mean(), abs=0.03)
    assert impact.if_broken == pytest.approx((classify(batch) == batch["late"]).mean(), abs=0.035)
    assert impact.metric == "accuracy"


def test_one_sentence_says_it_and_the_report_keeps_it(make):
    monitor = make()
    report = monitor.check(FAULTS["unit"](CLEAN), model=classify, batch_id="day")
    impact = report.impact
    assert impact.columns == {"distance": impact.changed}
    assert impact.summary.startswith(
        f"The fault in 'distance' changes {impact.changed:.0%} of predictions; "
        f"accuracy {impact.reference:.2f} would fall to {impact.if_broken:.2f}"
    )
    assert impact.summary in str(report)
    assert monitor.report("day").impact == impact
    assert "late" not in [column.name for column in report.columns]


@pytest.mark.parametrize(
    ("model", "metric", "score"),
    [
        (classify, None, metrics.accuracy_score),
        (classify, "f1", metrics.f1_score),
        (chance, None, metrics.roc_auc_score),
        (lambda f: np.c_[1 - chance(f), chance(f)], "log_loss", metrics.log_loss),
    ],
)
def test_a_real_change_is_estimated_by_if_real(make, model, metric, score):
    larger = world(8_000, 4)
    batch = larger[larger["distance"].between(80, 125)]
    impact = make(metric=metric).check(unlabelled(batch), model=model).impact
    actual = score(batch["late"], model(batch))
    assert impact.if_real == pytest.approx(actual, abs=0.035)
    assert abs(impact.reference - actual) > abs(impact.if_real - actual)


def test_a_regression_is_scored_by_its_absolute_error(make):
    def model(frame):
        return frame["distance"] / 2

    batch = FAULTS["unit"](CLEAN)
    impact = make(label="duration").check(batch.drop(columns="duration"), model=model).impact
    assert impact.metric == "mae"
    assert impact.reference == pytest.approx(12 * np.sqrt(2 / np.pi), rel=0.06)
    assert impact.if_broken == pytest.approx(
        (model(batch) - batch["duration"]).abs().mean(), rel=0.06
    )
    assert impact.if_real == pytest.approx(impact.reference, rel=0.2)


def test_changed_needs_no_labels_and_is_given_by_column(make):
    batch = unlabelled(FAULTS["unit"](CLEAN)).assign(colour=9.0)
    impact = make(unlabelled(world(2_000, 0)), label=None).check(batch, model=chance).impact
    assert list(impact.columns) == ["distance", "colour"]
    assert impact.columns["colour"] == 0 < impact.changed
    assert (impact.metric, impact.reference, impact.if_broken, impact.if_real) == (None,) * 4


def test_a_quiet_batch_calls_no_model_and_an_alarm_a_bounded_number_of_rows():
    def table(n, shift=0):
        return np.random.default_rng(n).normal(shift, size=(n, 14)).astype(np.float32)

    def model(rows):
        sizes.append(len(rows))
        assert rows.dtype == np.float32
        return rows[:, 0] + rows[:, 1]

    sizes, monitor = [], Monitor("wide", n_permutations=199, degrees=1, max_rows=6_000)
    monitor.set_reference(table(7_000))
    assert monitor.check(table(300), model=model).impact is None
    assert sizes == []
    impact = monitor.check(table(30_000, shift=1), model=model).impact
    assert impact.changed > 0.9
    assert (len(sizes), sum(sizes)) == (12, 20_000)


@pytest.mark.parametrize("fault", ["moved", "missing", "dropped", "text"])
def test_min_impact_spares_the_pager_and_keeps_the_gate_shut(make, fault):
    batch = {
        "moved": CLEAN.assign(colour=CLEAN["colour"] + 3),
        "missing": CLEAN.assign(colour=CLEAN["colour"].mask(SOME)),
        "dropped": CLEAN.drop(columns="colour"),
        "text": CLEAN.assign(colour="red"),
    }[fault]
    monitor = make(min_impact=0.01)
    report = monitor.check(batch, model=chance)
    assert (report.alarm, report.notify, report.impact.changed) == (True, False, 0)
    assert "min_impact" in report.reason
    assert monitor.check(batch.head(1_500)).notify  # with no model, nothing shows it harmless


def test_a_spared_incident_notifies_once_it_harms_and_a_harmless_one_beside_it_does_not(make):
    monitor = make(min_impact=0.05, notify_on="incident", n_permutations=199)
    stray = CLEAN["distance"].mask(np.arange(len(CLEAN)) % 40 == 0, -999)
    harmful = FAULTS["unit"](CLEAN)
    batches = [CLEAN.assign(distance=stray), harmful, harmful.assign(colour=9.0)]
    reports = [monitor.check(batch, model=chance) for batch in batches]
    assert [(r.alarm, r.notify) for r in reports] == [(True, False), (True, True), (True, False)]


def test_a_fault_that_is_in_no_input_always_notifies(make):
    monitor = make(min_impact=0.5, predictions=classify)
    flipped = monitor.check(CLEAN, predictions=np.ones(len(CLEAN), int), model=chance)
    assert (flipped.top_column, flipped.notify) == ("prediction", True)
    assert monitor.check(CLEAN.head(0), model=chance).notify


@pytest.mark.parametrize(
    "model",
    [
        lambda f: 1 / 0,
        lambda f: classify(f)[:-1],
        lambda f: None,
        lambda f: 0.5,
        lambda f: f[["distance", "duration"]],
        lambda f: np.full(len(f), np.nan),
        lambda f: classify(f) if f["colour"].mean() < 1 else np.c_[chance(f), 1 - chance(f)],
    ],
)
def test_a_broken_model_leaves_the_verdict_and_the_notice(make, model):
    report = make(min_impact=0.5).check(CLEAN.head(300).assign(colour=9.0), model=model)
    assert (report.alarm, report.notify, report.impact) == (True, True, None)
    assert any("impact on the model is unknown" in note for note in report.notes)


def test_the_model_gets_the_batchs_kind_of_table_and_cannot_alter_the_reference(make):
    order = pd.CategoricalDtype(["pro", "unused", "plus", "basic"])

    def of_frame(frame):
        assert list(frame["plan"].cat.categories) == list(order.categories)
        assert "late" not in frame
        predictions = classify(frame)
        frame["distance"] = 0
        return predictions

    def of_polars(frame):
        assert isinstance(frame, pl.DataFrame)
        return pl.Series(classify(frame.to_pandas()))

    monitor, batch = make(), FAULTS["unit"](CLEAN).head(500)
    first = monitor.check(batch.astype({"plan": order}), model=of_frame, batch_id=1).impact
    assert first.changed > 0.2
    assert monitor.check(pl.from_pandas(batch), model=of_polars, batch_id=2).impact == first


def test_a_retry_with_a_corrected_model_gets_its_impact_and_pages_no_one_again(make):
    monitor, faulty = make(notify_on="incident"), FAULTS["unit"](CLEAN.head(400))

    def check(model):
        return monitor.check(faulty, batch_id="day", model=model)

    failed = check(lambda frame: frame["no such column"])
    assert (failed.notify, failed.impact) == (True, None)
    assert check(lambda frame: 1 / 0) == failed
    corrected = check(classify)
    truth = (classify(faulty) != classify(CLEAN.head(400))).mean()
    assert corrected.impact.changed == pytest.approx(truth, abs=0.06)
    assert (corrected.revision, corrected.alarm, corrected.notify) == (1, True, False)
    assert check(lambda frame: pytest.fail("called again")) == corrected == monitor.report("day")


def test_bad_settings_are_named(make):
    with pytest.raises(InputError, match="metric"):
        make(metric="goodness")
    with pytest.raises(InputError, match=r"model\.predict"):
        make().check(CLEAN, model="model.pkl")
    report = make(metric="mae").check(CLEAN.head(300).assign(colour=9), model=lambda f: f["plan"])
    assert "Choose from: accuracy" in " ".join(report.notes)


def test_with_periods_an_outage_is_replayed_without_the_days_own_movement(make):
    rng = np.random.default_rng(5)
    days = [
        day.assign(when=when, distance=day["distance"] + rng.normal(0, 25))
        for seed, when in enumerate(pd.date_range("2024-01-01", periods=30))
        for day in [world(300, seed).drop(columns="id")]
    ]
    monitor = make(pd.concat(days), time_column="when", period="1D", columns=["distance", "plan"])
    today = CLEAN.head(300).assign(when=pd.Timestamp("2024-01-31"))
    today["distance"] = (today["distance"] + 25.3).mask(SOME[:300])
    report = monitor.check(today, model=lambda frame: (frame["distance"] > 150).astype(int))
    assert report.impact.changed == pytest.approx(
        0.3 * (pd.concat(days)["distance"] > 150).mean(), abs=0.02
    )


@pytest.mark.parametrize("shifts", [{"r0": 60}, {"r0": 60, "r1": -60}])
def test_a_fault_in_a_segment_is_replayed_there_and_never_spared(make, shifts):
    def with_regions(frame):
        return frame.assign(region=[f"r{row % 10}" for row in range(len(frame))])

    def model(frame):
        return 0.25 + classify(frame) / 2  # as probabilities, since classes are never spared

    monitor = make(with_regions(world(2_000, 0)), segments="region", min_impact=0.5)
    clean = with_regions(CLEAN)
    batch = clean.assign(distance=clean["distance"] + clean["region"].map(shifts).fillna(0))
    report = monitor.check(batch, model=model)
    assert "within" in report.reason
    actual = (classify(batch) != classify(clean)).mean()
    assert report.impact.changed == pytest.approx(actual, abs=0.015)
    assert report.notify


def test_the_model_gets_the_references_columns_whatever_else_the_batch_has(make):
    def strict(frame):
        assert list(frame) == list(unlabelled(CLEAN))
        return classify(frame)

    batch = FAULTS["unit"](CLEAN).assign(note=1).rename(columns={"plan": "Plan"})
    assert make().check(batch[batch.columns[::-1]], model=strict).impact.if_real is not None


def test_a_harmless_change_in_one_column_does_not_hide_a_broken_relation_of_others(make):
    batch = FAULTS["shuffled"](CLEAN).assign(colour=CLEAN["colour"] + 1)
    report = make(min_impact=0.01).check(batch, model=lambda rows: 0.25 + classify(rows) / 2)
    actual = (classify(batch) != classify(CLEAN)).mean()
    assert report.impact.changed == pytest.approx(actual, abs=0.04)
    assert list(report.impact.columns) == ["distance", "colour"]
    assert report.notify
