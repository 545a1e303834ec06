"""A user's sink is held to its own `timeout`."""

import threading
from datetime import timedelta
from types import SimpleNamespace

import pytest

from rks_monitor.delivery import RefusedError
from rks_monitor.delivery.sinks import send_performance
from rks_monitor.monitor import store_of
from tests.integrations.support import monitor_with, table

EMPTY = table(1)[:0]


class Hanging:
    """It hangs until it is released. Should no one give up on it, it soon goes on by itself."""

    def __init__(self, timeout=0.05):
        self.timeout, self.release, self.threads, self.got = timeout, threading.Event(), [], []

    def send(self, report):
        self.send_performance(report.batch_id, [])

    def send_performance(self, subject, batches):
        self.threads.append(threading.current_thread())
        self.release.wait(20)
        self.got.append(subject)

    def finish(self):
        self.release.set()
        self.threads[0].join()


@pytest.mark.parametrize("timeout", [0.05, timedelta(seconds=0.05)])
def test_the_next_sink_is_served_while_one_still_hangs(timeout, caplog):
    slow, seen = Hanging(timeout), []
    following = SimpleNamespace(send=lambda report: seen.append(list(slow.got)))
    monitor = monitor_with(slow, following)
    monitor.check(EMPTY, batch_id="a")
    assert seen == [[]]
    assert "Sink 'Hanging' failed (TimeoutError" in caplog.text
    assert "within 0.05 s" in caplog.text
    assert len(store_of(monitor).pending("Hanging")) == 1
    slow.finish()


def test_a_hanging_sink_is_not_entered_again_and_what_it_finishes_late_is_not_repeated():
    monitor = monitor_with(slow := Hanging())
    for batch_id in "ab":
        monitor.check(EMPTY, batch_id=batch_id)
    slow.finish()
    assert monitor.sync() == {"Hanging": 0}
    assert slow.got == ["a", "b"]


def test_labels_do_not_wait_for_a_hanging_sink(caplog):
    send_performance([slow := Hanging()], "rides", [], [])
    assert (slow.got, "TimeoutError" in caplog.text) == ([], True)
    slow.finish()


def test_a_refusal_from_the_other_thread_still_sets_the_report_aside():
    def refuse(report):
        raise RefusedError("too long")

    monitor = monitor_with(SimpleNamespace(name="strict", timeout=60, send=refuse))
    monitor.check(EMPTY)
    assert [each.reason for each in store_of(monitor).aside("strict")] == ["too long"]


@pytest.mark.parametrize(
    "attributes",
    [{"timeout": value} for value in (None, (3, 10), "5s", 0, True, float("inf"))]
    + [{}, {"timeout": 5, "keeps_timeout": True}],
)
def test_any_other_sink_runs_on_the_callers_thread(attributes):
    threads = []
    sink = SimpleNamespace(send=lambda _: threads.append(threading.current_thread()), **attributes)
    monitor_with(sink).check(EMPTY)
    assert threads == [threading.current_thread()]
