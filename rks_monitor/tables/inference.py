"""Deciding from the reference which columns to monitor, and as what kind."""

from __future__ import annotations

import pandas as pd

from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.schema import ColumnSpec, Schema


def infer_schema(frame: pd.DataFrame, settings: ComparisonSettings) -> Schema:
    """Type the reference, or a sample of it that keeps the rows' order."""
    specs, left_out = [], {}
    for name, dtype in frame.dtypes.items():
        if name in settings.exclude or name not in (settings.columns or frame.columns):
            left_out[name] = "excluded"
        elif settings.columns is None and name in settings.structural_columns():
            left_out[name] = "it organises the rows"
        elif dtype.kind == "M":
            left_out[name] = "a timestamp"
        else:
            numeric = name in settings.numeric or dtype.kind in "iuf"
            numeric = numeric and name not in settings.categorical
            specs.append(ColumnSpec(name, "numeric" if numeric else "categorical"))
    return Schema(tuple(specs), left_out)
