"""A path or a URL as one table, whether it names a file, a folder or a pattern."""

from __future__ import annotations

import csv
import glob
import io
import lzma
import os
import posixpath
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote, urlsplit

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa

from rks_monitor.errors import InputError, RKSError, quoted
from rks_monitor.readers.formats import is_table_name, reader_for
from rks_monitor.readers.reader import DamagedFileError, EmptyFileError, File, Reader
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import names, numbers
from rks_monitor.tables.source import Source

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, csv.Error, pa.ArrowException)
_TRANSACTION_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}


class FileSource(Source):
    """One file or many. Folders named ``key=value`` below the location become columns."""

    def __init__(
        self, location: str, settings: ComparisonSettings, storage_options: Mapping[str, Any]
    ) -> None:
        super().__init__(_without_secrets(location))
        self._settings = settings
        with _explained(self.label):
            self._files = _find(location, self.label, storage_options)

    def frames(self) -> Iterator[pd.DataFrame]:
        for reader in self._readers:
            is_alone = len(self._readers) == 1 and not reader.file.keys
            with _explained(reader.file.label):
                for frame in reader.frames():
                    yield frame if is_alone else self._fit(frame, reader.file)

    @cached_property
    def _readers(self) -> list[Reader]:
        """One for each file, but for the empty ones that jobs leave for empty partitions."""
        readers = []
        for file in self._files:
            with _explained(file.label), suppress(EmptyFileError):
                readers.append(reader_for(file, self._settings, self._note))
                names.check(readers[-1].columns, file.label)
        if not readers:
            raise EmptyFileError(self.label)
        return readers

    @cached_property
    def _columns(self) -> list[str]:
        """Every file's columns, under the first spelling of each."""
        union: list[str] = []
        for reader in self._readers:
            columns = list(dict.fromkeys([*reader.columns, *reader.file.keys]))
            known = names.locate(columns, union)
            if union and reader.columns and not known:
                raise InputError(
                    f"{reader.file.label} has no column in common with the files before it. "
                    "Name one file, or a pattern such as 'folder/sales-*.csv'."
                )
            union += [name for name in columns if name not in known]
        names.check_count(len(union), self.label)
        return union

    def _fit(self, frame: pd.DataFrame, file: File) -> pd.DataFrame:
        keys = {key: _key_value(text) for key, text in file.keys.items() if key not in frame}
        frame = pd.concat([frame, pd.DataFrame(keys, frame.index)], axis=1) if keys else frame
        if frame.columns.tolist() == self._columns:
            return frame
        found = names.locate(self._columns, frame.columns)
        if len(frame) and (absent := [name for name in self._columns if name not in found]):
            self._note(f"Some files of {self.label} lack {quoted(absent)}; those cells are gaps.")
        respelt = frame.rename(columns={theirs: ours for ours, theirs in found.items()})
        return respelt.reindex(columns=self._columns)

    def _note(self, text: str) -> None:
        if text not in self.notes and len(self.notes) < 10:
            self.notes.append(text)


def _find(location: str, label: str, storage_options: Mapping[str, Any]) -> list[File]:
    if "://" in location:
        system, path = fsspec.core.url_to_fs(location, **storage_options)
        system.invalidate_cache()  # a long-lived process must see files that arrived since
    elif not location:
        raise InputError("The path of a table is empty. Name a file or a folder.")
    elif (local := Path(os.path.expanduser(location))).is_fifo():
        return [File(label, partial(io.BytesIO, local.read_bytes()))]  # it can be read only once
    else:
        system, path = fsspec.filesystem("file"), local.absolute().as_posix()
    if location.startswith(("http://", "https://")):
        return [File(label, _Download(system, path, label).open)]
    if system.isfile(path):
        return [File(label, partial(system.open, path, "rb"))]
    root, paths = _expand(system, path, label)
    shown = label[: len(label) - len(path) + len(root)].rstrip("/")
    files = []
    for found in paths:
        below = found[len(root) :].lstrip("/")
        name = posixpath.join(shown, below)
        files.append(File(name, partial(system.open, found, "rb"), _partition_keys(below)))
    return files


class _Download:
    """Readers seek and servers need not serve ranges, so fetch once to a temporary file."""

    def __init__(self, system: Any, url: str, label: str) -> None:
        handle, self._path = tempfile.mkstemp(prefix="rks-monitor-")
        os.close(handle)
        weakref.finalize(self, os.unlink, self._path)
        try:
            system.get_file(url, self._path)
        except Exception as error:  # its own words would repeat the URL's secrets
            cause = getattr(error, "status", None) or type(error).__name__
            raise InputError(f"Cannot download {label} ({cause}). Check the address.") from None

    def open(self) -> IO[bytes]:
        return open(self._path, "rb")


def _expand(system: Any, path: str, label: str) -> tuple[str, list[str]]:
    """The folder that a location starts from, and the table files in it or matching it."""
    if system.isdir(path):
        root, paths = path, system.find(path)
    elif glob.has_magic(path):
        parts = path.split("/")
        root = "/".join(parts[: [glob.has_magic(part) for part in parts].index(True)])
        paths = [
            found
            for match, details in system.glob(path, detail=True).items()
            for found in (system.find(match) if details["type"] == "directory" else [match])
        ]
    else:
        raise FileNotFoundError(path)
    below = {found: found[len(root) :].strip("/").split("/") for found in sorted(set(paths))}
    for log, kind in _TRANSACTION_LOGS.items():
        if any(log in parts for parts in below.values()):
            raise InputError(
                f"{label} is a {kind} table, whose folder also holds rows that were deleted. "
                "Read it with its own library, and pass the frame."
            )
    visible = [found for found, parts in below.items() if not any(map(_is_hidden, parts))]
    tables = [found for found in visible if is_table_name(found, strictly=True)]
    tables = tables or [found for found in visible if is_table_name(found, strictly=False)]
    if not tables:
        raise InputError(f"No CSV, Parquet, JSON Lines or Excel file was found at {label}.")
    return root, tables


def _is_hidden(part: str) -> bool:
    return part.startswith((".", "_", "~$")) and "=" not in part


def _partition_keys(below: str) -> dict[str, str]:
    pairs = [part.partition("=") for part in below.split("/")[:-1]]
    return {unquote(key): unquote(value) for key, equals, value in pairs if equals}


def _key_value(text: str) -> Any:
    if text == "__HIVE_DEFAULT_PARTITION__":
        return np.nan
    cell = pa.array([text])
    number = None if numbers.has_leading_zeros(cell) else numbers.cast(cell, pa.int64())
    return text if number is None else number[0].as_py()


def _without_secrets(location: str) -> str:
    """A URL without its password or signature, since labels end up in reports."""
    if "://" not in location:
        return location
    scheme, _, rest = location.partition("://")
    host, slash, path = rest.partition("/")
    if scheme in ("http", "https"):
        path = urlsplit(slash + path).path[1:]
        host = host.partition("?")[0]
    return f"{scheme}://{host.rpartition('@')[2] if ':' in host else host}{slash}{path}"


@contextmanager
def _explained(label: str) -> Iterator[None]:
    try:
        yield
    except (RKSError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"There is no file or folder {label}. Check the path.") from None
    except ImportError as error:
        raise InputError(f"Reading {label} needs a package that is missing: {error}") from None
    except _DAMAGE as error:
        raise DamagedFileError(label, error) from None
    except Exception as error:  # each file system has exceptions of its own
        raise InputError(f"Cannot read {label}: {error}") from error
