import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from rks_monitor import Monitor
from rks_monitor.config import load_config
from rks_monitor.delivery.failures import RefusedError
from rks_monitor.settings import MonitorSettings

AWKWARD = ["<script>", "=1+1", "../x", "[bold]", "$x$", "温度🌡", "a: #b", "no", "1e3", "x\nseed: 1"]


def test_init_shows_the_types_and_what_it_left_out(rks):
    pd.read_csv("train.csv").assign(row_id=range(200)).to_csv("shop.csv", index=False)
    assert "'row_id'" in rks("init", "shop.csv").out
    monitored, left_out = Path("monitor.yaml").read_text().split("# Left out")
    assert re.search(r"price +numeric\n.*age +numeric\n.*city +categorical", monitored)
    assert "row_id" in left_out
    assert load_config("monitor.yaml").name == "shop"


def test_init_proposes_a_period_when_the_table_has_times(rks, days):
    rks("init", "days.csv")
    quiet = {"time_column": "day", "period": "1D", "rolling": 120, "notify_on": "incident"}
    assert load_config("monitor.yaml").settings == quiet


def test_init_asks_for_a_zone_only_if_the_times_are_in_utc(rks, days):
    assert "timezone" not in rks("init", "days.csv").out
    frame = pd.read_csv("days.csv")
    frame.assign(day=frame["day"] + "T09:00Z").to_csv("days.csv", index=False)
    assert "set timezone" in rks("init", "days.csv", "--force").out
    assert "timezone" not in rks("init", "days.csv", "--force", "--timezone", "UTC").out


def test_flags_overrule_what_init_proposes(rks, days):
    flags = ["--rolling", "28", "--notify-on", "alarm", "--timezone", "Asia/Tokyo"]
    rks("init", "days.csv", *flags)
    settings = load_config("monitor.yaml").settings
    assert [str(settings[name]) for name in ("rolling", "notify_on", "timezone")] == flags[1::2]


@pytest.mark.parametrize("flags", [[], ["--time-column", "day", "--period", "1D"]])
def test_init_excludes_a_column_that_repeats_the_date_but_not_its_namesake(rks, days, flags):
    frame = pd.read_csv("days.csv", parse_dates=["day"])
    births = np.random.default_rng(0).integers(1, 13, len(frame))
    frame.assign(mes=frame["day"].dt.month, month=births).to_csv("days.csv", index=False)
    rks("init", "days.csv", "--exclude", "age", *flags)
    assert load_config("monitor.yaml").settings["exclude"] == ["age", "mes"]


def test_each_commented_setting_works_once_uncommented(rks):
    rks("init", "train.csv")
    path = Path("monitor.yaml")
    names = "|".join([*MonitorSettings.model_fields, "sinks", "  mlflow"])
    path.write_text(re.sub(rf"(?m)^# ({names}):", r"\1:", path.read_text()))
    config = load_config(path)
    assert config.settings.keys() == MonitorSettings.model_fields.keys()
    assert MonitorSettings.parse(config.settings) == MonitorSettings(notify_on="incident")
    assert list(config.sinks) == ["mlflow"]


def test_init_keeps_an_existing_file_unless_forced(rks):
    Path("monitor.yaml").write_text("mine")
    assert rks("init", "train.csv").status == 2
    assert Path("monitor.yaml").read_text() == "mine"
    assert rks("init", "train.csv", "--force").status == 0


def test_awkward_names_stay_text_in_the_file_that_init_writes(rks):
    values = np.random.default_rng(0).normal(size=(50, len(AWKWARD)))
    pd.DataFrame(values, columns=AWKWARD).to_parquet("odd.parquet")
    flags = [word for name in AWKWARD for word in ("--mute", f'"{name}"')]
    assert rks("init", "odd.parquet", "--name", "no", *flags).status == 0
    assert load_config("monitor.yaml").settings["mute"] == AWKWARD
    written = yaml.safe_load(Path("monitor.yaml").read_bytes())
    assert written == {"name": "no", "store": "monitors", "mute": AWKWARD, "notify_on": "incident"}


@pytest.mark.parametrize("name", AWKWARD[:6])
def test_awkward_names_stay_text_in_reports_and_history(rks, name):
    for table in ("train.csv", "moved.csv"):
        pd.read_csv(table).rename(columns={"price": name}).to_csv(table, index=False)
    monitor = ["--name", "shop", "--store", "kept"]
    rks("reference", "train.csv", *monitor)
    assert f"  What:   {name}: " in rks("check", "moved.csv", "--batch-id", name, *monitor).out
    cells = rks("history", *monitor).out.splitlines()[1].split()
    assert cells[0] == cells[-1] == name
    assert rks("incidents", *monitor).out.splitlines()[1].split()[:3] == [name, name, "OPEN"]
    assert rks("report", name, "--json", *monitor).json()["top_column"] == name
    assert [path.name for path in Path().iterdir() if path.is_dir()] == ["kept"]


def test_checks_are_kept_once_each_in_time_order(monitored):
    rks = monitored
    assert rks("history", "--json").json() == []
    assert rks("report").status == 2
    assert rks("check", "moved.csv", "--batch-id", "tue", "--at", "2024-01-02").status == 1
    for _ in range(2):
        assert rks("check", "same.csv", "--batch-id", "mon", "--at", "2024-01-01").status == 0
    rows = rks("history", "--json", "--html", "history.html").json()
    assert [(row["batch_id"], row["alarm"]) for row in rows] == [("mon", False), ("tue", True)]
    assert rows[0]["at"] == "2024-01-01T00:00:00+00:00"
    assert rows[0]["period_p_value"] is None
    assert "1 alarm in 2 batches" in Path("history.html").read_text(encoding="utf-8")
    assert rks("history", "--last", "1", "--json").json() == rows[1:]
    assert (rks("report").status, rks("report", "mon").status) == (1, 0)
    assert rks("report", "wed").status == 2


