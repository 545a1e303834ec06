"""A limit on how long a sink waits for a server, whatever its client library would do."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from rks_monitor.errors import InputError

T = TypeVar("T")

_MOST_STUCK = 16


def checked_timeout(timeout: object) -> float:
    """Validate a sink's `timeout`."""
    if isinstance(timeout, bool) or not isinstance(timeout, int | float) or not 0 < timeout <= 3600:
        raise InputError(f"A sink's timeout cannot be {timeout!r}: give seconds, up to 3,600.")
    return float(timeout)


class Deadline:
    """A number of seconds to spend waiting for one server, shared by several calls.

    Calls that were given up on are counted by `server`, so that they cannot pile up for ever.
    """

    def __init__(self, seconds: float, server: str) -> None:
        self.left = seconds
        self._thread_name = f"rks-monitor: {server}"
        self._message = f"the server did not answer within {seconds:g} s"

    def call(self, function: Callable[[], T]) -> T:
        """Return `function()`, or raise `TimeoutError` and leave it to finish unobserved."""
        running = sum(thread.name == self._thread_name for thread in threading.enumerate())
        if self.left <= 0 or running >= _MOST_STUCK:
            raise TimeoutError(self._message)
        outcome: Future[T] = Future()

        def work() -> None:
            try:
                outcome.set_result(function())
            except BaseException as error:
                outcome.set_exception(error)

        # A daemon, unlike a pool's worker, does not keep the process from exiting.
        thread = threading.Thread(target=work, name=self._thread_name, daemon=True)
        started = time.monotonic()
        thread.start()
        thread.join(self.left)
        self.left -= time.monotonic() - started
        if not outcome.done():
            raise TimeoutError(self._message)
        return outcome.result()
