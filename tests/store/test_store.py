"""The store's promises, on every kind of location."""

import errno
import json
import pickle
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from rks_monitor import InputError, StoreError
from rks_monitor.store import Overtaken, Store, open_store, prune, verify
from rks_monitor.store.files import LocalFiles, MemoryFiles
from rks_monitor.tables.source import FrameSource, Source

ROWS = pd.DataFrame({"x": [1.5, np.nan, np.inf], "city": ["a", None, "ü"]})


def day(number):
    return datetime(2024, 1, 1, tzinfo=UTC) + timedelta(days=number)


def add_reference(store, window="default", **options):
    return store.add_reference(window, FrameSource(ROWS, "rows"), {"note": "é"}, **options)


def add_report(store, batch, *, report_id=None, version=1, body=0, **options):
    report = {
        "report_id": report_id or f"r{batch}",
        "batch_id": str(batch),
        "at": day(batch).isoformat(),
        "window": "default",
        "reference_version": version,
        "body": body,
    }
    return store.add_report(report, summary={"body": body}, **options)


def contents(store):
    """Everything that a reader can see."""
    references = [store.reference(w, v) for w in store.windows() for v in store.versions(w)]
    return (
        store.windows(),
        [(r.version, r.meta, r.rows.frame().to_json()) for r in references],
        [
            (store.report(e), e.summary, store.extra(e), str(store.sample(e)))
            for e in store.entries()
        ],
        [entry.report_id for entry in store.pending("sink")],
    )


def reopened(store):
    return Store(store.files)


@pytest.fixture(params=["memory", "folder", "fsspec", "s3"])
def store(request, tmp_path):
    if request.param == "s3":
        url, options = f"s3://drift/{uuid.uuid4()}", request.getfixturevalue("s3")
        return open_store(url, "m", storage_options=options)
    locations = {"memory": None, "folder": tmp_path, "fsspec": f"memory://{uuid.uuid4()}"}
    return open_store(locations[request.param], "m")


@pytest.fixture
def filled(tmp_path):
    store = open_store(tmp_path, "m")
    add_reference(store, extra={"a": 1}, sample=ROWS)
    for batch in range(3):
        add_report(store, batch, sample=ROWS, extra={"b": 2}, sinks=["sink"])
    return store


def test_versions_count_up_in_each_window_and_roll_back(store):
    assert store.reference("default") is None
    assert [add_reference(store, window) for window in ("default", "default", "b")] == [1, 2, 1]
    store.rollback("default", 1)
    other = reopened(store)
    assert other.windows() == {"default": 1, "b": 1}
    pd.testing.assert_frame_equal(other.reference("default").rows.frame(), ROWS)
    assert add_reference(other) == 3
    with pytest.raises(InputError, match="Choose from: 1, 2, 3"):
        store.rollback("default", 7)


def test_a_retried_reference_adds_no_version(store):
    assert [add_reference(store, key=key) for key in "aaba"] == [1, 1, 2, 3]


def test_the_first_copy_of_a_report_stays_and_a_new_one_supersedes_it(store):
    add_report(store, 5)
    first = add_report(store, 3, body=1)
    assert store.report(add_report(reopened(store), 3, body=2))["body"] == 1
    corrected = add_report(store, 3, report_id="corrected", body=3)
    assert [(e.report_id, e.sequence) for e in store.entries()] == [("corrected", 1), ("r5", 0)]
    assert store.latest("3") == corrected
    assert store.report(first)["body"] == 1
    assert len(store.files.names("reports")) == 3


def test_a_report_can_ask_to_follow_the_last_one(store):
    add_report(store, 5, only_after=None)
    add_report(store, 3, only_after="r5")
    with pytest.raises(Overtaken):
        add_report(reopened(store), 4, only_after="r5")
    assert (store.last_report_id(), len(store.files.names("reports"))) == ("r3", 2)
    assert add_report(store, 5, only_after=None).sequence == 0


def test_a_sink_keeps_its_queue_until_it_is_served(store):
    for batch in (2, 1, 3):
        add_report(store, batch, sinks=["a", "b"])
    store.mark_sent("a", ["r2", "r3"])
    queues = [[e.batch_id for e in reopened(store).pending(sink)] for sink in "abc"]
    assert queues == [["1"], ["2", "1", "3"], []]


