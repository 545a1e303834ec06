"""A witness scores whatever a check took, and predictions match with names or without."""

import json

import numpy as np
import pandas as pd
import pytest

from rks_monitor import InputError, Monitor
from rks_monitor.comparison.witness_values import score_table

QUICK = {"n_permutations": 199, "degrees": (1,)}


def tables(seed, n=200, shift=0):
    """A table as people write it, and the same as plain values."""
    rng = np.random.default_rng(seed)
    plain = pd.DataFrame(
        {
            "weight": rng.integers(50, 90, n) + shift,
            "price": rng.integers(100, 99_999, n) / 4,
            "rate": rng.integers(1, 99, n) / 100,
            "due": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 99, n), "D"),
            "depot": rng.choice([7, 42], n),
            "gift": rng.random(n) < 0.5,
        }
    )
    written = plain.assign(
        weight=plain["weight"].map("{} kg".format),
        price=plain["price"].map("${:,.2f}".format),
        rate=plain["rate"].map("{:.0%}".format),
        due=plain["due"].dt.strftime("%d %b %Y"),
        depot=plain["depot"].map("{:03}".format),
        gift=plain["gift"].map({True: "t", False: "f"}),
    )
    return written, plain


@pytest.fixture(scope="module")
def report():
    reference = tables(0)[0]
    monitor = Monitor("m", columns=list(reference), **QUICK)
    monitor.set_reference(reference)
    return monitor.check(tables(1, shift=15)[0])


def test_written_values_get_the_scores_that_the_check_gave_them(report, tmp_path):
    written, plain = tables(1, shift=15)
    written.to_csv(tmp_path / "batch.csv", index=False)
    top = report.details["top_rows"]
    for table in (written, plain, tmp_path / "batch.csv", written.set_index("due")):
        scores = report.witness.score(table)[[row["position"] for row in top]]
        assert scores == pytest.approx([row["score"] for row in top], rel=1e-3)
    assert report.witness.score(written.to_numpy()) == pytest.approx(report.witness.score(plain))


def test_a_report_that_does_not_record_the_spellings_scores_them_too(report):
    written = tables(1, shift=15)[0]
    saved = json.loads(json.dumps(report.details["encoder"]))
    del saved["schema"]
    assert score_table(report.witness, saved, written) == pytest.approx(
        report.witness.score(written)
    )


def test_a_table_that_lacks_a_column_is_still_refused(report):
    with pytest.raises(InputError, match="'weight' is in the reference but missing"):
        report.witness.score(tables(1)[0].drop(columns="weight"))


def test_the_witness_of_a_period_scores_written_values():
    days = [tables(day, 40)[0].assign(t=pd.Timestamp(2024, 1, 1 + day)) for day in range(20)]
    monitor = Monitor("m", time_column="t", period="1D", **QUICK)
    monitor.set_reference(pd.concat(days))
    written, plain = tables(99, 40, shift=40)
    witness = monitor.check(written.assign(t=pd.Timestamp(2024, 1, 21))).witness
    assert witness.score(written).mean() > witness.score(days[0]).mean()
    assert witness.score(written) == pytest.approx(
        witness.score(written.assign(rate=plain["rate"]))
    )


def test_after_a_check_with_predictions_a_table_is_scored_with_them_or_without(caplog):
    rng = np.random.default_rng(0)
    reference, batch = rng.normal(size=(2, 200, 2))
    batch[:50, 0] += 4
    scores = rng.random((2, 200))
    monitor = Monitor("m", **QUICK)
    monitor.set_reference(reference, predictions=scores[0])
    report = monitor.check(batch, predictions=scores[1])
    top = report.details["top_rows"][0]
    whole = pd.DataFrame(batch).assign(prediction=scores[1])
    assert report.witness.score(whole)[top["position"]] == pytest.approx(top["score"], rel=1e-3)
    assert not caplog.text
    assert (np.argsort(-report.witness.score(batch))[:30] < 50).all()
    assert "The table has no 'prediction'" in caplog.text


@pytest.mark.parametrize("classes", [["dog", "cat", "eel"], [1, 2, 3]])
@pytest.mark.parametrize("named_first", [True, False])
def test_probabilities_with_class_names_match_an_array_by_position(classes, named_first):
    rng = np.random.default_rng(0)
    rows, chances = rng.normal(size=(200, 2)), rng.dirichlet([1, 3, 9], 200)
    named = pd.DataFrame(rows, columns=["a", "b"]), pd.DataFrame(chances, columns=classes)
    old, new = (named, (rows, chances)) if named_first else ((rows, chances), named)
    monitor = Monitor("m", **QUICK)
    monitor.set_reference(old[0], predictions=old[1])
    for table in (old[0], new[0]):
        report = monitor.check(table, predictions=new[1])
        assert (report.alarm, report.schema_changes, len(report.columns)) == (False, [], 5)
        assert "predictions, so they were matched by position" in " ".join(report.notes)


def test_other_class_names_are_a_change():
    rows, chances = np.random.default_rng(0).random((2, 60, 2))
    monitor = Monitor("m", **QUICK)
    monitor.set_reference(rows, predictions=pd.DataFrame(chances, columns=["cat", "dog"]))
    report = monitor.check(rows, predictions=pd.DataFrame(chances, columns=["cat", "eel"]))
    assert [change.column for change in report.schema_changes] == ["prediction_dog"]
