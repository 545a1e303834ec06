"""One real run of the demo, read back from what it stored."""

import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from fastapi.testclient import TestClient
from mlflow import MlflowClient

from rks_monitor import Monitor
from rks_monitor.cli import demo, flights
from rks_monitor.site.app import make_app
from rks_monitor.site.catalogue import Catalogue

OUTAGE = ["2013-05-11", "2013-05-12", "2013-05-13"]
FAULTS = {"2013-05-04": "distance", "2013-05-08": "seats", **dict.fromkeys(OUTAGE, "dep_delay")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("a user's folder") / "demo-output"


@pytest.fixture(scope="module")
def printed(folder):
    command = [sys.executable, "-m", "rks_monitor", "demo"]
    ran = subprocess.run(command, cwd=folder.parent, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


@pytest.fixture(scope="module")
def monitor(folder, printed):
    return Monitor.from_yaml(folder / "monitor.yaml", sinks=())


@pytest.mark.parametrize(("day", "column"), FAULTS.items())
def test_each_fault_alarms_on_its_column(monitor, printed, day, column):
    report = monitor.report(day)
    assert report.alarm
    assert column in [c.name for c in report.columns[: 2 if column == "seats" else 1]]
    assert f"{day}  PUT IN" in printed
    assert report.reason in printed


def test_the_witness_of_the_bad_join_points_at_seats(monitor):
    weights = monitor.report("2013-05-08").witness.direction
    assert "seats" in sorted(weights, key=lambda name: -abs(weights[name]))[:2]


def test_the_outage_pages_once_and_is_resolved(monitor, printed):
    assert [monitor.report(day).notify for day in OUTAGE] == [True, False, False]
    [outage] = monitor.incidents().query("column == 'dep_delay'").itertuples()
    assert (outage.since, outage.until, outage.n_batches) == (OUTAGE[0], OUTAGE[-1], 3)
    assert printed.count("no second page") == 2
    assert f"Resolved: the incident in dep_delay that began on {OUTAGE[0]}" in printed


def test_only_the_fault_that_matters_to_the_model_pages(monitor, printed):
    unit_change, bad_join, outage = map(monitor.report, list(FAULTS)[:3])
    for spared in (unit_change, bad_join):
        assert (spared.alarm, spared.notify) == (True, False)
        assert spared.impact.if_broken == pytest.approx(spared.impact.reference, abs=0.01)
    assert outage.impact.if_broken < outage.impact.reference - 0.02
    assert printed.count("hardly changes its predictions") == 2
    assert outage.impact.summary in printed


def test_labels_arrive_a_day_late(monitor, folder, printed):
    days = monitor.performance()[:14]
    assert list(days["n_labelled"]) == [*monitor.history()["n_batch"][:13], 0]
    assert days["estimated"].notna().all()
    assert f"{days['value'][0]:.3f}" in printed
    page = (folder / "reports" / "2013-05-14.html").read_text(encoding="utf-8")
    assert page.count('<circle class="realised"') == 13


def test_the_other_days_are_consecutive_untouched_and_mostly_quiet(monitor, folder, printed):
    history = monitor.history().set_index("batch_id")
    assert list(history.index) == [f"2013-05-{day:02}" for day in range(1, 16)]
    untouched = history.iloc[:-1].drop(list(FAULTS))
    table = flights.load().drop(columns="late")
    for day in untouched.index:
        real = table[table["date"] == day].reset_index(drop=True)
        batch = pd.read_parquet(folder / "batches" / f"{day}.parquet")
        pd.testing.assert_frame_equal(batch.drop(columns="prediction"), real)
    assert f"Untouched days: {untouched['alarm'].sum()} of 9 alarmed" in printed
    assert untouched["alarm"].sum() <= 2


def test_the_airflow_gate_stops_the_faulty_batch(monitor, printed):
    assert "Run: failed" in printed
    assert "score upstream_failed" in printed
    assert f"XCom: {monitor.report('2013-05-15').reason}" in printed


def test_the_last_line_opens_the_site(folder, printed):
    program, *words = shlex.split(printed.splitlines()[-1])
    assert (Path(program).name, words[:2]) == ("rks-monitor", ["serve", "--store"])
    site = TestClient(make_app(lambda: Catalogue(folder.parent / words[2])))
    assert site.get("/monitors/flights").text.count("/incidents/") >= 4


def test_it_says_how_to_open_an_mlflow_store_that_has_every_day(monitor, printed):
    _, program, *words, uri = shlex.split(printed.splitlines()[-3])
    assert program.endswith("mlflow")
    assert words == ["ui", "--backend-store-uri"]
    client = MlflowClient(uri)
    [run] = client.search_runs([client.get_experiment_by_name("rks-monitor").experiment_id])
    points = sorted(client.get_metric_history(run.info.run_id, "alarm"), key=lambda p: p.step)
    assert [bool(point.value) for point in points] == list(monitor.history()["alarm"])


def test_a_second_run_clears_the_first_and_keeps_the_users_files(tmp_path):
    demo._prepare(tmp_path)
    (tmp_path / "monitors").mkdir()
    for name in ("mlflow.db", "notes.txt", "monitors/old"):
        (tmp_path / name).touch()
    demo._prepare(tmp_path)
    left = {path.name for path in tmp_path.rglob("*")}
    assert left == {".rks-demo", "batches", "reports", "monitor.yaml", "notes.txt"}


def test_without_airflow_the_gate_is_skipped_with_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "airflow", None)
    assert "[airflow]" in demo._run_gate(tmp_path / "batch.parquet", tmp_path)
