"""A path or a URL as one table, whether it names a file, a folder or a pattern."""

from __future__ import annotations

import io
import posixpath
import re
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rks_monitor.errors import InputError, quoted
from rks_monitor.readers.addresses import NULL_PARTITION, Location, explained
from rks_monitor.readers.folders import Listing, list_files
from rks_monitor.readers.formats import reader_for
from rks_monitor.readers.lakes import open_lake
from rks_monitor.readers.query import how_to_query
from rks_monitor.readers.reader import DamagedFileError, EmptyFileError, File, Reader
from rks_monitor.readers.scratch import Scratch
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import names, numbers
from rks_monitor.tables.source import Source

_MOST_NOTES = 20
_DATABASE_URL = re.compile(
    r"(?i)(jdbc:\w+|postgres(ql)?|mysql|mariadb|sqlite|duckdb|mssql|oracle|snowflake|bigquery"
    r"|redshift|trino|clickhouse)(\+\w+)?://"
)


def open_location(
    text: str, settings: ComparisonSettings, storage_options: Mapping[str, Any]
) -> Source:
    if scheme := _DATABASE_URL.match(text):
        raise InputError(f"A {scheme[0]} URL is a database's. {how_to_query('URL')}")
    location = Location.of(text, storage_options)
    with explained(location.label):
        lake = None if location.is_web else open_lake(location, settings)
        return lake or FileSource(_listing(location), location.label, settings)


class FileSource(Source):
    """One file or many. Folders named ``key=value`` below the location become columns."""

    def __init__(self, listing: Listing, label: str, settings: ComparisonSettings) -> None:
        super().__init__(label)
        self._listing, self._settings = listing, settings

    def frames(self) -> Iterator[pd.DataFrame]:
        for reader in self._readers:
            is_alone = len(self._readers) == 1 and not reader.file.keys
            with explained(reader.file.label):
                for frame in reader.frames():
                    yield frame if is_alone else self._fit(frame, reader.file)

    @cached_property
    def _readers(self) -> list[Reader]:
        """One for each file, but for the empty ones that jobs leave for empty partitions."""
        readers, empty, skipped = [], [], list(self._listing.skipped)
        for file in self._listing.sure:
            try:
                readers.append(self._reader(file))
            except EmptyFileError:
                empty.append(self._below(file))
        known = {name for reader in readers for name in reader.columns}
        for file in self._listing.doubtful:
            if self._belongs(file, known):
                readers.append(self._reader(file))
            else:
                skipped.append(self._below(file))
        if not readers:
            raise EmptyFileError(self.label)
        for files, reason in ((empty, "empty"), (skipped, "hidden, or not part of the table")):
            if files:
                self.notes.insert(0, f"Skipped in {self.label}, as {reason}: {quoted(files, 10)}.")
        return sorted(readers, key=lambda reader: reader.file.label)

    def _reader(self, file: File) -> Reader:
        with explained(file.label):
            reader = reader_for(file, self._settings, self._note)
            names.check(reader.columns, file.label)
        return reader

    def _belongs(self, file: File, known: set[str]) -> bool:
        """Whether a file whose name says little has the columns of the others."""
        try:
            with explained(file.label):
                columns = reader_for(file, self._settings, lambda _: None).columns
        except InputError as error:
            if isinstance(error, DamagedFileError) or error.__cause__:
                raise  # it is a table, or it could not be opened to see
            return False
        return not known or len(names.locate(columns, known)) > min(len(columns), len(known)) / 2

    def _below(self, file: File) -> str:
        name = file.label.removeprefix(self.label).lstrip("/")
        return name if file.label.startswith(self.label) else posixpath.basename(name)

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
            self._note(
                f"Some files of {self.label} lack {quoted(absent)}; those values are missing."
            )
        respelt = frame.rename(columns={theirs: ours for ours, theirs in found.items()})
        return respelt.reindex(columns=self._columns)

    def _note(self, text: str) -> None:
        if len(self.notes) >= _MOST_NOTES and text not in self.notes:
            text = f"There are more such notes on {self.label}. Read a file alone to see its own."
        if text not in self.notes:
            self.notes.append(text)


def _listing(location: Location) -> Listing:
    system, path, label = location.system, location.path, location.label
    if location.is_local and Path(path).is_fifo():  # it can be read only once
        return Listing([File(label, partial(io.BytesIO, Path(path).read_bytes()))])
    if location.is_web:
        return Listing([File(label, _downloaded(system, path, label).open)])
    if system.isfile(path):
        return Listing([File(label, partial(system.open, path, "rb"))])
    return list_files(location)


def _downloaded(system: Any, url: str, label: str) -> Scratch:
    """Readers seek and servers need not serve ranges, so fetch once to a temporary file."""
    scratch = Scratch()
    try:
        system.get_file(url, whole := io.BufferedWriter(scratch.file))  # it finishes short writes
        whole.detach()
    except Exception as error:  # its own words would repeat the URL's secrets
        cause = getattr(error, "status", None) or type(error).__name__
        raise InputError(f"Cannot download {label} ({cause}). Check the address.") from None
    return scratch


def _key_value(text: str) -> Any:
    if text == NULL_PARTITION:
        return np.nan
    cell = pa.array([text])
    number = None if numbers.has_leading_zeros(cell) else numbers.cast(cell, pa.int64())
    return text if number is None else number[0].as_py()
