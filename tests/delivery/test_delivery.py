"""Checks that run at once, as in a backfill, share one queue of reports to send."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

from rks_monitor import Monitor
from rks_monitor.delivery import IncompleteError, RefusedError, locks, sinks
from rks_monitor.delivery.deadline import Deadline
from rks_monitor.store import open_store, prune
from rks_monitor.store.files import MemoryFiles
from tests.integrations.support import QUICK, monitor_with, table
from tests.store.test_store import add_report, day


def sink(send):
    return SimpleNamespace(name="pager", send=send)


def test_a_check_during_anothers_send_repeats_nothing_and_loses_nothing(tmp_path):
    sent = []

    def send(report):
        sent.append(report.batch_id)
        if len(sent) == 1:
            other = Monitor("rides", store=tmp_path, sinks=[sink(send)], **QUICK)
            other.check(table(2), batch_id="second")

    monitor_with(sink(send), store=tmp_path).check(table(1), batch_id="first")
    assert sent == ["first", "second"]


def test_a_report_whose_sender_was_killed_is_sent_by_the_next_sync(tmp_path):
    script = f"""
import signal
from tests.delivery.test_delivery import monitor_with, sink, table
dying = sink(lambda report: signal.raise_signal(signal.SIGKILL))
monitor_with(dying, store={str(tmp_path)!r}).check(table(1), batch_id="first")
"""
    killed = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2])
    assert killed.returncode == -signal.SIGKILL
    sent = []
    assert Monitor("rides", store=tmp_path, sinks=[sink(sent.append)]).sync() == {"pager": 0}
    assert [report.batch_id for report in sent] == ["first"]
    assert not list(tmp_path.glob("rides/claims/*"))


def test_a_claim_that_is_never_released_expires(monkeypatch):
    files = MemoryFiles()
    with locks.claim(files, "report") as first:
        with locks.claim(files, "report") as second:
            assert (first, second) == (True, False)
        monkeypatch.setattr(locks, "_LASTS_SECONDS", -1)
        with locks.claim(files, "report") as third:
            assert third


class Server:
    """A sink that tells its destination, and raises what `faults` holds for a batch."""

    name = "server"

    def __init__(self, address, **faults):
        self.address, self.faults, self.got = address, faults, []

    def queue_destination(self):
        return self.address

    def send(self, report):
        if fault := self.faults.get(report.batch_id):
            raise fault
        self.got.append(report.batch_id)


def checked(folder, *receivers, batches="ab"):
    monitor = monitor_with(*receivers, store=folder)
    for batch_id in batches:
        monitor.check(table(1)[:0], batch_id=batch_id)
    return open_store(folder, "rides")


def test_a_report_goes_only_to_its_own_destination_unless_forced(tmp_path, caplog):
    store = checked(tmp_path, Server("north", a=OSError()))
    south = Server("south")
    assert sinks.sync(store, [south]) == {"server": 2}
    assert "2 report(s) wait for north, but sink 'server' now leads to south" in caplog.text
    assert not prune(store, before=day(9_999), sinks=list(sinks.keyed([south]))).reports
    assert (sinks.sync(store, []), south.got) == ({"server": 2}, [])
    assert "server -> north, which this monitor does not have" in caplog.text
    assert sinks.sync(store, [], force=True) == sinks.sync(store, []) == {}
    assert (sinks.sync(store, [south], force=True), south.got) == ({"server": 0}, ["a", "b"])


def test_sinks_that_change_places_keep_their_reports(tmp_path):
    store = checked(tmp_path, Server("north", a=OSError()), Server("south", b=OSError()))
    south, north = Server("south"), Server("north")
    assert sinks.sync(store, [south, north]) == {"server": 0, "server#1": 0}
    assert (north.got, south.got) == (["a", "b"], ["b"])


def test_what_was_queued_without_a_destination_goes_first(tmp_path):
    checked(tmp_path, SimpleNamespace(name="server", send=Server("", a=OSError()).send))
    checked(tmp_path, north := Server("north"), batches="c")
    assert north.got == ["a", "b", "c"]


def test_sync_repeats_an_incomplete_report_and_only_force_a_refused_one(tmp_path, caplog):
    faulty = Server("north", a=RefusedError("too long"), b=IncompleteError("no files"))
    store = checked(tmp_path, faulty, batches="abc")
    assert (faulty.got, sinks.sync(store, [faulty])) == (["c"], {"server": 1})
    faulty.faults.clear()
    caplog.clear()
    assert (sinks.sync(store, [faulty]), faulty.got) == ({"server": 0}, ["c", "b"])
    assert "too long" in caplog.text
    sinks.sync(store, [faulty], force=True)
    assert (faulty.got, store.queues()) == (["c", "b", "a"], [])


def test_a_check_completes_earlier_reports_once_the_sink_takes_them_whole(tmp_path):
    faulty = Server("north", **dict.fromkeys("ab", IncompleteError("no files")))
    checked(tmp_path, faulty)
    faulty.faults.clear()
    assert not checked(tmp_path, faulty, batches="c").queues()
    assert faulty.got == ["c", "a", "b"]


def test_reasons_outlive_an_index_and_prune_keeps_only_what_can_still_arrive(tmp_path):
    store = open_store(tmp_path, "m")
    for batch in range(32):
        add_report(store, batch, sinks=["sink"] * (batch < 2))
        store.set_aside("sink", f"r{batch}", "why", final=batch == 0)
    aside = open_store(tmp_path, "m").aside("sink")
    assert [(each.reason, each.final) for each in aside] == [("why", True), ("why", False)]
    assert prune(store, before=day(2), sinks=["sink"]).reports == ["0"]
    assert store.aside("sink") == aside[1:]


def test_calls_that_are_under_way_are_not_taken_for_stuck():
    all_there = threading.Barrier(20, timeout=60)
    with ThreadPoolExecutor(20) as pool:
        turns = pool.map(lambda _: Deadline(60, "busy").call(all_there.wait), range(20))
        assert sorted(turns) == list(range(20))


def test_calls_that_were_given_up_on_are_limited_in_number():
    release = threading.Event()
    for _ in range(16):
        with pytest.raises(TimeoutError, match="did not answer"):
            Deadline(0.001, "silent").call(release.wait)
    with pytest.raises(TimeoutError, match="16 earlier requests"):
        Deadline(60, "silent").call(release.wait)
    release.set()
