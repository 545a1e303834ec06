"""Parquet files, and Arrow's files and streams."""

from __future__ import annotations

import io
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from rks_monitor import limits
from rks_monitor.errors import InputError
from rks_monitor.readers.reader import DamagedFileError, Reader
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import depth, names
from rks_monitor.tables.arrow import flattened, to_frame
from rks_monitor.tables.source import PIECE_CELLS

_SPARK_KEY = b"org.apache.spark.version"


def as_frames(
    tables: Iterable[pa.Table], schema: pa.Schema, settings: ComparisonSettings
) -> Iterator[pd.DataFrame]:
    """A frame for each table, or one empty frame if there is none."""
    wanted, empty = names.in_settings(settings), True
    for table in tables:
        empty = False
        yield to_frame(flattened(table, wanted))
    if empty:
        yield to_frame(flattened(schema.empty_table(), wanted))


def open_parquet(stream: Any, n_columns: int = 0) -> pq.ParquetFile:
    return pq.ParquetFile(
        stream,
        # Pre-buffering keeps all that was read, and with no buffer a row group is read whole.
        pre_buffer=False,
        buffer_size=max(2**24 // max(n_columns, 16), 2**14),
        coerce_int96_timestamp_unit="us",  # nanoseconds end in 2262
        page_checksum_verification=True,
    )


def parquet_batches(parquet: pq.ParquetFile) -> Iterator[pa.RecordBatch]:
    n_rows = max(PIECE_CELLS // _cells_in_a_row(parquet.metadata), 256)
    return parquet.iter_batches(n_rows, use_threads=False)


class _ArrowReader(Reader):
    @abstractmethod
    def _schema(self, stream: IO[bytes]) -> pa.Schema: ...

    @abstractmethod
    def _tables(self, stream: IO[bytes]) -> Iterator[pa.Table]: ...

    def _read_columns(self) -> list[str]:
        with self._opened() as stream:
            self.schema = self._schema(stream)
        depth.check_schema(self.schema)
        return flattened(self.schema.empty_table(), names.in_settings(self.settings)).column_names

    def frames(self) -> Iterator[pd.DataFrame]:
        with self._opened() as stream:
            yield from as_frames(self._tables(stream), self.schema, self.settings)

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        with self.file.open() as stream:
            try:
                yield stream
            except OSError as error:
                # Arrow reports bad bytes this way; a failing disk or network gives an errno.
                if type(error) is not OSError or error.errno is not None:
                    raise
                if "too deeply nested" in str(error):
                    raise depth.too_deep(self.file.label) from None
                complaint = str(error)
                if "flatbuffer" in complaint.lower():  # all that Arrow says of a very deep schema
                    complaint += f" Or it is nested past the limit of {limits.MAX_NESTING} levels."
                raise DamagedFileError(self.file.label, complaint) from None


class ParquetReader(_ArrowReader):
    def _schema(self, stream: IO[bytes]) -> pa.Schema:
        parquet = open_parquet(stream)
        schema = parquet.schema_arrow
        if _SPARK_KEY not in (schema.metadata or {}):
            return schema
        # INT96 has no zone, but Spark writes its instants so, in UTC.
        instants = {column.path for column in parquet.schema if column.physical_type == "INT96"}
        in_utc = pa.timestamp("us", "UTC")
        fields = [field.with_type(in_utc) if field.name in instants else field for field in schema]
        return pa.schema(fields, schema.metadata)

    def _tables(self, stream: IO[bytes]) -> Iterator[pa.Table]:
        for batch in parquet_batches(open_parquet(stream, len(self.columns))):
            yield pa.Table.from_arrays(batch.columns, schema=self.schema)


class FeatherReader(_ArrowReader):
    def _schema(self, stream: IO[bytes]) -> pa.Schema:
        return pa.ipc.open_file(stream).schema

    def _tables(self, stream: IO[bytes]) -> Iterator[pa.Table]:
        ipc = pa.ipc.open_file(stream)
        return (_validated(ipc.get_batch(at)) for at in range(ipc.num_record_batches))


class ArrowStreamReader(_ArrowReader):
    def _schema(self, stream: IO[bytes]) -> pa.Schema:
        return pa.ipc.open_stream(stream).schema

    def _tables(self, stream: IO[bytes]) -> Iterator[pa.Table]:
        return gathered(map(_validated, self._batches(stream)))

    def _batches(self, stream: IO[bytes]) -> Iterator[pa.RecordBatch]:
        """A writer that appends leaves several streams in a file, and Arrow stops at the first."""
        buffered = io.BufferedReader(stream)  # type: ignore[type-var]
        while buffered.peek(1):
            batches = pa.ipc.open_stream(buffered)
            if batches.schema != self.schema:
                raise InputError(
                    f"{self.file.label} holds Arrow streams with different columns. "
                    "Write each to a file of its own."
                )
            yield from batches


def gathered(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Small tables of one schema, joined into pieces large enough to count quickly."""
    held: list[pa.Table] = []
    n_bytes = 0
    for table in tables:
        held.append(table)
        n_bytes += table.get_total_buffer_size()  # older pyarrow has no `nbytes` for string views
        if n_bytes >= 4 * PIECE_CELLS:
            yield pa.concat_tables(held)
            held, n_bytes = [], 0
    if held:
        yield pa.concat_tables(held)


def _validated(batch: pa.RecordBatch) -> pa.Table:
    """Arrow trusts a file's offsets, and a damaged one would crash the process."""
    batch.validate(full=True)
    return pa.Table.from_batches([batch])


def _cells_in_a_row(metadata: pq.FileMetaData) -> int:
    """Counting each element of a list, and each eight bytes of long text."""
    if metadata.num_row_groups == 0:
        return 1
    group = metadata.row_group(0)
    n_values = sum(group.column(at).num_values for at in range(group.num_columns))
    return max(max(n_values, group.total_byte_size // 8) // max(group.num_rows, 1), 1)