def test_threads_with_stores_of_their_own_lose_nothing(store):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda batch: add_report(reopened(store), batch % 5), range(8)))
    assert sorted(entry.sequence for entry in store.entries()) == list(range(5))
    assert verify(store).ok


def test_prune_keeps_what_is_needed_and_a_dry_run_changes_nothing(store):
    for _ in range(4):
        add_reference(store)
    add_report(store, 0, version=1)
    add_report(store, 1, version=1, sinks=["removed sink"])
    add_report(store, 2, version=2, sinks=["sink"])
    add_report(store, 3, version=2)
    add_report(store, 9, version=2)
    before, options = contents(store), {"before": day(5), "keep_batches": ["3"], "sinks": ["sink"]}
    planned = prune(store, dry_run=True, **options)
    assert contents(store) == before
    done = prune(store, **options)
    assert done.to_dict() == {**planned.to_dict(), "dry_run": False}
    assert (done.reports, done.references) == (["0", "1"], [("default", 1), ("default", 3)])
    assert [entry.batch_id for entry in reopened(store).entries()] == ["2", "3", "9"]
    assert len(store.files.names("reports")) == 3
    assert verify(store).ok
    assert (add_reference(store), add_report(store, 10).sequence) == (5, 5)


def test_prune_removes_old_leftovers_but_not_a_write_in_progress_or_a_users_file(filled, tmp_path):
    now = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
    names = [f"{time}-{'0' * 16}.json" for time in ("20200101T000000Z", now)] + ["mine.txt"]
    for name in names:
        (tmp_path / "m/reports" / name).write_text("")
    assert prune(filled, before=None).n_leftovers == 1
    assert [(tmp_path / "m/reports" / name).exists() for name in names] == [False, True, True]


def test_entries_can_stop_before_a_time():
    store = open_store(None, "m")
    for batch in (4, 1, 3, 2):
        add_report(store, batch)
    assert [entry.batch_id for entry in store.entries(before=day(4), last=2)] == ["2", "3"]
    assert store.entries(window="other") == []


class CountingFiles(MemoryFiles):
    touched = 0

    def _read(self, name):
        self.touched += 1
        return super()._read(name)

    def _names(self, folder):
        names = super()._names(folder)
        self.touched += len(names)
        return names


def test_a_write_touches_no_more_files_after_a_long_history():
    store, touched = Store(CountingFiles()), []
    for batch in range(700):
        store.files.touched = 0
        add_report(reopened(store) if batch in (70, 70 + 19 * 32) else store, batch, sinks=["sink"])
        touched.append(store.files.touched)
    assert touched[70 + 19 * 32] == touched[70] < 40
    assert contents(reopened(store)) == contents(store)


def test_opening_and_reading_make_nothing(tmp_path):
    store = open_store(tmp_path / "new", "m")
    assert contents(store) == ({}, [], [], [])
    with pytest.raises(StoreError, match="no store"):
        verify(store)
    assert not list(tmp_path.iterdir())


def test_users_text_never_becomes_a_path(tmp_path):
    names = ["../up", "a/b", "A/b", "a", "A", "", ".", "x" * 999, "nul\0", "a*[b]"]
    for name in names:
        store = open_store(tmp_path / "store", name)
        assert add_reference(store, window=name) == 1
        report = {"report_id": name, "batch_id": name, "window": name, "reference_version": 1}
        store.add_report({**report, "at": day(0).isoformat()}, summary={}, sinks=[name])
        assert reopened(store).latest(name).window == name
    assert [path.name for path in tmp_path.iterdir()] == ["store"]
    assert len({path.name.lower() for path in (tmp_path / "store").iterdir()}) == len(names)


def cut_short(data):
    return data[:-1]


