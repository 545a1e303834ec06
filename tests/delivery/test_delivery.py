"""Checks that run at once, as in a backfill, share one queue of reports to send."""

import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from rks_monitor import Monitor
from rks_monitor.delivery import locks
from rks_monitor.store.files import MemoryFiles
from tests.integrations.support import QUICK, monitor_with, table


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
