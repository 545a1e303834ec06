"""Late labels, and the performance that they give."""

import multiprocessing
import os

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from rks_monitor import InputError, Monitor
from tests.impact.conftest import chance, classify, world

DAYS = [world(300, seed, first_id=10_000 * seed) for seed in (1, 2, 3)]
LABELS = pd.concat(DAYS, ignore_index=True)[["id", "late"]]


def checked(make, model=classify, **settings):
    monitor = make(predictions=model, n_permutations=19, **settings)
    for number, day in enumerate(DAYS):
        rows = day.drop(columns=monitor.settings.label)
        monitor.check(rows, predictions=model(day), batch_id=number)
    return monitor


def accuracies(labels=LABELS):
    right = labels["late"].to_numpy() == np.concatenate([classify(day) for day in DAYS])
    return right.reshape(3, -1).mean(axis=1)


@pytest.mark.parametrize(
    ("model", "settings", "score"),
    [
        (classify, {}, metrics.accuracy_score),
        (classify, {"metric": "recall"}, metrics.recall_score),
        (chance, {}, metrics.roc_auc_score),
        (chance, {"metric": "accuracy"}, lambda y, p: metrics.accuracy_score(y, p > 0.5)),
        (lambda f: f["distance"] / 2, {"label": "duration"}, metrics.mean_absolute_error),
        (
            lambda f: f["plan"].where(f["colour"] < 1, "pro"),
            {"label": "plan"},
            metrics.accuracy_score,
        ),
    ],
)
def test_with_every_row_labelled_the_value_is_scikit_learns(make, model, settings, score):
    monitor, label = checked(make, model, **settings), settings.get("label", "late")
    before = monitor.performance()
    assert before["value"].isna().all()
    monitor.add_labels(pd.concat(DAYS)[["id", label]], on="id")
    after = monitor.performance()
    assert list(after) == [
        "batch_id",
        "at",
        "metric",
        "estimated",
        "value",
        "low",
        "high",
        "n_labelled",
    ]
    assert list(after["value"]) == pytest.approx([score(day[label], model(day)) for day in DAYS])
    assert list(after["n_labelled"]) == [300] * 3
    assert ((after["low"] < after["value"]) & (after["value"] < after["high"])).all()
    assert list(after["estimated"]) == list(before["estimated"])
    assert list(after["estimated"]) == pytest.approx(list(after["value"]), rel=0.12)


def test_probabilities_of_several_classes_follow_their_order(make):
    def model(frame):
        scores = np.exp(np.c_[frame["plan"] == "basic", frame["plan"] == "plus", frame["colour"]])
        return scores / scores.sum(axis=1, keepdims=True)

    monitor = checked(make, model, label="plan")
    monitor.add_labels(DAYS[0], on="id")
    expected = metrics.roc_auc_score(DAYS[0]["plan"], model(DAYS[0]), multi_class="ovr")
    assert monitor.performance()["value"][0] == pytest.approx(expected)


def test_labels_come_in_any_order_in_parts_in_any_form_and_with_corrections(make, tmp_path):
    monitor, shuffled = checked(make), LABELS.sample(frac=1, random_state=0)
    wrong = shuffled[:400].assign(late=1 - shuffled["late"])
    monitor.add_labels(wrong.astype({"id": float, "late": bool}), on="id")
    assert monitor.performance()["n_labelled"].sum() == 400
    shuffled.astype({"late": bool})[300:].to_csv(tmp_path / "labels.csv", index=False)
    monitor.add_labels(tmp_path / "labels.csv", on="id")
    monitor.add_labels(shuffled[:300].astype(str), on="id")
    assert list(monitor.performance()["value"]) == pytest.approx(accuracies())


def test_the_same_labels_twice_write_nothing(make, tmp_path):
    monitor = checked(make, store=tmp_path)
    monitor.add_labels(LABELS, on="id")
    files, performance = sorted(tmp_path.rglob("*")), monitor.performance()
    assert monitor.add_labels(LABELS[::-1], on="id").n_matched == 900
    assert sorted(tmp_path.rglob("*")) == files
    reopened = Monitor("trips", store=tmp_path, **monitor.settings.to_dict())
    pd.testing.assert_frame_equal(reopened.performance(), performance)


def test_unknown_repeated_and_empty_keys_are_counted(make, caplog):
    odd = pd.DataFrame({"id": [5, 6, None, 10_001, 10_000], "late": [1, 0, 1, None, 1]})
    added = checked(make).add_labels(pd.concat([odd, LABELS[:300]]), on="id")
    counts = added.n_matched, added.n_unknown, added.n_repeated, added.n_missing
    assert (counts, added.batches) == ((300, 2, 1, 2), ["0"])
    assert "2 label(s) match no stored row" in caplog.text


@pytest.mark.parametrize(
    ("table", "on", "words"),
    [
        (LABELS.assign(id=-1), "id", "None of the 900 rows"),
        (LABELS.assign(id=None), "id", "None of the 900 rows"),
        (LABELS[["late"]], "id", "no column 'id'"),
        (LABELS[["id"]], "id", "no column 'late'"),
        (LABELS.rename(columns={"id": "key"}), "key", "No checked batch has 'key'"),
    ],
)
def test_a_table_with_no_usable_key_is_refused_and_stores_nothing(make, tmp_path, table, on, words):
    monitor = checked(make, store=tmp_path)
    files = sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=words):
        monitor.add_labels(table, on=on)
    assert sorted(tmp_path.rglob("*")) == files


