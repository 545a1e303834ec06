"""A limit on how long a sink waits for a server, whatever its client library would do."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from datetime import timedelta
from typing import TypeVar

from rks_monitor.errors import InputError

T = TypeVar("T")

_MOST_STUCK = 16
_PATIENT_SECONDS = 60.0

_patient = ContextVar("patient", default=False)


def checked_timeout(timeout: object) -> float:
    """Validate a sink's `timeout`."""
    if isinstance(timeout, bool) or not isinstance(timeout, int | float) or not 0 < timeout <= 3600:
        raise InputError(f"A sink's timeout cannot be {timeout!r}: give seconds, up to 3,600.")
    return float(timeout)


@contextmanager
def patiently() -> Iterator[None]:
    """No batch is waiting, so deadlines made in here guard only against a silent server."""
    token = _patient.set(True)
    try:
        yield
    finally:
        _patient.reset(token)


class Deadline:
    """A number of seconds to spend waiting for one server, shared by several calls.

    Under `patiently`, each call has a long limit of its own instead. Calls that were given up
    on are counted by `server`, so that they cannot grow without limit.
    """

    def __init__(self, seconds: float, server: str, *, most_stuck: int = _MOST_STUCK) -> None:
        self._shared = not _patient.get()
        self.seconds = seconds if self._shared else max(seconds, _PATIENT_SECONDS)
        self._left = self.seconds
        self._answered = False
        self._server, self._most_stuck = server, most_stuck

    def call(
        self,
        function: Callable[[], T],
        *,
        service: str = "",
        if_late: Callable[[], object] = lambda: None,
    ) -> T:
        """Return `function()`, or raise `TimeoutError` and call `if_late` should it yet succeed.

        Calls that are stuck in one `service` of the server do not bar calls to another.
        """
        stuck_name = f"rks-monitor, given up on: {self._server} {service}"
        n_stuck = sum(thread.name == stuck_name for thread in threading.enumerate())
        if n_stuck >= self._most_stuck:
            requests = "an earlier request" if n_stuck == 1 else f"{n_stuck} earlier requests"
            raise TimeoutError(f"the server has yet to answer {requests}")
        if self._left <= 0:
            raise self._late()
        started = time.monotonic()
        thread, outcome = start_thread(function)
        thread.join(self._left)
        self._spend(time.monotonic() - started)
        if not outcome.done():
            thread.name = stuck_name
            outcome.add_done_callback(lambda done: done.exception() or if_late())
            raise self._late()
        self._answered = True
        return outcome.result()

    def pause(self, seconds: float) -> bool:
        """Sleep, unless that would use up the time that is left (False)."""
        if seconds >= self._left:
            return False
        time.sleep(seconds)
        self._spend(seconds)
        return True

    def _spend(self, seconds: float) -> None:
        if self._shared:
            self._left -= seconds

    def _late(self) -> TimeoutError:
        if not self._answered:
            return TimeoutError(f"the server did not answer within {self.seconds:g} s")
        advice = "; `sync` waits longer" if self._shared else ""
        return TimeoutError(
            f"the server was reached, but then did not answer within {self.seconds:g} s: it is "
            f"slow, or it answers with errors that its client retries{advice}"
        )


def within_timeout(
    sink: object, function: Callable[[], object], *, if_late: Callable[[], object] = lambda: None
) -> None:
    """Call one of a sink's methods, and wait no longer than its `timeout` if it has one.

    A sink that `keeps_timeout` itself is called on this thread, whose state it may need.
    """
    timeout = getattr(sink, "timeout", None)
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
    if (
        getattr(sink, "keeps_timeout", False)
        or isinstance(seconds, bool)
        or not isinstance(seconds, int | float)
        or not 0 < seconds < threading.TIMEOUT_MAX
    ):
        function()
    else:  # one call at a time, since a user's sink need not be safe among threads
        Deadline(seconds, f"sink {id(sink)}", most_stuck=1).call(function, if_late=if_late)


def start_thread(function: Callable[[], T]) -> tuple[threading.Thread, Future[T]]:
    """Run a function in a daemon, which unlike a pool's worker lets the process exit."""
    outcome: Future[T] = Future()
    context = copy_context()

    def work() -> None:
        try:
            outcome.set_result(context.run(function))
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=work, name="rks-monitor", daemon=True)
    thread.start()
    return thread, outcome
