"""A store with a snapshot's entities, and answers. It must open for ever: never write it again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rks_monitor import Monitor

FIXTURE = Path(__file__).parent / "format-3.zip"
SETTINGS = {
    "time_column": "time",
    "period": "1D",
    "rolling": 20,
    "n_permutations": 19,
    "degrees": 1,
}


def day(number, factor=1):
    shops = np.arange(30)
    total = (100 + 7 * shops) * (50 + number) + (shops * number) % 11
    time = pd.Timestamp("2024-03-01") + pd.Timedelta(days=number)
    return pd.DataFrame({"time": time, "shop": [f"s{n}" for n in shops], "total": total * factor})


@pytest.fixture
def monitor(tmp_path):
    """Days 0 to 15 are the reference. Day 16 was times 3, and dismissed. Day 20 is expected."""
    shutil.unpack_archive(FIXTURE, tmp_path)
    return Monitor("shops", store=tmp_path, **SETTINGS)


def test_it_opens_whole(monitor, tmp_path):
    assert monitor.verify().ok
    assert monitor.answers()["kind"].tolist() == ["dismiss", "expect"]
    assert monitor.history()["answer"].tolist() == ["dismissed", None]
    records = sorted(tmp_path.glob("shops/log/*"))
    assert [json.loads(path.read_text())["record"]["format"] for path in records] == [1, 1, 3, 3, 3]


def test_its_key_and_its_answers_still_hold(monitor):
    reports = [
        monitor.check(day(n, factor)) for n, factor in ((18, 3), (19, 1), (20, 50), (21, 50))
    ]
    assert [report.alarm for report in reports] == [False, False, False, True]
    assert reports[0].settings["key"] == ["shop"]
