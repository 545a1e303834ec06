"""A frame's columns as arrays, with a short cut for plain numbers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import cells, numbers
from rks_monitor.tables.arrow import TEXT, is_number, native, plain

Raw: TypeAlias = NDArray[Any] | pa.Array  # NumPy for numbers, and what `plain` gives for the rest
_SMALL = 20_000  # rows; more than this are not copied without need
_SURVEYED = 200  # cells of a column
_DOUBLE = float(np.finfo(np.float64).eps)


def raw_columns(frame: pd.DataFrame, wanted: Iterable[str]) -> Iterator[Raw]:
    """The wanted columns in turn. Numbers may share memory with the frame."""
    position = {name: at for at, name in enumerate(frame.columns.tolist())}
    dtypes = frame.dtypes.tolist()
    # Taking a column from pandas costs more than typing it, so take a small frame whole.
    if len(frame) <= _SMALL and len(set(dtypes)) == 1 and _is_numeric(dtypes[0]):
        matrix = np.asarray(frame.to_numpy().T, native(dtypes[0]), order="C")
        yield from (matrix[position[name]] for name in wanted)
        return
    for name in wanted:
        column, dtype = frame[name], dtypes[position[name]]
        if _is_numeric(dtype):
            yield np.asarray(column.to_numpy(), native(dtype))
        else:
            yield _checked(plain(column), name)


def with_shown_mark(
    frame: pd.DataFrame, wanted: Iterable[str], settings: ComparisonSettings
) -> ComparisonSettings:
    """With the decimal comma, if that is the one mark that these columns' text shows.

    A file's reader goes by the same, so 1.234 beside 58,18 is one number by every route.
    """
    dtypes = dict(zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True))
    texts = [name for name in wanted if dtypes[name].kind in "OU"]
    if settings.decimal is not None or len(texts) < 2:
        return settings
    marks = set()
    for name in texts:
        array = plain(frame[name].iloc[:: len(frame) // _SURVEYED + 1])
        if array.type == TEXT:
            text = cells.cleaned(array, settings, cells.NUMBER_MISSING).drop_null()
            if len(text) and cells.matches(text, r"[^A-Za-z]*[0-9][^A-Za-z]*").mean() >= 0.5:
                marks.add(numbers.shown_mark(text))
    return settings.model_copy(update={"decimal": ","}) if marks - {None} == {","} else settings


def as_floats(raw: Raw, settings: ComparisonSettings) -> tuple[NDArray[np.float64], float]:
    """Numbers as float64 with NaN for `missing_values`, and the rounding of their dtype."""
    values = raw if isinstance(raw, np.ndarray) else raw.to_numpy(zero_copy_only=False)
    narrow = values.dtype.kind == "f" and values.itemsize < 8
    resolution = float(np.finfo(values.dtype).eps) if narrow else _DOUBLE
    values = values.astype(np.float64, copy=len(values) <= _SMALL)
    for sentinel in cells.sentinels(settings):
        margin = resolution * abs(sentinel) if np.isfinite(sentinel) else 0
        is_missing = (values >= sentinel - margin) & (values <= sentinel + margin)
        values = np.where(is_missing, np.nan, values)
    return values, resolution


def as_arrow(raw: Raw) -> pa.Array:
    return pa.array(raw, from_pandas=True) if isinstance(raw, np.ndarray) else raw


def holds_numbers(raw: Raw) -> bool:
    return isinstance(raw, np.ndarray) or is_number(raw.type)


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf"


def _checked(array: pa.Array, name: str) -> pa.Array:
    text = array.dictionary if pa.types.is_dictionary(array.type) else array
    if text.type == TEXT:
        cells.check_length(text, name)
    return array
