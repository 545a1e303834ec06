"""A store with incidents and late labels. It must open for ever: never write it again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from rks_monitor import Monitor
from tests.store.test_format_1 import day as plain_day

FIXTURE = Path(__file__).parent / "format-2"
SETTINGS = {
    "time_column": "time",
    "period": "1D",
    "rolling": 14,
    "n_permutations": 19,
    "degrees": 1,
    "notify_on": "incident",
    "label": "sold",
}


def day(number, heavier=0):
    rows = plain_day(number).assign(id=np.arange(80) + 80 * number)
    return rows.assign(weight=rows["weight"] + heavier, sold=(rows["price"] < 15).astype(int))


def check(monitor, number, heavier=0):
    rows = day(number, heavier).drop(columns="sold")
    return monitor.check(rows, predictions=(rows["price"] < 16).astype(int), batch_id=number)


@pytest.fixture
def monitor(tmp_path):
    """Day 14 is clean and has labels. The weight has been 50 too high since day 15."""
    shutil.copytree(FIXTURE, tmp_path / "store")
    return Monitor("shop", store=tmp_path / "store", **SETTINGS)


def test_it_opens_whole(monitor):
    assert monitor.verify().ok
    assert monitor.incidents()[["column", "since", "until"]].values.tolist() == [
        ["weight", "15", None]
    ]
    right = ((day(14)["price"] < 16) == day(14)["sold"]).mean()
    assert monitor.performance()["value"][0] == pytest.approx(right)


def test_its_incident_goes_on_and_it_takes_more_labels(monitor):
    report = check(monitor, 16, heavier=50)
    assert (report.alarm, report.notify) == (True, False)
    monitor.add_labels(day(14).assign(sold=(day(14)["price"] < 16)), on="id")
    assert monitor.performance()["value"][0] == 1


def test_every_record_from_the_first_labels_on_keeps_older_versions_out(monitor, tmp_path):
    check(monitor, 16)
    records = sorted(tmp_path.glob("store/shop/log/*.json"))
    assert [json.loads(path.read_text())["record"]["format"] for path in records] == [1, 1, 2, 2, 2]