def test_a_key_that_every_batch_uses_is_reported_and_can_take_a_second_column(make):
    monitor = make(predictions=classify, n_permutations=19, exclude=["id", "day"])
    days = [day.assign(id=range(300), day=f"2024-01-0{n}") for n, day in enumerate(DAYS, 1)]
    for day in days:
        monitor.check(day.drop(columns="late"), predictions=classify(day))
    assert monitor.add_labels(days[0], on="id").n_shared == 300
    both = pd.concat(days).astype({"day": "datetime64[us]"})
    assert monitor.add_labels(both, on=["id", "day"]).n_shared == 0
    assert list(monitor.performance()["value"]) == pytest.approx(accuracies())


def test_a_large_batch_says_how_many_rows_were_labelled(make):
    monitor = checked(make, max_rows=100)
    assert monitor.add_labels(LABELS, on="id").n_unknown == 600
    assert list(monitor.performance()["n_labelled"]) == [100] * 3


def test_labels_outlive_a_correction_of_their_batch_and_go_with_its_prune(make, tmp_path):
    monitor = checked(make, store=tmp_path)
    monitor.add_labels(LABELS, on="id")
    monitor.check(DAYS[0].drop(columns="late"), predictions=DAYS[0]["late"], batch_id=0)
    assert monitor.performance()["value"][0] == 1
    for number in range(3, 40):  # past an index, and past what the rules look back on
        monitor.check(DAYS[0].head(0), batch_id=number) if number < 30 else monitor.check(
            world(50, number), predictions=np.arange(50) % 2, batch_id=number
        )
    reopened = Monitor("trips", store=tmp_path, **monitor.settings.to_dict())
    assert reopened.performance()["n_labelled"][1] == 300
    reopened.prune(before="2100-01-01")
    assert not list(tmp_path.glob("trips/labels/*"))
    assert reopened.verify().ok


def test_a_batch_that_has_its_labels_is_scored_at_once(make):
    monitor = make(predictions=classify, n_permutations=19)
    monitor.check(DAYS[0], predictions=classify(DAYS[0]))
    assert monitor.performance()["value"][0] == pytest.approx(accuracies()[0])


def _add(store, settings, labels, dies_at=None):
    """Ends as a killed process does, at one of its writes."""
    monitor, written = Monitor("trips", store=store, **settings), []
    files = type(monitor._store.files)
    create = files.create

    def dying(self, name, data):
        written.append(name)
        if len(written) == dies_at:
            os._exit(9)
        return create(self, name, data)

    files.create = dying
    monitor.add_labels(labels, on="id")


def run(*jobs):
    workers = [multiprocessing.get_context("fork").Process(target=_add, args=job) for job in jobs]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(120)
    return [worker.exitcode for worker in workers]


def test_writers_that_race_or_are_killed_lose_nothing(make, tmp_path):
    monitor = checked(make, store=tmp_path)
    shared = tmp_path, monitor.settings.to_dict()
    assert run(*((*shared, LABELS[part::5]) for part in range(4))) == [0] * 4
    for write in range(1, 6):
        assert run((*shared, LABELS[4::5], write)) == [9]
        assert list(monitor.performance()["n_labelled"]) == [240] * 3
    assert run((*shared, LABELS[4::5])) == [0]
    assert list(monitor.performance()["value"]) == pytest.approx(accuracies())
    assert monitor.verify().ok


def test_labels_in_another_coding_are_refused_and_not_scored_as_wrong(make):
    monitor = checked(make)
    with pytest.raises(InputError, match="'no', 'yes', but the reference's classes are '0', '1'"):
        monitor.add_labels(LABELS.assign(late=LABELS["late"].map({0: "no", 1: "yes"})), on="id")
    assert monitor.performance()["n_labelled"].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("zone", "layout"),
    [(None, "%Y-%m-%dT%H:%M:%S"), (None, "%Y-%m-%d %H:%M"), ("Asia/Tokyo", "%Y-%m-%dT%H:%M:%SZ")],
)
def test_a_key_of_times_matches_however_the_labels_write_it(make, tmp_path, zone, layout):
    monitor, day = make(predictions=classify, n_permutations=19), DAYS[0]
    times = pd.date_range("2024-01-01", periods=len(day), freq="h", tz="UTC")
    rows = day.drop(columns="late").assign(at=times.tz_convert(zone))
    monitor.check(rows, predictions=classify(day))
    day[["late"]].assign(at=times.strftime(layout)).to_csv(tmp_path / "l.csv", index=False)
    assert monitor.add_labels(tmp_path / "l.csv", on="at").n_matched == len(day)
    assert monitor.performance()["value"][0] == accuracies()[0]


def test_rows_without_a_prediction_do_not_count_as_labelled(make):
    monitor, day = make(predictions=classify, n_permutations=19), DAYS[0]
    monitor.check(day, predictions=np.where(day.index < 50, classify(day), np.nan))
    assert monitor.performance()["n_labelled"].tolist() == [50]


def test_keys_of_times_match_where_batches_have_different_zones(make):
    monitor = make(predictions=classify, n_permutations=19)
    for year, (day, zone) in enumerate(zip(DAYS, ["UTC", "Europe/Berlin"], strict=False), 2020):
        rows = day.assign(at=pd.date_range(str(year), periods=len(day), freq="h", tz=zone))
        monitor.check(rows.drop(columns="late"), predictions=classify(day))
    assert monitor.add_labels(rows[["at", "late"]], on="at").n_matched == len(rows)


def test_the_interval_of_an_accuracy_is_wilsons(make):
    monitor, rows = make(predictions=classify, metric="accuracy"), world(100, 7, first_id=5_000)
    guesses = np.where(np.arange(100) < 90, rows["late"], 1 - rows["late"])
    monitor.check(rows, predictions=guesses)
    [row] = monitor.performance().to_dict("records")
    assert (row["low"], row["high"]) == pytest.approx((0.8256, 0.9448), abs=1e-4)
