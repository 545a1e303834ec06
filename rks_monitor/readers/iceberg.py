"""Iceberg tables, read by `pyiceberg`."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import unquote_plus

import pandas as pd
import pyarrow as pa
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.expressions import AlwaysTrue, EqualTo, IsNull, Reference
from pyiceberg.expressions.literals import literal
from pyiceberg.io.fsspec import FsspecFileIO, FsspecInputFile
from pyiceberg.io.pyarrow import ArrowScan, pyarrow_to_schema, schema_to_pyarrow
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import DataScan, FileScanTask, StaticTable

from rks_monitor.errors import InputError, quoted
from rks_monitor.readers.addresses import Location, explained, partition_keys
from rks_monitor.readers.columnar import as_frames, gathered, open_parquet, parquet_batches
from rks_monitor.readers.lakes import ICEBERG_METADATA
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import names
from rks_monitor.tables.source import Source


class IcebergSource(Source):
    """The files of one scan, so that every pass reads the same rows whatever is written."""

    def __init__(self, scan: DataScan, label: str, settings: ComparisonSettings) -> None:
        super().__init__(label)
        self._scan, self._settings = scan, settings
        self._projection = scan.projection()
        self._schema = schema_to_pyarrow(self._projection, include_field_ids=False)
        names.check(self._schema.names, label)
        with _naming_lost_files(label):
            self._tasks = list(scan.plan_files())

    @classmethod
    def at(
        cls,
        location: Location,
        root: str,
        partition: Mapping[str, str],
        settings: ComparisonSettings,
    ) -> IcebergSource:
        """`root` is the table's folder, or one of its metadata files."""
        path = root if ICEBERG_METADATA.search(root) else _current_metadata(location, root)
        url, folder = location.url(path), location.url(path.rsplit("/", 2)[0])
        metadata = FromInputFile.table_metadata(FsspecInputFile(url, location.system))
        io = _SameSystemIO(location.system, metadata.location.rstrip("/"), folder)
        table = StaticTable(("table",), metadata, url, io, NoopCatalog("none"))
        scan, columns = table.scan(), table.schema().column_names
        for key in partition.keys() & columns:
            term, value = Reference(key), partition[key]
            scan = scan.filter(
                IsNull(term=term) if value == "null" else EqualTo(term=term, value=literal(value))
            )
        source = cls(scan, location.label, settings)
        source._keep({key: value for key, value in partition.items() if key not in columns})
        if path != root:
            source.notes.append(
                f"Read the Iceberg table at {location.label} as of {posixpath.basename(path)!r}, "
                "the newest metadata in its folder."
            )
        return source

    def frames(self) -> Iterator[pd.DataFrame]:
        with _naming_lost_files(self.label):
            yield from as_frames(gathered(self._tables()), self._schema, self._settings)

    def _keep(self, partition: Mapping[str, str]) -> None:
        """Narrow the files to a partition that is derived from a column, such as its day."""
        if not partition:
            return
        metadata, kept = self._scan.table_metadata, []
        for task in self._tasks:
            spec = metadata.specs()[task.file.spec_id]
            path = spec.partition_to_path(task.file.partition, metadata.schema())
            own = partition_keys(path.split("/"), unquote_plus)
            if unknown := partition.keys() - own.keys():
                raise InputError(
                    f"Not all of the Iceberg table at {self.label} is partitioned by "
                    f"{quoted(sorted(unknown))}. Check the path, or pass `table.scan(row_filter)`."
                )
            if partition.items() <= own.items():
                kept.append(task)
        self._tasks = kept

    def _tables(self) -> Iterator[pa.Table]:
        left = self._scan.limit
        for task in self._tasks:
            for batch in self._batches(task):
                batch = batch if left is None else batch.slice(0, left)
                yield pa.Table.from_batches([batch]).cast(self._schema)
                if left is not None and (left := left - len(batch)) == 0:
                    return

    def _batches(self, task: FileScanTask) -> Iterator[pa.RecordBatch]:
        """The library holds a whole file at a time, so stream one that it would not alter."""
        scan = self._scan
        is_whole = not task.delete_files and task.residual == AlwaysTrue()
        if is_whole and task.file.file_format == "PARQUET":
            with scan.io.new_input(task.file.file_path).open() as stream:
                parquet = open_parquet(stream, len(self._schema))
                if self._is_current(parquet.schema_arrow):
                    yield from parquet_batches(parquet)
                    return
        reader = ArrowScan(
            scan.table_metadata, scan.io, self._projection, scan.row_filter, scan.case_sensitive
        )
        yield from reader.to_record_batches([task])

    def _is_current(self, schema: pa.Schema) -> bool:
        """Whether a file's fields have the ids, names and types that the table's have now."""
        with suppress(ValueError, TypeError):  # no ids, or a type that only the library converts
            return bool(pyarrow_to_schema(schema).fields == self._projection.fields)
        return False


class _SameSystemIO(FsspecFileIO):
    """Opens a table's files as its folder was opened, with the same `storage_options`.

    The metadata has absolute paths, from when the table was at `written`. It is now at `found`.
    """

    def __init__(self, system: Any, written: str, found: str) -> None:
        super().__init__({})
        self._system, self._written, self._found = system, written, found
        self._has_moved = _without_scheme(written) != _without_scheme(found)

    def new_input(self, location: str) -> FsspecInputFile:
        if self._has_moved and location.startswith(f"{self._written}/"):
            moved = self._found + location.removeprefix(self._written)
            # A table may also keep only its metadata in another place.
            location = moved if self._system.exists(moved) else location
        return FsspecInputFile(location, self._system)


def _without_scheme(url: str) -> str:
    return re.sub(r"^\w+:", "", url).lstrip("/")


@contextmanager
def _naming_lost_files(label: str) -> Iterator[None]:
    with explained(label):
        try:
            yield
        except FileNotFoundError as error:
            raise InputError(
                f"The Iceberg table at {label} lacks its file {error.filename or error}. "
                "If the table was moved or copied, bring all of its folder."
            ) from None


def _current_metadata(location: Location, root: str) -> str:
    """Only a catalog knows for sure. Without one, it is the file with the highest number."""
    versions: dict[int, list[str]] = {}
    for path in location.system.ls(f"{root}/metadata", detail=False):
        number = re.match(r"v?(\d+)[-.]", posixpath.basename(path))
        if number and ICEBERG_METADATA.search(path):
            versions.setdefault(int(number[1]), []).append(path)
    newest = versions[max(versions)] if versions else []
    if len(newest) != 1 or len(versions.get(0, ())) > 1:
        raise InputError(
            f"The folder does not show which metadata file of the Iceberg table {location.label} "
            "is current, as after a failed commit. Name that file, or pass the table from its "
            "catalog."
        )
    return newest[0]
