"""The numbered records that make writes visible, and put all writers in one order.

A writer claims the next number by creating its file, which only one writer can do. The loser
reads the winner's record and tries again. Records are never deleted, so no number is ever
free twice. An index file sums up the log so far, and only saves time.
"""

from __future__ import annotations

import json
import logging
import random
import re
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from rks_monitor.errors import StoreError
from rks_monitor.store.files import SAFE_PLACES, Files
from rks_monitor.store.ledger import Ledger
from rks_monitor.store.objects import (
    MARKER,
    checksum,
    damaged,
    json_bytes,
    parquet_bytes,
    parquet_table,
)

# Format 2 adds late labels, and 3 answers and performance incidents. A store keeps the lowest that
# it needs, which older versions can use.
FIRST_FORMAT, FORMAT = 1, 3
MARKER_BYTES = json_bytes({"format": FIRST_FORMAT}) + b"\n"
INDEX_NAME = re.compile(r"index/(\d{12})-([0-9a-f]{64})\.parquet")

_RECORDS_PER_INDEX = 32
_NETWORK_TRIES = 3  # S3 may refuse both of two writers that claim a name at the same moment
_SEALED = re.compile(rb'\{"sha256":"([0-9a-f]{64})","record":(.*)\}\n', re.DOTALL)

logger = logging.getLogger("rks_monitor")


class Log:
    """One process's view of the log. Not safe across threads: `Store` holds a lock."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._ledger = Ledger()
        self._head = 0
        self._head_bytes: bytes | None = None
        self._probed = False

    @property
    def head(self) -> bytes | None:
        """The last record that was read."""
        return self._head_bytes

    def has_grown(self) -> bool:
        """Whether a record follows `head`. Unlike `read`, it does not notice a replaced store."""
        return self._head_bytes is None or self._files.read(record_name(self._head + 1)) is not None

    def read(self, *, look_past: tuple[int, ...] = ()) -> Ledger:
        """The present state. Its cost depends on what is new, not on what is stored."""
        # A store that was replaced or restored under a long-lived process is read afresh.
        known = self._head_bytes
        if known is not None and self._files.read(record_name(self._head)) == known:
            self._catch_up(look_past=look_past)
            return self._ledger
        try:
            self._open()
            self._catch_up(look_past=(1, 2, 4, 8))
        except StoreError:
            self._head_bytes = None
            raise
        return self._ledger

    def prepare(self) -> None:
        """Make the store if it is new, or refuse its place. Call this before writing anything."""
        is_new = not has_marker(self._files)
        if is_new:
            self._files.create(MARKER, MARKER_BYTES)
        # An old store is probed too, since it may have been copied here from a safer place.
        if (is_new or not self._probed) and self._files.create(MARKER, MARKER_BYTES):
            if is_new:
                self._files.delete(MARKER)
            raise StoreError(
                f"{self._files.root} ignores conditional writes (If-None-Match), so two writers "
                f"could overwrite each other. Upgrade its server if it has one. {SAFE_PLACES}"
            )
        self._probed = True

    def commit(self, propose: Callable[[Ledger], dict[str, Any] | None]) -> bool:
        """Append the record that `propose` makes of the latest state, unless it makes none."""
        failures = 0
        self.read(look_past=(1,))
        while (record := propose(self._ledger)) is not None:
            if not self._probed:
                self.prepare()
            number = self._head + 1
            # Every record from then on, or an older version would open the index and lose them.
            has_labels = record["event"] == "labels" or bool(self._ledger.labels)
            is_newest = record["event"] in ("answer", "performance")
            is_newest |= bool(self._ledger.answers or self._ledger.performance)
            data = _seal(record, number, FORMAT if is_newest else FIRST_FORMAT + has_labels)
            try:
                self._files.create(record_name(number), data)
            except StoreError:
                failures += 1
                if not self._files.networked or failures == _NETWORK_TRIES:
                    raise
                time.sleep(random.SystemRandom().uniform(0, 0.2))
            # Reading back settles who won, even if the answer to our own request was lost.
            if self._files.read(record_name(number)) == data:
                self._apply(data)
                if number % _RECORDS_PER_INDEX == 0:
                    with suppress(StoreError):  # the write itself is safe
                        self._write_index()
                return True
            self._catch_up()
        return False

    def _open(self) -> None:
        self._ledger, self._head, self._head_bytes = Ledger(), 0, None
        if not has_marker(self._files):
            return
        for name in reversed(self._files.names("index")):
            match, data = INDEX_NAME.fullmatch(name), self._files.read(name)
            if match is None or data is None:  # not ours, or just replaced by a newer one
                continue
            if checksum(data) != match[2]:
                logger.warning(
                    "%s is damaged, so the log is read instead.", self._files.where(name)
                )
                continue
            number = int(match[1])
            head_bytes = self._files.read(record_name(number))
            unseal(self._files, number, head_bytes)
            self._ledger = Ledger.from_table(parquet_table(data))
            self._head, self._head_bytes = number, head_bytes
            return

    def _catch_up(self, *, look_past: tuple[int, ...] = ()) -> None:
        """Read to the first missing record. One further on shows a hole, and not the end."""
        while True:
            number = self._head + 1
            data = self._files.read(record_name(number))
            if data is None:
                if not any(self._files.read(record_name(number + step)) for step in look_past):
                    return
                data = self._files.read(record_name(number))  # lost, or written a moment ago
            self._apply(data)

    def _apply(self, data: bytes | None) -> None:
        self._ledger.apply(unseal(self._files, self._head + 1, data))
        self._head, self._head_bytes = self._head + 1, data

    def _write_index(self) -> None:
        data = parquet_bytes(self._ledger.to_table())
        self._files.create(f"index/{self._head:012d}-{checksum(data)}.parquet", data)
        for name in list(filter(INDEX_NAME.fullmatch, self._files.names("index")))[:-2]:
            self._files.delete(name)


def record_name(number: int) -> str:
    return f"log/{number:012d}.json"


def has_marker(files: Files) -> bool:
    """Whether there is a store here. Raises if there is one that cannot be used."""
    data = files.read(MARKER)
    if data is None:
        if files.read(record_name(1)) is None:
            return False
        data = files.read(MARKER)  # lost, or written a moment ago
    if data == MARKER_BYTES:
        return True
    with suppress(ValueError, TypeError, KeyError):
        _refuse_newer(files, json.loads(data or b"")["format"], FIRST_FORMAT)
    raise damaged(files, MARKER, "is missing" if data is None else "is not as it was written")


def unseal(files: Files, number: int, data: bytes | None) -> dict[str, Any]:
    """The record in a log file's bytes."""
    if data is None:
        raise damaged(files, record_name(number), "is missing")
    match = _SEALED.fullmatch(data)
    if match is None or checksum(match[2]) != match[1].decode():
        raise damaged(files, record_name(number), "does not match its checksum")
    record = json.loads(match[2])
    _refuse_newer(files, record["format"])
    if record["number"] != number:
        raise damaged(files, record_name(number), f"is a copy of record {record['number']}")
    return record


def _seal(record: dict[str, Any], number: int, version: int) -> bytes:
    stamp = {"time": datetime.now(UTC).isoformat(), "token": secrets.token_hex(8)}
    body = json_bytes({"format": version, "number": number, **stamp, **record})
    return b'{"sha256":"%s","record":%s}\n' % (checksum(body).encode(), body)


def _refuse_newer(files: Files, found: int, known: int = FORMAT) -> None:
    if found > known:
        raise StoreError(
            f"The store at {files.root} has format {found}, as a newer version of rks-monitor "
            "writes it. Upgrade rks-monitor to open it."
        )
