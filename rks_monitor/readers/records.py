"""JSON Lines, and JSON files that hold a list of records."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from rks_monitor import limits
from rks_monitor.errors import InputError
from rks_monitor.readers.decoding import Decoder
from rks_monitor.readers.reader import EmptyFileError, Reader
from rks_monitor.tables import depth, literals, names
from rks_monitor.tables.arrow import flattened, to_arrow, to_frame, with_text_for_times

_HEAD_BYTES = 2**19
_KEY = re.compile(rb'"[^"\n]{0,200}+"\s*:')
# Arrow crashes on a record that is null, and miscounts a list that starts with one.
_LEADING_NULL = re.compile(rb"[\[}]\s*null")
_LONG_INTEGER = re.compile(rb"[:,[]\s*-?[0-9]{19,}\s*[],}]")


class RecordsReader(Reader):
    """Any record may bring a new key, so the whole file is read once to find the columns."""

    def _read_columns(self) -> list[str]:
        self._decoder = Decoder(self.file, self.settings.encoding, self.note)
        keys: dict[str, None] = {}
        filled: set[str] = set()
        for piece in self._pieces():
            keys |= dict.fromkeys(piece.column_names)
            columns = zip(piece.column_names, piece.columns, strict=True)
            filled.update(name for name, column in columns if column.null_count < len(column))
            names.check_count(len(keys), self.file.label)
        if not keys:
            raise EmptyFileError(self.file.label)
        # An object that is null all through one piece is not a column beside its own fields.
        parents = {path for key in keys for path in names.parents(key)}
        return [key for key in keys if key not in parents or key in filled]

    def frames(self) -> Iterator[pd.DataFrame]:
        for piece in self._pieces():
            yield to_frame(piece).reindex(columns=self.columns)

    def _pieces(self) -> Iterator[pa.Table]:
        line, blocks = 1, self._decoder.blocks()
        for block in blocks:
            if line == 1 and block.lstrip().startswith(b"["):
                yield self._table(self._loaded(b"".join([block, *blocks]), 1))
            elif block.strip():
                yield self._parsed(block, line)
            line += block.count(b"\n")

    def _parsed(self, block: bytes, first_line: int) -> pa.Table:
        depth.check_records(block, self.file.label)
        # Arrow makes a column for each key, which could fill the memory before any is counted.
        has_many_keys = len(set(_KEY.findall(block, 0, _HEAD_BYTES))) > limits.MAX_COLUMNS
        table = None if has_many_keys else _read_json(block)
        if table is None:
            lines = enumerate(block.split(b"\n"), first_line)
            return self._table([self._loaded(text, line) for line, text in lines if text.strip()])
        table = flattened(table)
        by_column = all(re.search(r".\.\d+$", name) for name in table.column_names)
        if len(table) == 1 and table.num_columns > 1 and by_column:
            raise self._not_records()  # what pandas writes unless it is told otherwise
        if len(table) == 1 and _is_whole_table(table.to_pylist()[0]):
            raise self._not_records()
        return table

    def _loaded(self, text: bytes, line: int) -> Any:
        try:
            return literals.from_json(text.decode())
        except RecursionError:
            raise depth.too_deep(self.file.label) from None
        except json.JSONDecodeError as error:
            raise InputError(
                f"Line {line + error.lineno - 1:,} of {self.file.label} is not valid JSON "
                f"({error.msg}). Mend it, and keep each record on one line."
            ) from None
        except ValueError as error:  # such as a number of thousands of digits
            raise InputError(f"Cannot read line {line:,} of {self.file.label}: {error}") from None

    def _table(self, records: list[Any]) -> pa.Table:
        if not all(isinstance(record, dict) for record in records):
            raise self._not_records()
        depth.check_cells([cell for row in records for cell in row.values()], self.file.label)
        if len(records) == 1 and _is_whole_table(records[0]):
            raise self._not_records()
        rows = [dict(_fields(record)) for record in records]
        names.check_count(len(set().union(*rows)), self.file.label)
        return to_arrow(pd.DataFrame(rows, dtype=object))

    def _not_records(self) -> InputError:
        return InputError(
            f"{self.file.label} does not hold one JSON object for each row. "
            "From pandas, write it with `to_json(path, orient='records', lines=True)`."
        )


def _read_json(block: bytes) -> pa.Table | None:
    """None for what Arrow cannot hold, such as a key with both numbers and text."""
    if b"null" in block and (_LEADING_NULL.search(block) or block.lstrip()[:1] != b"{"):
        return None
    options = arrow_json.ReadOptions(use_threads=False, block_size=len(block) + 1)
    try:
        table = arrow_json.read_json(pa.BufferReader(block), options)
        table.validate()
        # Arrow takes some text for timestamps and drops its offset, so that is read again as text.
        schema = pa.schema(with_text_for_times(pa.struct(table.schema)))
        if schema != table.schema:
            parsing = arrow_json.ParseOptions(explicit_schema=schema)
            table = arrow_json.read_json(pa.BufferReader(block), options, parsing)
    except pa.ArrowException:
        return None
    return None if _has_huge_floats(table) and _LONG_INTEGER.search(block) else table


def _has_huge_floats(table: pa.Table) -> bool:
    """Arrow makes floats of integers beyond 64 bits, and so merges long codes."""
    floats = [column for column in flattened(table).columns if pa.types.is_floating(column.type)]
    return any((pc.max(pc.abs(column)).as_py() or 0) >= 2.0**63 for column in floats)


def _is_whole_table(record: dict[str, Any]) -> bool:
    """Whether a lone object holds the rows under "data", or a list for each column."""
    rows = record.get("data")
    if isinstance(rows, list) and rows and isinstance(rows[0], list | dict):
        return True
    lengths = {len(value) if isinstance(value, list) else 0 for value in record.values()}
    return len(record) > 1 and len(lengths) == 1 and lengths != {0}


def _fields(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