def flip_a_bit(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("damage", [cut_short, flip_a_bit, lambda data: b"", None])
def test_any_damaged_file_is_named_and_never_read(filled, tmp_path, damage):
    files = [path for path in sorted(tmp_path.rglob("*")) if path.is_file()]
    assert len(files) == 18
    for path in files:
        if damage is None and path.name == "000000000004.json":
            continue  # without its last record, a store is as it was before that write
        whole = path.read_bytes()
        path.unlink()
        if damage:
            path.write_bytes(damage(whole))
        store = reopened(filled)
        (problem,) = verify(store).problems
        assert str(path) in problem
        with pytest.raises(StoreError, match=f"{path.name}.*backup"):  # noqa: PT012
            contents(store)
            store.extra(store.reference("default")), store.sample(store.reference("default"))
        path.write_bytes(whole)
    assert verify(filled).ok


def test_a_damaged_index_is_named_and_the_log_is_read_instead(tmp_path, caplog):
    store = open_store(tmp_path, "m")
    for batch in range(33):
        add_report(store, batch)
    (index,) = (tmp_path / "m/index").iterdir()
    index.write_bytes(flip_a_bit(index.read_bytes()))
    assert contents(reopened(store)) == contents(store)
    assert index.name in caplog.text
    assert index.name in verify(store).problems[0]


def test_no_writer_fills_a_hole_in_the_log(filled, tmp_path):
    for number in (2, 3):
        (tmp_path / f"m/log/{number:012d}.json").unlink()
    with pytest.raises(StoreError, match=r"000000000002\.json is missing"):
        add_report(reopened(filled), 7)


def test_a_newer_format_is_refused_and_left_alone(filled, tmp_path):
    (tmp_path / "m/format.json").write_text(json.dumps({"format": 3, "more": True}))
    before = sorted(tmp_path.rglob("*"))
    for use in (contents, add_reference, verify):
        with pytest.raises(StoreError, match=r"format 3.*Upgrade"):
            use(reopened(filled))
    with pytest.raises(StoreError, match=r"format 3.*Upgrade"):
        add_report(filled, 8)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_running_process_notices_that_its_store_was_replaced(filled, tmp_path):
    shutil.rmtree(tmp_path / "m")
    assert add_report(filled, 7).sequence == 0
    assert verify(filled).ok


def test_a_store_can_be_sent_to_another_process(filled):
    assert contents(pickle.loads(pickle.dumps(filled))) == contents(filled)


def test_a_table_that_fails_midway_leaves_nothing_behind(filled):
    class Broken(Source):
        def frames(self):
            yield ROWS
            raise InputError("line 9")

    before = filled.files.names("references")
    with pytest.raises(InputError, match="line 9"):
        filled.add_reference("default", Broken("rows"), {})
    assert filled.files.names("references") == before


class Killed(BaseException):
    pass


class FailingFiles(LocalFiles):
    """Fails at one chosen write: before it lands, or after."""

    def __init__(self, root, countdown, lands, error):
        super().__init__(root)
        self.countdown, self.lands, self.error = countdown, lands, error

    def _create(self, name, data):
        self.countdown -= 1
        created = super()._create(name, data) if self.countdown or self.lands else False
        if self.countdown == 0:
            raise self.error
        return created


@pytest.mark.parametrize("lands", [False, True])
@pytest.mark.parametrize("step", range(1, 9))
def test_a_kill_between_any_two_writes_leaves_a_whole_store(tmp_path, step, lands):
    def write(store):
        add_reference(store, key="k")
        add_report(store, 0, sample=ROWS, sinks=["sink"])

    with pytest.raises(Killed):
        write(Store(FailingFiles(tmp_path / "m", step, lands, Killed())))
    store, undisturbed = open_store(tmp_path, "m"), open_store(None, "m")
    contents(store)
    write(store)
    write(undisturbed)
    assert contents(store) == contents(undisturbed)
    assert verify(store).ok


@pytest.mark.parametrize("lands", [False, True])
def test_a_lost_answer_from_the_network_neither_loses_nor_repeats_a_write(filled, tmp_path, lands):
    files = FailingFiles(tmp_path / "m", 4, lands, TimeoutError())
    files.networked = True
    assert add_reference(Store(files)) == 2
    assert filled.versions("default") == [1, 2]
    assert verify(filled).ok


def test_prune_makes_room_for_its_own_record_on_a_full_disk():
    class Small(MemoryFiles):
        room = np.inf

        def _create(self, name, data):
            if len(self._files) >= self.room:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super()._create(name, data)

    store = Store(files := Small())
    add_reference(store)
    for batch in range(33):
        add_report(store, batch)
    files.room = len(files._files)
    assert len(prune(store, before=day(30)).reports) == 30
    assert [entry.batch_id for entry in reopened(store).entries()] == ["30", "31", "32"]
    assert verify(store).ok
