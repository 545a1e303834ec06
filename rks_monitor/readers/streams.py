"""Inputs that can be read only once: seeing their rows without taking them from their reader."""

from __future__ import annotations

import copy
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rks_monitor.errors import InputError
from rks_monitor.readers.opening import is_a, open_table
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.source import stacked

MOST_CELLS = 2**25  # that are kept of one stream: 270 MB as numbers
_CELLS_OF_A_RECORD = 100  # what Python's objects cost, counted as numbers

_log = logging.getLogger("rks_monitor")


def is_stream(table: Any) -> bool:
    """Whether reading this may use it up. An Arrow table has a length, and a stream has none."""
    if isinstance(table, Iterator) or hasattr(type(table), "read"):
        return True
    is_lazy_frame = hasattr(type(table), "collect")
    return not (isinstance(table, Sized) or is_lazy_frame) and hasattr(table, "__arrow_c_stream__")


def is_plan(table: Any) -> bool:
    """Whether this computes its rows when asked, perhaps from a stream, as a LazyFrame does."""
    if is_a(table, "polars", "LazyFrame"):
        return True
    is_held = isinstance(
        table, pd.DataFrame | pd.Series | pa.Table | pa.RecordBatch | pa.ChunkedArray
    )
    is_held = is_held or is_a(table, "polars", "DataFrame", "Series")
    return not is_held and hasattr(type(table), "__arrow_c_stream__")


def has_streams(table: Any) -> bool:
    """Whether this is a stream, a pipe's path, or a list or a dict with a stream in it."""
    if isinstance(table, str | os.PathLike):
        return os.path.exists(table) and not (os.path.isfile(table) or os.path.isdir(table))
    items = table.values() if isinstance(table, Mapping) else table
    if isinstance(table, Mapping | list | tuple):
        return any(map(is_stream, {type(item): item for item in items}.values()))
    return is_stream(table)


def unreadable(table: Any) -> InputError:
    return InputError(
        f"The input, a {type(table).__name__}, can be read only once, so it is not checked. Pass "
        "a table, a pyarrow RecordBatchReader, or a generator of tables or of records."
    )


class Tap:
    """Keeps a copy of each item that is read from `stream`, which stands in for the original.

    Attributes
    ----------
    example : table, record or None
        The first item.
    n_rows : int
        How many rows were read, kept or not.
    on_end : callable or None
        Called when the reader finds the end.
    """

    def __init__(self, original: Any) -> None:
        self.original = original
        self._items: list[Any] = []
        self.example: Any = None
        self.n_rows = 0
        self.has_ended = False
        self.on_end: Callable[[], object] | None = None
        self._n_cells = 0
        self._is_tabular = True

    @classmethod
    def on(cls, table: Any) -> Tap | None:
        """None unless a stand-in can do all that this does, as it cannot for a file or a cursor."""
        is_plain = isinstance(table, Iterator) and type(table).__module__ in (
            "builtins",
            "itertools",
        )
        return cls(table) if is_plain or isinstance(table, pa.RecordBatchReader) else None

    def stream(self) -> Any:
        """To be read in place of the original, which it reads no further than it is read itself."""
        return self._like_original(self._passing())

    def read_ahead(self) -> Any:
        """`stream`, after reading the original to its end."""
        return self._like_original(list(self._passing()))

    def rows(self, settings: ComparisonSettings) -> pd.DataFrame:
        """Those that were kept."""
        if not self._is_tabular:
            raise unreadable(self.original)
        if not self._items:
            return pd.DataFrame()
        pieces = self._items if is_piece(self._items[0]) else [self._items]
        if isinstance(self.original, pa.RecordBatchReader):
            pieces = [pa.Table.from_batches(self._items)]
        rows = stacked([open_table(one, settings, label="the stream").frame() for one in pieces])
        if len(rows) < self.n_rows:
            _log.warning(
                "Only the first %d of a stream's %d rows are used.", len(rows), self.n_rows
            )
        return rows

    def _like_original(self, items: Iterable[Any]) -> Any:
        if isinstance(self.original, pa.RecordBatchReader):
            return pa.RecordBatchReader.from_batches(self.original.schema, items)
        return (item for item in items)

    def _passing(self) -> Iterator[Any]:
        for item in self.original:
            self._keep(item)
            yield item
        self.has_ended = True
        if self.on_end is not None:
            self.on_end()

    def _keep(self, item: Any) -> None:
        if not self.n_rows:
            self.example = item
        if hasattr(item, "model_dump"):
            item = item.model_dump()
        elif isinstance(item, Mapping | pd.Series):
            item = dict(item)
        is_record = isinstance(item, dict) and any(
            one is None or np.isscalar(one) for one in item.values()
        )
        self._is_tabular &= is_record or is_piece(item)
        n_rows, n_columns = item.shape if is_piece(item) else (1, _CELLS_OF_A_RECORD)
        self.n_rows += n_rows
        if self._is_tabular and self._n_cells < MOST_CELLS:
            self._items.append(copy.copy(item))  # the reader may alter it
            self._n_cells += n_rows * n_columns


def is_piece(item: Any) -> bool:
    """Whether an item of a stream is a table, and not one record."""
    shape = getattr(item, "shape", None)
    return isinstance(shape, tuple) and len(shape) == 2
