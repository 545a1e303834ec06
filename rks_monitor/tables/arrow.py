"""Frames to Arrow and back, without changing how they are typed.

Typing looks only at what `plain` returns, and the store keeps the same, so a table types alike
before and after it is stored.
"""

from __future__ import annotations

import json
from collections.abc import Collection
from decimal import Context, Decimal, localcontext
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from rks_monitor.tables import depth

TEXT = pa.large_string()
FIRST_DAY, LAST_DAY = np.datetime64("0001-01-02"), np.datetime64("9999-12-31")
EXACT_IN_A_FLOAT = 2**53
_UNCONVERTIBLE = (pa.ArrowException, ValueError, TypeError, OverflowError)
# What pandas calls the object columns that Arrow takes without changing any cell.
_UNIFORM = {"string", "floating", "integer", "boolean", "date", "time", "datetime", "timedelta"}
_NOT_NUMBERS = (str, bytes, bool, np.bool_)
_SEQUENCES = (list, tuple, np.ndarray)


def to_arrow(frame: pd.DataFrame) -> pa.Table:
    """A table that Parquet can hold, whatever the frame's cells are."""
    return pa.table({name: plain(column) for name, column in frame.items()})


def to_frame(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    """The way back from `to_arrow`, and from any other Arrow table with distinct names."""
    depth.check_schema(table.schema)
    columns = [_for_pandas(column) for column in table.columns]
    simple = pa.table(columns, names=table.schema.names)
    # A block for each column spares a copy, which pays only for long columns.
    return simple.to_pandas(use_threads=False, split_blocks=table.num_rows > 20_000)


def flattened(table: pa.Table, wanted: Collection[str] = ()) -> pa.Table:
    """With a column for each field of a struct, and without pandas' index unless it is wanted."""
    depth.check_schema(table.schema)
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    unwanted = [name for name in table.column_names if name in index and name not in wanted]
    table = table.drop_columns(unwanted) if unwanted else table
    while any(types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def plain(column: pd.Series) -> pa.Array:
    """A column as numbers, booleans, times, text, a dictionary of text, or lists of numbers."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        categories = _as_text(plain(pd.Series(dtype.categories)))
        return categories.take(pa.array(codes, mask=codes < 0)).dictionary_encode()
    if isinstance(dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif isinstance(dtype, pd.SparseDtype):
        column = pd.Series(np.asarray(column))
    elif isinstance(dtype, np.dtype) and dtype.kind in "iuf":
        column = column.astype(native(dtype))
    if column.dtype == object or column.dtype.kind in "cSUV" or isinstance(dtype, pd.IntervalDtype):
        return from_cells(column.to_numpy(dtype=object))
    try:
        return _simplified(pa.array(column, from_pandas=True))
    except _UNCONVERTIBLE:
        return from_cells(column.to_numpy(dtype=object))


def native(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The nearest numeric dtype that every library takes."""
    return np.dtype(np.float64) if dtype.itemsize > 8 else dtype.newbyteorder("=")


def is_number(kind: pa.DataType) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind))


def may_have_lost_digits(values: np.ndarray[Any, Any]) -> bool:
    """Whether these are doubles so large that different integers give the same one."""
    if values.dtype != np.float64:
        return False
    return bool((np.isfinite(values) & (np.abs(values) >= EXACT_IN_A_FLOAT)).any())


def float_text(value: float) -> str:
    """One spelling for a number, whether it came as an integer, a float32 or a float64."""
    if value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    if abs(value) < 1e38 and float(single := np.float32(value)) == value:
        value = float(str(single))
    return f"{value:.15g}"


