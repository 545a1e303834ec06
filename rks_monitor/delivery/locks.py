"""Short claims in a store, so that checks running at once do not each send the same alarm."""

from __future__ import annotations

import hashlib
import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rks_monitor.store.files import Files

# Far longer than a send takes. It is the wait when a sender on another machine was killed.
_LASTS_SECONDS = 300


@contextmanager
def claim(files: Files, *subject: str) -> Iterator[bool]:
    """Yield whether this caller alone now holds the subject.

    An abandoned claim is outbid under the next number and not replaced, because only
    creating a file is atomic.
    """
    stem = f"claims/{hashlib.sha256(json.dumps(subject).encode()).hexdigest()[:32]}"
    mine = json.dumps([time.time(), socket.gethostname(), os.getpid()]).encode()
    number = 0
    while not files.create(f"{stem}-{number}", mine):
        theirs = files.read(f"{stem}-{number}")
        if theirs is None:  # just released
            continue
        if not _abandoned(theirs):
            yield False
            return
        number += 1
    try:
        yield True
    finally:
        for held in range(number, -1, -1):
            files.delete(f"{stem}-{held}")


def _abandoned(data: bytes) -> bool:
    try:
        made, host, pid = json.loads(data)
        if host == socket.gethostname() and os.name == "posix":
            os.kill(pid, 0)  # signal 0 only asks whether the process exists
    except (ProcessLookupError, ValueError, TypeError):
        return True
    except PermissionError:  # alive, and another user's
        pass
    return abs(time.time() - made) > _LASTS_SECONDS
