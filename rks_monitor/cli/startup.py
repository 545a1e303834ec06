"""Loading libraries takes most of a short command's time. This makes it take less."""

from __future__ import annotations

import atexit
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

_NEW_OBJECTS = 200_000  # between two collections; Python's own number is 700
_HEAD_START = 0.15  # seconds; an input that is refused at once does not wait for torch


def collect_less_garbage() -> None:
    """For a process that is the command. Imports make very many objects, and all of them stay."""
    gc.set_threshold(_NEW_OBJECTS, 50, 50)
    atexit.register(gc.freeze)


@contextmanager
def torch_meanwhile() -> Iterator[None]:
    """Load torch on another thread while the tables are read."""
    timer = threading.Timer(_HEAD_START, _load_torch)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def _load_torch() -> None:
    with suppress(Exception):  # the test imports it again, and reports what went wrong
        import_module("torch")
