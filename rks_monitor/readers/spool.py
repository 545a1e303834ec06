"""Rows that can be read only once, kept on disk for the several passes of a check."""

from __future__ import annotations

import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from rks_monitor.errors import InputError
from rks_monitor.readers.columnar import as_frames
from rks_monitor.readers.cursors import with_known_types
from rks_monitor.readers.scratch import Scratch
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import names
from rks_monitor.tables.source import Source


class SpooledSource(Source):
    """Each piece is Parquet of its own, since pieces may differ in their types."""

    def __init__(
        self, tables: Generator[pa.Table, None, None], label: str, settings: ComparisonSettings
    ) -> None:
        super().__init__(label)
        self._settings = settings
        self._scratch = Scratch()
        self._ends = [0]
        self._schemas: list[pa.Schema] = []
        try:
            with closing(tables):
                for table in tables:
                    self._add(table)
        except BaseException:
            self._scratch.remove()
            raise

    def frames(self) -> Iterator[pd.DataFrame]:
        tables = map(self._piece, self._ends, self._ends[1:])
        return as_frames(tables, self._schemas[0], self._settings)

    def _add(self, table: pa.Table) -> None:
        if table.schema not in self._schemas:
            names.check(table.column_names, self.label)
            self._schemas.append(table.schema)
        try:
            pq.write_table(table, self._scratch.file, use_dictionary=False, write_statistics=False)
        except OSError as error:
            raise InputError(
                f"Cannot keep the rows of {self.label} in {tempfile.gettempdir()}: {error}. "
                "Set TMPDIR to a folder with more room."
            ) from None
        self._ends.append(self._scratch.file.tell())

    def _piece(self, start: int, end: int) -> pa.Table:
        data = self._scratch.read(start, end - start)
        table = pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
        return with_known_types(table, self._schemas)
