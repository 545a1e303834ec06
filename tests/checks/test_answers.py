"""An alert can be answered without changing the normal, and a corrected one stays on record."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pytest
import yaml

from rks_monitor import InputError, Monitor
from rks_monitor.cli import main
from tests.checks.test_incidents import KINDS, moved, series, statuses
from tests.checks.test_state import SETTINGS, listed, started, times


def day_of(day):
    return f"{day['when'].iloc[0]:%Y-%m-%d}"


def promotion(day):
    return pd.concat([moved(day), moved(times(day, 3))])


@pytest.mark.parametrize("kind", KINDS)
def test_an_expected_promotion_is_quiet_and_teaches_nothing(kind):
    monitor, later = series(kind, 6)
    monitor.expect(since=day_of(later[0]), until=day_of(later[2]), reason="sale")
    for day in later[:2]:
        report = monitor.check(promotion(day))
        assert (report.alarm, report.reason) == (
            False,
            "The batch is unusual, as was expected (sale).",
        )
    report = monitor.check(promotion(later[2]).drop(columns="a"))
    assert [one.column for one in report.incidents] == ["a"]
    assert not any(monitor.check(day).alarm for day in later[3:5])
    assert monitor.check(promotion(later[5])).notify
    assert monitor.history()["answer"].tolist() == ["expected"] * 3 + [None] * 3


def test_a_dismissed_fault_that_grows_tenfold_is_one_incident():
    def emptied(day, share):
        return day.assign(c=day["c"].mask(np.arange(len(day)) < share * len(day)))

    monitor, later = started(4)
    assert monitor.check(emptied(later[0], 0.09), batch_id="0").alarm
    monitor.dismiss("0")
    assert not any(monitor.check(emptied(day, 0.09)).alarm for day in later[1:3])
    report = monitor.check(emptied(later[3], 0.9), batch_id="3")
    assert statuses(report) == [("c", "new", "3")]


def test_expecting_some_columns_leaves_the_others_watched():
    monitor, (day,) = started(1)
    monitor.expect(since=date(2024, 1, 1), until=date(2024, 2, 10), columns="c")
    assert statuses(monitor.check(moved(times(day, 100)), batch_id="0")) == [("price", "new", "0")]


def test_expecting_the_past_changes_incidents_and_no_report_until_it_is_undone():
    monitor, (day,) = started(1)
    report = monitor.check(moved(day), batch_id="0")
    number = monitor.expect(since=day_of(day), until=day_of(day))
    assert (listed(monitor), monitor.check(moved(day), batch_id="0")) == ([], report)
    monitor.undo(number)
    assert listed(monitor) == [("c", "0", None)]
    assert monitor.answers()["undone_at"].notna().tolist() == [True]


@pytest.mark.parametrize("kind", KINDS)
def test_after_a_dismissal_like_days_and_ordinary_days_are_quiet(kind):
    monitor, later = series(kind, 6)
    assert monitor.check(moved(later[0], by=6), batch_id="0").alarm
    assert monitor.dismiss("0") == monitor.dismiss("0")
    assert listed(monitor) == [("c", "0", "0")]
    report = monitor.check(moved(later[1], by=6))
    assert (report.alarm, statuses(report)) == (False, [("c", "resolved", "0")])
    assert not monitor.check(later[2]).alarm
    assert not monitor.check(moved(later[3], by=6)).alarm
    assert monitor.check(moved(later[4], by=60)).notify
    assert monitor.check(moved(later[5], by=-6)).alarm


def test_dismissing_one_new_category_excuses_no_other():
    rng = np.random.default_rng(0)

    def day(number, new="", share=0.0):
        meals = rng.choice(list("abcd"), 200, p=rng.dirichlet([20] * 4)).astype(object)
        meals[: int(200 * share)] = new
        return pd.DataFrame(
            {"when": pd.Timestamp(number, unit="D"), "meal": meals, "x": rng.normal(size=200)}
        )

    monitor = Monitor("m", **SETTINGS)
    monitor.set_reference(pd.concat(map(day, range(40))))
    assert monitor.check(day(40, "x", 0.2), batch_id="0").alarm
    monitor.dismiss("0")
    assert monitor.check(day(41, "y", 0.2), batch_id="1").alarm
    assert not monitor.check(day(41, "x", 0.2), batch_id="1").alarm


def test_a_dismissed_row_count_is_ordinary_and_outlives_a_prune():
    monitor, later = started(14, rows=300, rolling=None)
    monitor.check(later[0].head(100), batch_id="0")
    monitor.dismiss("0")
    for day in later[1:12]:
        monitor.check(day)
    monitor.prune(before="2030-01-01")
    assert not monitor.check(later[12].head(110)).alarm
    assert monitor.check(later[13].head(10)).alarm


def test_wrong_answers_are_refused():
    monitor, (day,) = started(1)
    monitor.check(day, batch_id="0")
    for answer, words in [
        (lambda: monitor.dismiss("0"), "nothing to dismiss"),
        (lambda: monitor.expect(since="2024-02-02", until="2024-02-01"), "Swap them"),
        (lambda: monitor.expect(since="soon", until="2024-02-01"), "`since` cannot be"),
        (lambda: monitor.expect(since="2024", until="2025", columns="prize"), "'price'"),
        (lambda: monitor.undo(7), "no answer 7"),
    ]:
        with pytest.raises(InputError, match=words):
            answer()
    assert monitor.answers().empty


def test_a_corrected_incident_stays_on_record():
    monitor, later = started(3)
    told = [monitor.check(moved(later[n]), batch_id=str(n)) for n in (0, 1)]
    monitor.check(times(later[2], 100), batch_id="2")
    monitor.check(later[1], batch_id="1")
    assert not monitor.incidents(corrected=True)["corrected"].any()
    last = monitor.check(later[0], batch_id="0")
    assert listed(monitor) == [("price", "2", None)]
    gone, standing = monitor.incidents(corrected=True).to_dict("records")
    assert (gone["column"], gone["since"], gone["until"], gone["corrected"]) == (
        "c",
        "0",
        "1",
        True,
    )
    assert (gone["told_at"], gone["corrected_at"]) == (told[0].checked_at, last.checked_at)
    assert (standing["corrected"], standing["corrected_at"]) == (False, pd.NaT)


def test_the_commands_answer_list_and_undo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monitor, later = started(2, tmp_path)
    (tmp_path / "monitor.yaml").write_text(yaml.safe_dump({"name": "m", "store": ".", **SETTINGS}))
    for n, day in enumerate([moved(later[0]), times(later[1], 100), later[1]]):
        monitor.check(day, batch_id=str(min(n, 1)))

    def run(*words):
        assert main(words) == 0
        return capsys.readouterr().out

    assert "undo 1" in run("dismiss", "0", "--columns", "c")
    assert "undo 2" in run("expect", "--since", "2030-01-01", "--until", "2030-01-02")
    run("undo", "2")
    assert "expect (undone)" in run("answers")
    assert [row["columns"] for row in json.loads(run("answers", "--json"))] == [["c"], None]
    assert "dismissed" in run("history")
    assert "1 (corrected)" in run("incidents", "--corrected")
    assert Monitor.from_yaml("monitor.yaml").verify().ok
