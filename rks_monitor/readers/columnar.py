"""Parquet and Feather files."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from rks_monitor.readers.reader import Reader
from rks_monitor.tables import names
from rks_monitor.tables.arrow import flattened, to_frame
from rks_monitor.tables.source import PIECE_CELLS


class _ArrowReader(Reader):
    schema: pa.Schema

    def _flat(self, table: pa.Table) -> pa.Table:
        return flattened(table, names.in_settings(self.settings))

    def _frames(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pd.DataFrame]:
        empty = True
        for batch in batches:
            empty = False
            yield to_frame(self._flat(pa.Table.from_batches([batch], self.schema)))
        if empty:
            yield to_frame(self._flat(self.schema.empty_table()))


class ParquetReader(_ArrowReader):
    def _read_columns(self) -> list[str]:
        with self.file.open() as stream:
            self.schema = pq.read_schema(stream)
        return self._flat(self.schema.empty_table()).column_names

    def frames(self) -> Iterator[pd.DataFrame]:
        with self.file.open() as stream:
            # Pre-buffering keeps all that was read, and with no buffer a row group is read whole.
            buffer_size = max(2**24 // max(len(self.columns), 16), 2**14)
            parquet = pq.ParquetFile(stream, pre_buffer=False, buffer_size=buffer_size)
            n_rows = max(PIECE_CELLS // _cells_in_a_row(parquet.metadata), 256)
            yield from self._frames(parquet.iter_batches(n_rows, use_threads=False))


class FeatherReader(_ArrowReader):
    def _read_columns(self) -> list[str]:
        with self.file.open() as stream:
            self.schema = pa.ipc.open_file(stream).schema
        return self._flat(self.schema.empty_table()).column_names

    def frames(self) -> Iterator[pd.DataFrame]:
        with self.file.open() as stream:
            ipc = pa.ipc.open_file(stream)
            yield from self._frames(ipc.get_batch(at) for at in range(ipc.num_record_batches))


def _cells_in_a_row(metadata: pq.FileMetaData) -> int:
    """Counting each element of a list, and each eight bytes of long text."""
    if metadata.num_row_groups == 0:
        return 1
    group = metadata.row_group(0)
    n_values = sum(group.column(at).num_values for at in range(group.num_columns))
    return max(max(n_values, group.total_byte_size // 8) // max(group.num_rows, 1), 1)
