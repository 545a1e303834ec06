"""A store that the first release wrote. It must open for ever: never write it again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rks_monitor import Monitor

FIXTURE = Path(__file__).parent / "format-1"
SETTINGS = {
    "time_column": "time",
    "period": "1D",
    "rolling": 12,
    "max_rows": 40,
    "n_permutations": 99,
    "alpha": 0.05,
}


def day(number):
    """Rows from arithmetic alone, so that no library's update changes them."""
    row = np.arange(80) + 80 * number
    return pd.DataFrame(
        {
            "time": pd.Timestamp("2024-01-01") + pd.Timedelta(days=number),
            "price": 10 + row * 37 % 101 / 8,
            "weight": np.where(row % 9, row * 11 % 53 / 4, np.nan),
            "city": np.array(["Oslo", "Lima", "Zürich"])[row * row % 7 % 3],
        }
    )


class Inbox:
    def __init__(self):
        self.batch_ids = []

    def send(self, report):
        self.batch_ids.append(report.batch_id)


@pytest.fixture
def monitor(tmp_path):
    shutil.copytree(FIXTURE, tmp_path / "store")
    return Monitor("shop", store=tmp_path / "store", sinks=[Inbox()], **SETTINGS)


def test_it_opens_whole(monitor):
    assert monitor.verify().ok
    expected = json.loads((FIXTURE / "expected.json").read_text())
    assert monitor.history()["batch_id"].tolist() == list(expected)
    for batch_id, fields in expected.items():
        report = monitor.report(batch_id)
        assert [report.report_id, report.p_value, report.alarm, report.top_column] == fields
        assert batch_id in str(report)
    assert monitor.report("day 22").revision == 1
    assert len(monitor.report("day 24").witness.score(day(0))) == 80
    assert "day 24" in monitor.to_html()
    rows = pd.concat(map(day, range(12)), ignore_index=True)
    pd.testing.assert_frame_equal(monitor.reference(), rows, check_dtype=False)
    assert len(monitor.reference("spring")) == 240


def test_its_log_alone_says_the_same_as_its_index(monitor, tmp_path):
    history = monitor.history()
    shutil.rmtree(tmp_path / "store/shop/index")
    assert Monitor("shop", store=tmp_path / "store", **SETTINGS).history().equals(history)


def test_a_retry_finds_its_report_and_the_sink_gets_what_it_missed(monitor):
    assert monitor.check(day(21), batch_id="day 21").revision == 0
    assert monitor.sinks[0].batch_ids == ["day 24"]


def test_it_still_checks_rolls_back_and_prunes(monitor):
    report = monitor.check(day(25).assign(weight=lambda rows: rows["weight"] + 50))
    assert (report.alarm, report.top_column, report.reference_version) == (True, "weight", 2)
    assert report.details["period"]["n_periods"] == 12
    monitor.rollback(3)
    assert monitor.check(day(26)).reference_version == 3
    assert monitor.prune(before="2024-01-20").reports
    assert monitor.verify().ok


def test_it_takes_late_labels(monitor, tmp_path):
    labelled = Monitor("shop", store=tmp_path / "store", label="sold", **SETTINGS)
    history = labelled.history()
    added = labelled.add_labels(day(21).assign(sold=1), on=["time", "price"])
    assert added.batches == ["day 21"]
    assert labelled.performance().set_index("batch_id")["n_labelled"]["day 21"] == 40
    assert labelled.history().equals(history)
    assert labelled.verify().ok
