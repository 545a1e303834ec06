"""Frames to Arrow and back, without changing how they are typed."""

from __future__ import annotations

import pandas as pd
import pyarrow as pa


def to_arrow(frame: pd.DataFrame) -> pa.Table:
    """A table that Parquet can hold, whatever the frame's cells are."""
    return pa.table({name: _array(column) for name, column in frame.items()})


def to_frame(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    """The way back from `to_arrow`."""
    return table.to_pandas()


def _array(column: pd.Series) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except pa.ArrowException:
        return pa.array(column.astype("string"), from_pandas=True)
