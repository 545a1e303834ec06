"""From anything that is a table to a `Source`."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rks_monitor.errors import InputError
from rks_monitor.readers.cursors import Fetching
from rks_monitor.readers.fields import with_fields
from rks_monitor.readers.hiding import withholding
from rks_monitor.readers.query import Query
from rks_monitor.readers.sparse import SparseSource
from rks_monitor.readers.spool import SpooledSource
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import depth, names
from rks_monitor.tables.arrow import flattened, may_have_lost_digits, to_frame
from rks_monitor.tables.source import FrameSource, Source, foreign_source

_SAME_SCHEMES = {"s3a": "s3", "gcs": "gs", "az": "abfs", "abfss": "abfs", "file": None}


def open_table(
    table: Any,
    settings: ComparisonSettings,
    *,
    label: str,
    storage_options: Mapping[str, Any] | None = None,
) -> Source:
    """Wrap a frame, an array, a path, a URL or a query. Messages call a nameless one `label`.

    Its private values are still in it. Whatever may store or show rows takes `open_scored`.
    """
    if isinstance(table, Source):
        return table
    with withholding(settings, table.sql if isinstance(table, Query) else ()):
        return with_fields(_source(table, settings, label, storage_options or {}), settings)


def options_for(
    table: Any, store: Any, storage_options: Mapping[str, Any] | None
) -> Mapping[str, Any] | None:
    """A store's options, unless a table is behind a URL of another kind than the store's.

    >>> options_for("s3://in/today.csv", "s3://monitors", {"anon": True})
    {'anon': True}
    >>> options_for("https://example.org/today.csv", "s3://monitors", {"anon": True})
    """
    own, stores = _scheme(table), _scheme(store)
    return storage_options if own and stores in (own, None) else None


def _scheme(location: Any) -> str | None:
    if not isinstance(location, str) or "://" not in location:
        return None
    scheme = location.partition("://")[0].lower()
    return _SAME_SCHEMES.get(scheme, scheme)


def _source(
    table: Any, settings: ComparisonSettings, label: str, storage_options: Mapping[str, Any]
) -> Source:
    if isinstance(table, str | os.PathLike):
        from rks_monitor.readers.paths import open_location

        return open_location(os.fsdecode(table), settings, storage_options)
    if isinstance(table, Query):
        from rks_monitor.readers.databases import query_tables

        return SpooledSource(query_tables(table, brief=bool(settings.private)), label, settings)
    if isinstance(table, Fetching):
        return SpooledSource(table.tables(), label, settings)
    if is_a(table, "deltalake", "DeltaTable"):
        from rks_monitor.readers.delta import DeltaSource

        return DeltaSource(table, label, settings)
    if is_a(table, "pyiceberg.table", "Table", "DataScan"):
        from rks_monitor.readers.iceberg import IcebergSource

        return IcebergSource(table.scan() if hasattr(table, "scan") else table, label, settings)
    if is_a(table, "torch", "Tensor") and table.ndim == 2 and "sparse" in str(table.layout):
        table = _from_sparse_tensor(table)
    if is_a(table, "scipy.sparse", "sparray", "spmatrix") and table.ndim <= 2:
        return SparseSource(table, label)
    if (source := foreign_source(table, label)) is not None:
        return source
    try:
        frame = _as_frame(table, settings, label)
    except InputError:
        raise
    except (ValueError, TypeError, pa.ArrowException) as error:
        if "Recursion level" in str(error):  # Arrow's own limit, on another library's table
            raise depth.too_deep(label.capitalize()) from None
        raise InputError(f"Cannot make a table of {label}: {error}") from None
    return FrameSource(_tidied(frame, settings, label), label)


def _as_frame(table: Any, settings: ComparisonSettings, label: str) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series | pd.Index):
        return table.to_frame()
    if isinstance(table, pd.api.extensions.ExtensionArray):
        return pd.Series(table).to_frame()
    if is_a(table, "torch", "Tensor"):
        return _from_array(from_tensor(table), label)
    if is_a(table, "polars", "LazyFrame", "DataFrame", "Series"):
        table = _from_polars(table)
    elif isinstance(table, pa.Array | pa.ChunkedArray):
        table = pa.table({"0": table})
    if isinstance(table, np.ndarray):
        return _from_array(table, label)
    if hasattr(table, "__arrow_c_stream__"):
        if isinstance(table, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
            depth.check_schema(table.schema)  # before Arrow refuses it in words of its own
        table = flattened(pa.table(table), names.in_settings(settings))
        names.check(table.column_names, label)
        return to_frame(table)
    if isinstance(table, Mapping):
        return _from_python({name: _as_column(column) for name, column in table.items()})
    if isinstance(table, list | tuple):
        return _from_python(list(table))
    raise InputError(
        f"Cannot use {label}, of type {type(table).__name__}, as a table. Pass a pandas or polars "
        "frame, an Arrow table, a NumPy array, a torch tensor, a `Query`, or a file's path or URL."
    )


def is_a(table: Any, module: str, *classes: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    library = sys.modules.get(module)
    return any(isinstance(table, getattr(library, name, ())) for name in classes)


def from_tensor(tensor: Any) -> np.ndarray[Any, Any]:
    tensor = tensor.detach().cpu().to_dense()
    return (
        tensor.float() if tensor.itemsize < 4 and tensor.is_floating_point() else tensor
    ).numpy()


def _from_sparse_tensor(tensor: Any) -> Any:
    from scipy.sparse import coo_array

    entries = tensor.detach().cpu().to_sparse().coalesce()
    if entries.dense_dim():  # whole rows are stored, so it is not sparse by cell
        return tensor
    return coo_array((from_tensor(entries.values()), entries.indices().numpy()), tensor.shape)


def _from_polars(table: Any) -> pa.Table:
    if is_a(table, "polars", "LazyFrame"):
        table = table.collect()
    elif is_a(table, "polars", "Series"):
        table = table.to_frame(table.name or "0")
    # Arrow has no integers of 128 bits, and text keeps all their digits.
    wide = [name for name, dtype in table.schema.items() if str(dtype).endswith("Int128")]
    return table.with_columns([table[name].cast(str) for name in wide]).to_arrow()


def _from_python(table: dict[Any, Any] | list[Any]) -> pd.DataFrame:
    """pandas makes floats of integers that have a None among them, and so merges long codes."""
    frame = pd.DataFrame(table)
    if rounded := [
        at
        for at, (_, column) in enumerate(frame.items())
        if column.dtype == np.float64 and may_have_lost_digits(column.to_numpy())
    ]:
        exact = pd.DataFrame(table, dtype=object)
        for at in rounded:
            frame.isetitem(at, exact.iloc[:, at])
    return frame


def _as_column(column: Any) -> Any:
    column = from_tensor(column) if is_a(column, "torch", "Tensor") else column
    return list(column) if isinstance(column, np.ndarray) and column.ndim == 2 else column


def _from_array(array: np.ndarray[Any, Any], label: str) -> pd.DataFrame:
    if array.ndim not in (1, 2):
        raise InputError(
            f"The shape of {label} is {array.shape}, and a table has rows and columns. "
            "Reshape it, for instance with `.reshape(len(array), -1)`."
        )
    if array.dtype.names:
        return pd.DataFrame({name: _as_column(array[name]) for name in array.dtype.names})
    names.check_count(array.shape[1] if array.ndim == 2 else 1, label)
    return pd.DataFrame(array)


def _tidied(frame: pd.DataFrame, settings: ComparisonSettings, label: str) -> pd.DataFrame:
    """The same cells under string names and row numbers. The caller's frame is not touched."""
    spelt = [_name(name) for name in frame.columns.tolist()]
    names.check(spelt, label)
    index, frame = frame.index, frame.copy(deep=False)
    frame.columns, frame.index = pd.Index(spelt, dtype=object), pd.RangeIndex(len(index))
    for name, dtype in zip(spelt, frame.dtypes.tolist(), strict=True):
        if isinstance(dtype, pd.ArrowDtype):
            depth.check_schema(pa.schema({name: dtype.pyarrow_dtype}))
        elif isinstance(dtype, np.dtype) and dtype.kind == "O":
            depth.check_cells(frame[name].to_numpy(), f"Column {name!r}")
    for name in names.in_settings(settings):
        if name not in spelt and list(index.names).count(name) == 1:
            frame[name] = index.get_level_values(name)
    return frame


def _name(name: Any) -> str:
    parts = [str(part) for part in name if part != ""] if isinstance(name, tuple) else [str(name)]
    return ".".join(parts).encode(errors="backslashreplace").decode()