def _for_pandas(array: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    if not (types.is_floating(array.type) or types.is_integer(array.type)):
        return _simplified(array)
    if types.is_integer(array.type) and 0 < array.null_count < len(array):
        # pandas would make floats of these, and so merge long ids.
        extremes = pc.min_max(array).as_py().values()
        if max(map(abs, extremes)) > EXACT_IN_A_FLOAT:
            return array.cast(TEXT)
    return array


def _simplified(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        is_uuid = kind.extension_name == "arrow.uuid"
        return _spelt(array.to_pylist()) if is_uuid else _simplified(array.storage)
    if types.is_dictionary(kind):
        categories = _as_text(_simplified(array.dictionary))
        return categories.take(array.indices).dictionary_encode()
    if types.is_decimal(kind):
        return _from_decimals(array.cast(TEXT))
    if types.is_date(kind) or types.is_timestamp(kind):
        return _within_the_calendar(array)
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return array.cast(TEXT)
    if _is_list(kind) and is_number(kind.value_type):
        return array.cast(pa.large_list(kind.value_type))
    if _is_list(kind) and types.is_decimal(kind.value_type):
        texts = array.cast(pa.large_list(TEXT))
        if _from_decimals(texts.flatten()).type != TEXT:
            return texts.cast(pa.large_list(pa.float64()))
    is_time = types.is_temporal(kind) and not types.is_interval(kind)
    if is_time or is_number(kind) or types.is_boolean(kind) or types.is_null(kind):
        return array
    try:
        return _spelt(array.to_pylist())
    except OverflowError:  # a date that Python cannot hold, inside a list or a struct
        return _spelt(array.cast(with_text_for_times(kind)).to_pylist())


def _is_list(kind: pa.DataType) -> bool:
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def with_text_for_times(kind: pa.DataType) -> pa.DataType:
    """The same type, with text in place of dates and timestamps at any depth."""
    if types.is_struct(kind):
        return pa.struct([field.with_type(with_text_for_times(field.type)) for field in kind])
    if types.is_map(kind):
        return pa.map_(with_text_for_times(kind.key_type), with_text_for_times(kind.item_type))
    if _is_list(kind):
        make = pa.large_list if types.is_large_list(kind) else pa.list_
        return make(with_text_for_times(kind.value_type))
    return pa.string() if types.is_timestamp(kind) or types.is_date(kind) else kind


def _from_decimals(texts: pa.Array) -> pa.Array:
    """Floats, unless they would merge long codes. Through text, they are correctly rounded."""
    values = texts.cast(pa.float64())
    is_long = pc.and_(
        pc.greater_equal(pc.abs(values), float(EXACT_IN_A_FLOAT)), pc.is_finite(values)
    )
    return pc.replace_substring_regex(texts, r"\.0+$", "") if is_long.true_count else values


def _within_the_calendar(array: pa.Array) -> pa.Array:
    """Databases write "infinity" as the largest integer, which no calendar reaches."""
    unit = getattr(array.type, "unit", "D" if types.is_date32(array.type) else "ms")
    if unit == "ns":
        return array
    ticks = array.view(pa.int32() if unit == "D" else pa.int64())
    first, last, end = (
        int(day.astype(f"M8[{unit}]").astype(np.int64))
        for day in (FIRST_DAY, LAST_DAY, LAST_DAY + 1)
    )
    start = first - (end - last)
    low, high = pc.min_max(ticks).as_py().values()
    if low is None or (start <= low and high < end):
        return array
    ticks = pc.if_else(pc.less(ticks, start), pa.scalar(first, ticks.type), ticks)
    ticks = pc.if_else(pc.less(ticks, end), ticks, pa.scalar(last, ticks.type))
    return ticks.view(array.type)


def _as_text(array: pa.Array) -> pa.Array:
    if array.type == TEXT:
        return array
    if types.is_floating(array.type):
        return _spelt(list(array.to_numpy(zero_copy_only=False)))
    return _spelt(array.to_pylist())


def from_cells(cells: np.ndarray[Any, Any]) -> pa.Array:
    """What `plain` gives for a column of Python objects."""
    with localcontext(Context(traps=[])):  # a signalling Decimal NaN would raise
        missing = pd.isna(cells)
    present = cells[~missing]
    if len(present) == 0:
        return pa.nulls(len(cells))
    try:
        if pd.api.types.infer_dtype(present, skipna=False) in _UNIFORM:
            if len({type(cell) for cell in present}) == 1 or isinstance(present[0], str):
                return _simplified(pa.array(cells, mask=missing))
        elif all(isinstance(cell, _SEQUENCES) or hasattr(cell, "detach") for cell in present):
            return _number_lists(present, missing)
    except _UNCONVERTIBLE:
        pass
    return _numbers_if_all(_spelt(cells), present)


def _numbers_if_all(texts: pa.Array, present: np.ndarray[Any, Any]) -> pa.Array:
    """Keep a mix of number types, such as Decimal and float, from being taken for codes."""
    exact = (float, np.floating, Decimal)
    if all(isinstance(cell, exact) for cell in present):
        return _from_decimals(texts)
    return texts


def _number_lists(rows: np.ndarray[Any, Any], missing: np.ndarray[Any, Any]) -> pa.Array:
    arrays = [np.asarray(row.tolist() if hasattr(row, "detach") else row) for row in rows]
    if any(array.ndim != 1 for array in arrays):
        raise TypeError("not flat")
    values = np.concatenate([array for array in arrays if array.size] or [np.empty(0)])
    if values.dtype == object and not any(isinstance(value, _NOT_NUMBERS) for value in values):
        values = values.astype(np.float64)  # None inside a list
    if may_have_lost_digits(values) and any(
        isinstance(value, int | Decimal) for row in rows for value in row
    ):
        raise TypeError("floats would merge long codes")
    if values.dtype.kind not in "iuf":
        raise TypeError("not numbers")
    lengths = np.zeros(len(missing) + 1, np.int64)
    lengths[1:][~missing] = [array.size for array in arrays]
    values = values.astype(native(values.dtype), copy=False)
    return pa.LargeListArray.from_arrays(lengths.cumsum(), values, mask=pa.array(missing))


def _spelt(cells: Any) -> pa.Array:
    texts = [_cell_text(cell) for cell in cells]
    try:
        return pa.array(texts, TEXT)
    except UnicodeError:  # lone surrogates, left by a wrong decoding upstream
        return pa.array([t and t.encode(errors="backslashreplace").decode() for t in texts], TEXT)


def _cell_text(cell: Any) -> str | None:
    if isinstance(cell, str):
        return str.__str__(cell)
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return None
    if isinstance(cell, float | np.floating):
        return None if cell != cell else str(cell)
    if isinstance(cell, Decimal):
        return None if cell.is_nan() else str(cell)
    if isinstance(cell, bytes | bytearray):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, set | frozenset):
        cell = sorted(cell, key=str)
    if isinstance(cell, (dict, *_SEQUENCES)):
        try:
            return json.dumps(cell, default=_jsonable, sort_keys=True, ensure_ascii=False)
        except (TypeError, ValueError):
            pass
    return str(cell)


def _jsonable(cell: Any) -> Any:
    if isinstance(cell, np.ndarray) and cell.dtype.kind == "M":
        return cell.astype("M8[us]").tolist()  # nanoseconds would become integers
    return cell.tolist() if isinstance(cell, np.ndarray | np.generic) else str(cell)
