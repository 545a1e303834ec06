"""A temporary file with no name, so that not even a killed process leaves rows behind."""

from __future__ import annotations

import io
import os
import tempfile
import threading
import weakref
from typing import IO, Any


class Scratch:
    """Write to `file`, and then read from any number of threads."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(prefix="rks-monitor-", buffering=0)  # noqa: SIM115
        self.remove = weakref.finalize(self, self.file.close)
        self._lock = threading.Lock()

    def read(self, start: int, size: int) -> bytes:
        with self._lock:
            self.file.seek(start)
            return self.file.read(size)

    def open(self) -> IO[bytes]:
        """A stream with a position of its own."""
        return io.BufferedReader(_View(self))


class _View(io.RawIOBase):
    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._position = scratch, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._scratch.read(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        end = os.fstat(self._scratch.file.fileno()).st_size
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: end}
        self._position = max(origins[whence] + offset, 0)
        return self._position