def test_an_empty_batch_alarms_and_is_listed(monitored):
    Path("none.csv").write_text("price,age,city\n")
    assert monitored("check", "none.csv", "--html", "none.html").status == 1
    assert "n/a" in monitored("history").out


def test_accept_quiets_a_change_and_rollback_undoes_it(monitored):
    rks = monitored
    assert rks("check", "moved.csv", "--batch-id", "a").status == 1
    assert rks("accept", "a", "--json").json()["version"] == 2
    assert rks("check", "moved.csv", "--batch-id", "b").status == 0
    assert rks("rollback", "9").status == 2
    assert rks("rollback", "1").status == 0
    assert rks("check", "moved.csv", "--batch-id", "c").status == 1


def test_accepting_one_column_ends_its_incident_and_no_other(monitored):
    rks = monitored
    assert rks("incidents", "--json").json() == []
    moved = pd.read_csv("moved.csv")
    moved.assign(age=moved["age"] + 40).to_csv("both.csv", index=False)
    rks("check", "both.csv", "--batch-id", "a")
    assert "'prize'" in rks("accept", "a", "--columns", "prize").err
    assert "Accepted 'price'" in rks("accept", "a", "--columns", "price").out
    assert not rks("check", "both.csv", "--batch-id", "b", "--json").json()["notify"]
    rows = rks("incidents", "--json").json()
    assert {row["column"]: (row["since"], row["until"], row["n_batches"]) for row in rows} == {
        "price": ("a", "a", 1),
        "age": ("a", None, 2),
    }


def test_backtest_says_what_would_alarm_and_needs_no_file(rks, days):
    words = ["backtest", "days.csv", "--time-column", "day", "--period", "1D", "--rolling", "30"]
    ran = rks(*words)
    assert ran.status == 0
    assert re.search(r"2024-02-09 .* ALARM +price", ran.out)
    rows = rks(*words, "--json").json()
    assert f"{sum(row['alarm'] for row in rows)} of {len(rows)} periods would alarm" in ran.out


def test_backtest_takes_a_window(monitored, days):
    ran = monitored("backtest", "days.csv", "--time-column", "day", "--window", "winter")
    assert ran.status == 2
    assert "'winter'" in ran.err


def test_a_file_with_no_store_is_refused_rather_than_forgotten(rks):
    Path("monitor.yaml").write_text("name: shop\n")
    ran = rks("reference", "train.csv")
    assert ran.status == 2
    assert "store" in ran.err


def test_verify_names_a_damaged_object(monitored):
    assert monitored("verify").status == 0
    [stored] = Path("monitors").rglob("*.parquet")
    stored.write_bytes(stored.read_bytes()[:-9])
    ran = monitored("verify")
    assert ran.status == 2
    assert stored.name in ran.out


def test_prune_removes_an_old_report_but_not_in_a_dry_run(monitored):
    rks = monitored
    rks("check", "same.csv", "--batch-id", "old", "--at", "2020-01-01")
    recent = [f"2024-01-{day}" for day in range(10, 22)]  # more than the monitor looks back on
    for day in recent:
        rks("check", "same.csv", "--batch-id", day, "--at", day)
    words = ["prune", "--before", "2023-01-01", "--json"]
    assert rks(*words, "--dry-run").json()["reports"] == ["old"]
    assert len(rks("history", "--json").json()) == 13
    assert rks(*words).status == 0
    assert [row["batch_id"] for row in rks("history", "--json").json()] == recent


def test_sync_fails_until_the_sink_has_what_it_missed(monitored, monkeypatch):
    class Sink:
        up, got = False, []

        def send(self, report):
            if not self.up:
                raise ConnectionError("it is down")
            self.got.append(report.batch_id)

    from_yaml = Monitor.from_yaml
    monkeypatch.setattr(Monitor, "from_yaml", lambda path: from_yaml(path, sinks=[Sink()]))
    ran = monitored("check", "same.csv", "--batch-id", "mon")
    assert ran.status == 0
    assert re.fullmatch("Warning: .*it is down.*\n", ran.err)
    assert monitored("sync").status == 2
    Sink.up = True
    assert monitored("sync").status == 0
    assert Sink.got == ["mon"]


def test_only_a_forced_sync_offers_a_refused_report_again(monitored, monkeypatch):
    offers = []

    class Sink:
        def send(self, report):
            offers.append(report.batch_id)
            if len(offers) == 1:
                raise RefusedError("it is too large")

    from_yaml = Monitor.from_yaml
    monkeypatch.setattr(Monitor, "from_yaml", lambda path: from_yaml(path, sinks=[Sink()]))
    monitored("check", "same.csv", "--batch-id", "mon")
    unforced = monitored("sync")
    assert "did not take" in unforced.err
    assert "up to date" not in unforced.out
    assert offers == ["mon"]
    assert monitored("sync", "--force")[:2] == (0, "Every sink is up to date.\n")
    assert offers == ["mon", "mon"]
