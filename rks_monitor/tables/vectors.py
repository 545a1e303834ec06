"""Columns whose cells are lists of numbers, such as embeddings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rks_monitor.tables import numbers
from rks_monitor.tables.cells import matches


def from_text(text: pa.Array) -> pa.Array | None:
    """Read cells such as "[0.1, 0.2]" or "[0.1 0.2]", which is how a CSV holds lists."""
    head = text.drop_null()[:1]
    if not matches(head, r"(?s)[\[({].*").all():
        return None
    if matches(text, r"(?s)\[.*\]|\(.*\)|\{.*\}").sum() < len(text) - text.null_count:
        return None
    inner = pc.utf8_trim(text, "[](){} \r\n")
    inner = pc.if_else(pc.equal(inner, ""), None, inner)
    lists = pc.ascii_split_whitespace(pc.replace_substring(inner, ",", " "))
    items = lists.values
    items = pc.if_else(pc.is_in(items, pa.array(["null", "None"], items.type)), "nan", items)
    values = numbers.cast(items, pa.float64())
    if values is None:
        return None
    return pa.LargeListArray.from_arrays(lists.offsets, values, mask=lists.is_null())


def lengths(lists: pa.Array) -> NDArray[np.int64]:
    """How many numbers each row has; none is missing."""
    return pc.list_value_length(lists).fill_null(0).to_numpy()


def matrix(lists: pa.Array, width: int) -> NDArray[Any]:
    """Rows that each have `width` numbers or none, with NaN for the latter."""
    values = lists.flatten().to_numpy(zero_copy_only=False)
    small = values.dtype.kind == "f" and values.itemsize <= 4
    rows = np.full((len(lists), width), np.nan, np.float32 if small else np.float64)
    rows[lengths(lists) > 0] = values.reshape(-1, width)
    return rows
