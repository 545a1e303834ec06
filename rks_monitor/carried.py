"""A reference as Parquet bytes, for a model or a pipeline to carry."""

from __future__ import annotations

import pandas as pd

from rks_monitor.store.objects import parquet_bytes, parquet_table
from rks_monitor.tables.arrow import to_arrow, to_frame


def pack(rows: pd.DataFrame) -> bytes:
    return parquet_bytes(to_arrow(rows))


def unpack(data: bytes) -> pd.DataFrame:
    return to_frame(parquet_table(data))
