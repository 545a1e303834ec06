import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rks_monitor import Monitor
from rks_monitor.checks.overview import overview
from rks_monitor.store import open_store
from rks_monitor.store.files import Files

HOUR, DAY = timedelta(hours=1), timedelta(days=1)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A real report of a clean batch, and its line in the index."""
    folder = tmp_path_factory.mktemp("model")
    rows = pd.DataFrame({"x": np.arange(40.0) % 7})
    monitor = Monitor("model", store=folder, n_permutations=199)
    monitor.set_reference(rows)
    report = monitor.check(rows).to_dict()
    return report, open_store(folder, "model").entries()[0].summary


@pytest.fixture
def stored(model, tmp_path):
    """Store copies of it, as a pipeline would have that checks each batch after `delay`."""
    report, summary = model

    def stored(times, delay=None, suffix="", **settings):
        store = open_store(tmp_path, "shop")
        for at in pd.to_datetime(list(times), utc=True):
            checked = datetime(2030, 1, 1, tzinfo=UTC) if delay is None else at + delay
            own = {
                **dict.fromkeys(["batch_id", "report_id"], at.isoformat() + suffix),
                "at": at.isoformat(),
                "checked_at": checked.isoformat(),
                "settings": settings,
            }
            store.add_report({**report, **own}, summary=summary)
        return lambda now: overview(tmp_path, datetime.fromisoformat(now + "Z"))[0]

    return stored


def test_monitors_come_worst_first_and_a_damaged_one_hides_no_other(rks):
    def monitor(name, *batches):
        made = Monitor(name, store="all", n_permutations=199)
        made.set_reference("train.csv")
        for table, hours_ago in batches:
            made.check(table, batch_id=f"-{hours_ago}h", at=datetime.now(UTC) - hours_ago * HOUR)

    monitor("a fine one", ("moved.csv", 49), ("same.csv", 25), ("same.csv", 1))
    monitor("fresh")
    monitor("late", ("same.csv", 144), ("same.csv", 120), ("same.csv", 96))
    monitor("[bold]温度\x1b", ("moved.csv", 25), ("moved.csv", 1))
    shutil.copytree("all/late", "all/worn")
    Path("all/worn/log/000000000002.json").write_text("{}")

    ran = rks("overview", "--store", "all", "--json", "--html", "all.html")
    worn, faulty, late, fresh, fine = found = ran.json()
    assert ran.status == 0
    assert [one["status"] for one in found] == ["damaged", "incident", "overdue", "unused", "ok"]
    assert (worn["name"], fresh["name"], fine["name"]) == ("worn", "fresh", "a fine one")
    assert "000000000002.json" in worn["problem"]
    assert "Warning: Cannot read 'worn'." in ran.err
    [incident] = faulty["incidents"]
    assert (incident["column"], incident["since"], incident["n_batches"]) == ("price", "-25h", 2)
    assert faulty["last_batch"]["batch_id"] == "-1h"
    assert late["overdue_seconds"] == pytest.approx(72 * 3600, abs=3600)
    assert [batch["alarm"] for batch in fine["history"]] == [True, False, False]
    assert "3 monitors need attention" in Path("all.html").read_text(encoding="utf-8")

    lines = rks("overview", "--store", "all").out.splitlines()
    assert lines[2].startswith(r"[bold]温度\x1b  INCIDENT")
    assert lines[2].endswith("2 of 2  price since -25h")
    assert "3 days overdue" in lines[3]
    assert "due in 23 hours" in lines[5]


def test_the_store_comes_from_the_file_or_is_asked_for(monitored):
    assert [one["name"] for one in monitored("overview", "--json").json()] == ["train"]
    Path("monitor.yaml").unlink()
    Path("empty").mkdir()
    assert "--store" in monitored("overview").err
    assert monitored("overview", "--store", "absent").status == 2
    assert "no monitors" in monitored("overview", "--store", "empty", "--html", "none.html").out


def test_a_store_of_the_first_release_is_shown(rks):
    shutil.copytree(Path(__file__).parents[1] / "store" / "format-1", "old")
    [shop] = rks("overview", "--store", "old", "--json", "--html", "old.html").json()
    history = Monitor("shop", store="old").history()
    assert [batch["alarm"] for batch in shop["history"]] == list(history["alarm"])
    assert datetime.fromisoformat(shop["due"]) == history["at"].iloc[-1] + 2 * DAY


def test_only_the_latest_few_reports_are_opened(stored, monkeypatch):
    standing = stored(pd.date_range("2024-01-01", periods=70), period="1D")
    opened, read = [], Files.read
    monkeypatch.setattr(Files, "read", lambda files, name: opened.append(name) or read(files, name))
    assert len(standing("2024-03-11T00:00")["history"]) == 30
    assert sum(name.startswith("reports/") for name in opened) == 4
    assert len(opened) < 25


def test_a_batch_is_due_as_long_after_its_period_as_usual(stored):
    standing = stored(pd.date_range("2024-01-01", "2024-01-05"), 3 * DAY + 6 * HOUR, period="1D")
    assert standing("2024-01-09T17:00")["due"] == "2024-01-09T06:00:00+00:00"
    assert standing("2024-01-09T17:00")["status"] == "ok"
    assert standing("2024-01-10T06:00")["overdue_seconds"] == 24 * 3600


@pytest.mark.parametrize(
    ("times", "settings", "due"),
    [
        (["2024-03-28", "2024-03-29"], {"period": "1D"}, "2024-03-31T00:00"),
        (["2024-03-29T23:00"], {"period": "1D", "timezone": "Europe/Berlin"}, "2024-03-31T22:00"),
        (["2023-11-01", "2023-12-01", "2024-01-01"], {"period": "1M"}, "2024-03-01T00:00"),
        (["2024-01-01", "2024-01-08", "2024-01-15"], {"period": "1D"}, "2024-01-22T00:00"),
        (["2024-01-01T09:00", "2024-01-01T09:20", "2024-01-01T09:40"], {}, "2024-01-01T10:00"),
        (["2024-01-01", "2024-01-02"], {}, None),
    ],
    ids=["days", "clocks change", "months", "a week of days", "no period", "too few"],
)
def test_a_backfill_does_not_put_off_the_next_batch(stored, times, settings, due):
    assert stored(times, **settings)("2024-06-01T00:00")["due"] == (due and f"{due}:00+00:00")


@pytest.mark.parametrize("settings", [{"period": "1D"}, {}])
def test_no_batch_is_due_on_days_that_never_have_one(stored, settings):
    standing = stored(pd.bdate_range("2024-01-01", "2024-01-19"), 18 * HOUR, **settings)
    assert standing("2024-01-22T12:00")["due"] == "2024-01-22T18:00:00+00:00"
    assert standing("2024-01-23T12:00")["status"] == "overdue"


def test_no_batch_is_due_in_hours_that_never_have_one(stored):
    hours = pd.date_range("2024-01-01", "2024-01-04", freq="h")
    standing = stored(hours[(hours.hour >= 9) & (hours.hour < 17)], HOUR, period="1h")
    assert standing("2024-01-04T08:00")["due"] == "2024-01-04T10:00:00+00:00"


def test_a_young_monitor_knows_the_weekends_from_its_reference(tmp_path):
    days = pd.bdate_range("2024-01-01", "2024-01-19").repeat(30)
    rows = pd.DataFrame({"day": days, "x": np.random.default_rng(0).normal(size=len(days))})
    monitor = Monitor("shop", store=tmp_path, time_column="day", period="1D", n_permutations=199)
    monitor.set_reference(rows[:-30])
    monitor.check(rows[-30:])
    [standing] = overview(tmp_path, datetime(2024, 1, 22, 18, tzinfo=UTC))
    assert standing["due"] == "2024-01-23T00:00:00+00:00"


def test_two_reports_of_each_run_are_not_taken_for_a_backfill(stored):
    days = pd.date_range("2024-01-01", periods=4)
    stored(days, DAY + 18 * HOUR, period="1D")
    standing = stored(days, DAY + 18 * HOUR, suffix=" again", period="1D")
    assert standing("2024-01-06T16:00")["status"] == "ok"
