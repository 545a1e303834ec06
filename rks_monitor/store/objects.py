"""JSON and Parquet objects, each read only if it matches the checksum it was written with."""

from __future__ import annotations

import hashlib
import json
import operator
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypedDict

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from rks_monitor.errors import StoreError
from rks_monitor.store.files import Files, MemoryFiles, unique_name
from rks_monitor.tables.arrow import to_arrow, to_frame
from rks_monitor.tables.source import Source

MARKER = "format.json"


class Pointer(TypedDict):
    """An object's name, and what it must hold."""

    name: str
    size: int
    sha256: str


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def json_bytes(value: Any) -> bytes:
    return json.dumps(value, allow_nan=False, separators=(",", ":")).encode()


def parquet_bytes(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    # Floats seldom repeat, and looking for repeats takes most of the time.
    repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    pq.write_table(table, sink, use_dictionary=repeating, write_statistics=False)
    return sink.getvalue().to_pybytes()


def parquet_table(data: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)


def write(files: Files, folder: str, suffix: str, data: bytes) -> Pointer:
    name = f"{folder}/{unique_name()}.{suffix}"
    files.create(name, data)  # the name is ours alone, so if it is taken, a retry of ours took it
    return Pointer(name=name, size=len(data), sha256=checksum(data))


def write_rows(files: Files, folder: str, frame: pd.DataFrame) -> Pointer:
    return write(files, folder, "parquet", parquet_bytes(to_arrow(frame)))


def write_table(files: Files, folder: str, rows: Source, written: list[Pointer]) -> int:
    """Write a table an object a piece, adding each to `written`, and return its row count."""
    if rows.remote and not isinstance(files, MemoryFiles):
        # The marker is written first, so a worker that cannot see it has another disk.
        with suppress(StoreError):
            parts = sorted(rows.fold(partial(_write_remotely, files, folder), operator.add))
            if {pointer["name"] for *_, pointer in parts} <= set(files.names(folder)):
                written += [pointer for *_, pointer in parts]
                return sum(n_rows for _, n_rows, _ in parts)
    n_rows = 0
    for frame in rows.frames():
        written.append(write_rows(files, folder, frame))
        n_rows += len(frame)
    return n_rows


def _write_remotely(
    files: Files, folder: str, frame: pd.DataFrame, start: int
) -> list[tuple[int, int, Pointer]]:
    if files.read(MARKER) is None:
        raise StoreError(f"This worker cannot see {files.root}.")
    return [(start, len(frame), write_rows(files, folder, frame))]


def fault(data: bytes | None, pointer: Pointer) -> str | None:
    """What is wrong with an object's bytes, if anything."""
    if data is None:
        return "is missing"
    if len(data) != pointer["size"]:
        return f"has {len(data):,} bytes where {pointer['size']:,} were written"
    return None if checksum(data) == pointer["sha256"] else "does not match its checksum"


class Damage(StoreError):
    """Its one argument is about one file."""

    def __str__(self) -> str:
        return f"{self.args[0]} `rks-monitor verify` lists all the damage."


def damaged(files: Files, name: str, problem: str) -> Damage:
    remedies = {
        "references": "set the reference again",
        "reports": "prune that report",
        "labels": "run `prune`, which forgets those labels, and add them again",
    }
    otherwise = remedies.get(name.partition("/")[0], "start a new store")
    return Damage(
        f"The store is damaged: {files.where(name)} {problem}. Restore that file from a backup, "
        f"or {otherwise}."
    )


def read(files: Files, pointer: Pointer) -> bytes:
    data = files.read(pointer["name"])
    if problem := fault(data, pointer):
        raise damaged(files, pointer["name"], problem)
    assert data is not None
    return data


class StoredRows(Source):
    """Rows kept as Parquet objects, read one at a time."""

    def __init__(self, files: Files, parts: Sequence[Pointer], label: str) -> None:
        super().__init__(label)
        self._files = files
        self._parts = parts

    def frames(self) -> Iterator[pd.DataFrame]:
        for part in self._parts:
            yield to_frame(parquet_table(read(self._files, part)))
