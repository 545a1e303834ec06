"""From anything that is a table to a `Source`."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from rks_monitor.errors import InputError, quoted
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.source import FrameSource, Source


def open_table(table: Any, settings: ComparisonSettings, *, label: str) -> Source:
    """Wrap a frame, an array or a file. `label` is what messages call a table with no name."""
    if isinstance(table, Source):
        return table
    if isinstance(table, str | os.PathLike):
        label = str(table)
        try:
            is_parquet = label.endswith(".parquet") or os.path.isdir(label)
            table = pd.read_parquet(label) if is_parquet else pd.read_csv(label)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {label}: {error}") from None
    if hasattr(table, "to_pandas"):
        table = table.to_pandas()
    if hasattr(table, "detach"):
        table = table.detach().cpu().numpy()
    frame = pd.DataFrame(table).rename(columns=str).reset_index(drop=True)
    if frame.columns.has_duplicates:
        repeated = quoted(frame.columns[frame.columns.duplicated()])
        raise InputError(f"More than one column of {label} is named {repeated}. Rename them.")
    return FrameSource(frame, label)
