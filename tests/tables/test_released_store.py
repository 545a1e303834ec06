"""A store of version 0.1.0, which took dicts and lists for text and kept no record of ids."""

import zipfile
from pathlib import Path

import pyarrow as pa
import pytest

from rks_monitor import Monitor
from tests.tables import released_spellings
from tests.tables.released_store import MONITORS, day


@pytest.mark.parametrize("name", MONITORS)
def test_usual_batches_stay_quiet_and_a_fault_is_found(name, tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("released-store.zip")) as archive:
        archive.extractall(tmp_path)
    monitor = Monitor(name, store=tmp_path, n_permutations=199, **MONITORS[name])
    for batch in (day(31), day(32), day(33).drop(columns="order_id")):
        report = monitor.check(batch)
        assert (report.alarm, report.schema_changes) == (False, [])
    assert monitor.check(day(34).assign(user=None)).top_column == "user"

    monitor.set_reference(day(35, 300))
    assert "user.age" in {column.name for column in monitor.check(pa.table(day(36, 300))).columns}


@pytest.mark.parametrize("name", released_spellings.MONITORS)
def test_columns_that_are_now_read_otherwise_keep_their_stored_kinds(name, tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("released-spellings.zip")) as archive:
        archive.extractall(tmp_path)
    settings = released_spellings.MONITORS[name]
    monitor = Monitor(name, store=tmp_path, n_permutations=199, **settings)
    old = monitor.report("old")
    for number in (17, 18):
        batch = released_spellings.table(name, [number], tmp_path)
        report = monitor.check(batch)
        assert (report.alarm, report.schema_changes) == (False, [])
        assert {c.name: c.kind for c in report.columns} == {c.name: c.kind for c in old.columns}
    if name != "log":
        assert len(old.witness.score(batch)) == 40
