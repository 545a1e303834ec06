"""A database cursor's rows as Arrow tables, each value as exact as the driver gave it.

It needs only pandas and pyarrow, since an Airflow worker runs it too.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from rks_monitor.errors import InputError
from rks_monitor.tables.arrow import EXACT_IN_A_FLOAT, from_cells

_FIRST_ROWS = 256  # until their size is known
_PIECE_BYTES = 2**22  # in Arrow. As Python objects they take about ten times as much.
_ARROW_ROWS = 2**15
_PLAIN = {int: pa.int64(), float: pa.float64(), str: pa.large_string(), bool: pa.bool_()}
_MONTH_DAY_NANO = np.dtype([("months", "<i4"), ("days", "<i4"), ("nanoseconds", "<i8")])

Fetch = Callable[[int], Sequence[Sequence[Any]]]


@dataclass(frozen=True)
class Fetching:
    """A query that another program has prepared, and that runs when `tables` is called."""

    tables: Callable[[], Generator[pa.Table, None, None]]


def cursor_tables(names: Sequence[str], cursor: Any, fetch: Fetch) -> Iterator[pa.Table]:
    """At least one table from an executed DB-API cursor, whose rows `fetch` gives in turn.

    Each table takes its types from its own values. Times with a zone come in UTC.
    """
    if not names:
        raise InputError("The query gives no rows or columns. Write one SELECT statement.")
    for method in ("to_arrow_reader", "fetch_arrow_reader"):  # DuckDB's, new and old
        if "duckdb" in type(cursor).__module__ and hasattr(cursor, method):
            return _from_batches(getattr(cursor, method)(_ARROW_ROWS))
    return _from_rows(list(names), fetch)


def with_known_types(table: pa.Table, schemas: Iterable[pa.Schema]) -> pa.Table:
    """Where this piece has only NULLs, with the type that the column has in another."""
    for schema in schemas:
        for at, field in enumerate(table.schema):
            if types.is_null(field.type):
                table = table.set_column(at, field.name, pa.nulls(len(table), schema.types[at]))
    return table


def allow_endless_times(connection: Any) -> None:
    """Have psycopg 3 give Postgres's "infinity" as the last day, as psycopg2 does, and not fail."""
    if type(connection).__module__.partition(".")[0] != "psycopg":
        return
    from psycopg.pq import Format

    ends = {
        "date": (date.min, date.max),
        "timestamp": (datetime.min, datetime.max),
        "timestamptz": (datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)),
    }
    adapters = connection.adapters
    for name, (first, last) in ends.items():
        usual = adapters.get_loader(adapters.types[name].oid, Format.TEXT)
        adapters.register_loader(name, _loader(usual, {b"-infinity": first, b"infinity": last}))


def _loader(usual: Any, ends: dict[bytes, date]) -> type:
    from psycopg.adapt import Loader

    class _Endless(Loader):
        def __init__(self, oid: int, context: Any = None) -> None:
            super().__init__(oid, context)
            self._load = usual(oid, context).load

        def load(self, data: Any) -> Any:
            return ends.get(bytes(data)) or self._load(data)

    return _Endless


def _from_rows(names: list[str], fetch: Fetch) -> Iterator[pa.Table]:
    n_rows, is_first = _FIRST_ROWS, True
    while (rows := fetch(n_rows)) or is_first:
        if rows and isinstance(rows[0], dict):  # as a connection may be set up to give them
            rows = [tuple(row.values()) for row in rows]  # type: ignore[attr-defined]
        columns = [_array(list(map(itemgetter(at), rows))) for at in range(len(names))]
        table = pa.table(columns, names=names)
        del rows
        yield table
        row_bytes = max(table.nbytes // max(len(table), 1), 8 * len(names), 64)
        # Slowly, since the first rows may be the small ones.
        n_rows, is_first = max(min(_PIECE_BYTES // row_bytes, 8 * n_rows), 1), False


def _array(cells: list[Any]) -> pa.Array:
    kinds = set(map(type, cells)) - {type(None)}
    if kinds == {int, float}:  # SQLite keeps 2.0 as 2
        if all(abs(cell) <= EXACT_IN_A_FLOAT for cell in cells if type(cell) is int):
            kinds = {float}
    elif kinds == {memoryview}:
        cells = [None if cell is None else bytes(cell) for cell in cells]
    if len(kinds) == 1 and (kind := _PLAIN.get(next(iter(kinds)))):
        try:
            return pa.array(cells, kind)
        except (OverflowError, UnicodeError, pa.ArrowInvalid):
            pass  # such as integers beyond 64 bits, which text holds
    return _storable(from_cells(np.fromiter(cells, object, len(cells))))


def _from_batches(batches: pa.RecordBatchReader) -> Iterator[pa.Table]:
    is_empty = True
    for batch in batches:
        is_empty = False
        yield pa.table([_storable(column) for column in batch.columns], names=batch.schema.names)
    if is_empty:
        yield pa.table([pa.nulls(0)] * len(batches.schema), names=batches.schema.names)


def _storable(array: pa.Array) -> pa.Array:
    """In a type that Parquet has, and in no zone that depends on the session."""
    kind = array.type
    if types.is_timestamp(kind) and kind.tz is not None:
        return array.cast(pa.timestamp(kind.unit, "UTC"))
    if types.is_interval(kind):
        parts = np.frombuffer(array.buffers()[1], _MONTH_DAY_NANO)[array.offset :][: len(array)]
        years, months = np.divmod(np.abs(parts["months"]), 12)
        days = np.sign(parts["months"]) * (365 * years + 30 * months) + parts["days"]  # as psycopg
        micros = days.astype(np.int64) * 86_400 * 10**6
        lengths = pa.array(micros + parts["nanoseconds"] // 1000, pa.duration("us"))
        return pc.if_else(array.is_valid(), lengths, None)
    if types.is_union(kind) or "interval" in str(kind) or "union<" in str(kind):
        return from_cells(np.fromiter(array.to_pylist(), object, len(array)))
    return array
