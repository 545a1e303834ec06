"""A store and a pipeline that release 320b788 wrote. Never write them again."""

import zipfile
from pathlib import Path

import pandas as pd
import pytest

from rks_monitor import DriftError, Monitor
from tests.integrations.test_release_0_1 import ROWS, PipelineUnpickler
from tests.store.test_format_1 import day as plain_day

FIXTURE = Path(__file__).with_name("release-320b788.zip")
QUICK = {"time_column": "time", "degrees": 1, "notify_on": "incident", "max_rows": 60}
MONITORS = {
    "periods": {**QUICK, "period": "1D", "rolling": 14, "n_permutations": 19},
    "batches": {**QUICK, "rolling": 4, "n_permutations": 199},
}


def day(number, heavier=0, dearer=0):
    rows = plain_day(number)
    return rows.assign(weight=rows["weight"] + heavier, price=rows["price"] + dearer)


def as_written(monitor):
    """What the release was made to do. Days 0 to 13 are the reference."""
    monitor.set_reference(pd.concat(map(day, range(14))))
    monitor.check(pd.concat([day(14), day(15)]), batch_id="14 and 15")
    monitor.check(day(16, heavier=50), batch_id=16)
    monitor.check(day(17, heavier=50, dearer=90), batch_id=17)
    monitor.accept(17, columns="weight")
    monitor.check(day(18, heavier=50, dearer=90), batch_id=18)


@pytest.fixture
def folder(tmp_path):
    with zipfile.ZipFile(FIXTURE) as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.fixture(params=MONITORS)
def monitor(request, folder):
    return Monitor(request.param, store=folder, **MONITORS[request.param])


def test_its_store_opens_whole(monitor):
    assert monitor.verify().ok
    assert list(monitor.history()["alarm"]) == [False, True, True, True]
    assert monitor.incidents()[["column", "since", "until", "n_batches"]].values.tolist() == [
        ["weight", "16", "17", 2],
        ["price", "17", None, 2],
    ]
    assert "price" in monitor.to_html()


def test_a_retry_gets_the_stored_report(monitor):
    stored = monitor.report(18)
    assert monitor.check(day(18, heavier=50, dearer=90), batch_id=18) == stored


def test_its_incident_goes_on_and_its_accept_holds(monitor):
    report = monitor.check(day(19, heavier=50, dearer=90))
    assert (report.alarm, report.notify) == (True, False)
    assert [(one.column, one.since) for one in report.incidents] == [("price", "17")]
    assert not monitor.check(day(20, heavier=50)).alarm
    assert monitor.check(day(21)).top_column == "weight"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_its_pipeline_predicts_and_stops_drift(folder):
    with (folder / "pipeline.pickle").open("rb") as file:
        pipeline = PipelineUnpickler(file).load()
    assert pipeline.predict(ROWS) == pytest.approx(ROWS.sum(axis=1), abs=1e-9)
    with pytest.raises(DriftError, match="fare"):
        pipeline.predict(ROWS.assign(fare=ROWS["fare"] + 20))
