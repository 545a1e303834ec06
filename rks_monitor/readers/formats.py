"""Telling a file's format from its first bytes, and unpacking it."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import IO, Any

import pyarrow as pa

from rks_monitor.errors import InputError, quoted
from rks_monitor.readers.columnar import ArrowStreamReader, FeatherReader, ParquetReader
from rks_monitor.readers.delimited import DelimitedReader
from rks_monitor.readers.excel import ExcelReader
from rks_monitor.readers.query import how_to_query
from rks_monitor.readers.reader import DamagedFileError, File, Reader
from rks_monitor.readers.records import RecordsReader
from rks_monitor.settings import ComparisonSettings

_TABLES = "parquet|pq|parq|csv|tsv|jsonl|ndjson|feather|arrows?|ipc"
_WORKBOOKS = "xlsx?|xlsm|xlsb|ods"
_ARCHIVES = "gz|gzip|bz2|xz|zst|zip"
_PACKED = rf"(\.({_ARCHIVES}))?$"
_TABLE_NAME = re.compile(rf"(?i)\.({_TABLES}){_PACKED}")
_OTHER_NAME = re.compile(
    rf"(?i)(\.(txt|tab|dat|data|json|snappy|c?\d+|{_WORKBOOKS})|/[^./]+){_PACKED}"
)
_DATA_SUFFIX = re.compile(rf"(?i)\.({_TABLES}|{_WORKBOOKS}|{_ARCHIVES})$")
_JSON_NAME = re.compile(rf"(?i)\.(jsonl?|ndjson){_PACKED}")
_PARQUET_NAME = re.compile(r"(?i)\.(parquet|pq|parq)$")
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
_BINARY_READERS: dict[bytes, type[Reader]] = {
    b"PAR1": ParquetReader,
    b"ARROW1": FeatherReader,
    b"\xff\xff\xff\xff": ArrowStreamReader,
    b"\xd0\xcf\x11\xe0": ExcelReader,
    b"PK\x03\x04": ExcelReader,
}
# Each of these would pass for text with a column or two.
_NOT_TABLES = {
    rb"(?s).{257}ustar(\x00|  \x00)": "a tar archive. Unpack it, and name the table or its folder.",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|\?xml |(html|table)(\s|>\s*<))": (
        "a web page or XML. Save the table as CSV, Parquet, JSON Lines or Excel."
    ),
    rb"ORC[\x00-\x08\x0e-\x1f]|Obj\x01": "an ORC or Avro file. Save the table as Parquet.",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the table with `git lfs pull`.",
    rb"SQLite format 3\x00": "an SQLite database. " + how_to_query("sqlite:///{}"),
    rb"(?s).{8}DUCK..\x00\x00": "a DuckDB database. " + how_to_query("duckdb:///{}"),
    rb"\x00\x01\x00\x00Standard (Jet|ACE) DB": "an Access database. Export the table as CSV.",
    rb"(?i)PGDMP|(--.*\s+){0,3}-- ?(postgresql database|mysql|mariadb) dump|PRAGMA foreign_keys=": (
        "a dump of a database. Restore it first. " + how_to_query("URL")
    ),
    rb"\x80[\x02-\x05](\x95|c[a-z]+[.\n])": (
        "a pickle, which is never opened, since it can run code. Save the table as Parquet."
    ),
    rb"\x93NUMPY|\x89HDF\r\n|<stata_dta>|\$FL[23]@\(#\)|RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]"
    rb"|\x00{12}\xc2\xea\x81\x60": (
        "a file of NumPy, HDF5, R, SAS, SPSS or Stata. Save the table as Parquet or CSV."
    ),
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a document or a picture. Save the table as CSV or Excel.",
}


def is_table_name(path: str, *, strictly: bool) -> bool:
    """Whether a folder's file is part of the table. A loose name needs more evidence."""
    return bool((_TABLE_NAME if strictly else _OTHER_NAME).search(path))


def has_data_suffix(path: str) -> bool:
    """Whether a name is plainly that of a table, a workbook or an archive."""
    return bool(_DATA_SUFFIX.search(path))


def reader_for(file: File, settings: ComparisonSettings, note: Callable[[str], None]) -> Reader:
    file = _unpacked(file, note)
    start = _start(file)
    kind = next((kind for mark, kind in _BINARY_READERS.items() if start.startswith(mark)), None)
    if kind is None and _PARQUET_NAME.search(file.label):
        raise InputError(f"{file.label} is not a Parquet file. Write it again, or rename it.")
    if kind is None:
        for mark, message in _NOT_TABLES.items():
            if re.match(mark, start):
                raise InputError(f"{file.label} is {message.replace('{}', file.label)}")
        if file.label.lower().endswith(".sql"):
            raise InputError(f"{file.label} holds SQL. Give it to --sql, or its text to `Query`.")
        is_json = _JSON_NAME.search(file.label) or re.match(rb'(\xef\xbb\xbf)?[\s[]*\{\s*"', start)
        kind = RecordsReader if is_json else DelimitedReader
    return kind(file, settings, note)


def _start(file: File) -> bytes:
    with file.open() as stream:
        return stream.read(512)


def _unpacked(file: File, note: Callable[[str], None]) -> File:
    start = _start(file)
    for mark, unpack in _UNPACKERS.items():
        if start.startswith(mark):
            return replace(file, open=partial(_open_through, file, unpack))
    if not start.startswith(b"PK\x03\x04"):
        return file
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
    if {"[Content_Types].xml", "mimetype"}.intersection(members):
        return file  # a workbook
    others = [name for name in members if not _TABLE_NAME.search(name)]
    if others and len(others) == len(members) - 1:
        members = [name for name in members if name not in others]
        note(f"Read {quoted(members)} from {file.label}, and skipped {quoted(others)}.")
    if len(members) != 1:
        raise InputError(f"{file.label} holds {quoted(members)}. Unzip it, and name one table.")
    return replace(
        file, open=partial(_open_through, file, lambda raw: zipfile.ZipFile(raw).open(members[0]))
    )


@contextmanager
def _open_through(file: File, unpack: Callable[[IO[bytes]], Any]) -> Iterator[IO[bytes]]:
    with file.open() as raw:
        try:
            with unpack(raw) as stream:
                yield stream
        except OSError as error:
            # gzip, bz2 and zstd report bad bytes this way; a failing disk gives an errno.
            if type(error) in (OSError, gzip.BadGzipFile) and error.errno is None:
                raise DamagedFileError(file.label, error) from None
            raise
