"""Bringing a frame to the kinds that a schema gives its columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from rks_monitor.errors import InputError
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.schema import Schema, SchemaChange
from rks_monitor.tables.typed import Column, TypedTable


class Conformed(NamedTuple):
    """The columns that fit the schema, those that broke it, and what else to tell the user."""

    table: TypedTable
    changes: list[SchemaChange]
    notes: list[str]


def conform(frame: pd.DataFrame, schema: Schema, settings: ComparisonSettings) -> Conformed:
    """Type a frame's columns, in the schema's order. A schema break is listed, never raised."""
    columns, changes = {}, []
    for spec in schema.columns:
        name = spec.name
        if name not in frame:
            message = f"Column {name!r} is missing."
            changes.append(SchemaChange(column=name, change="missing", message=message))
        elif spec.kind == "categorical":
            columns[name] = labels(frame, name, settings)
        else:
            try:
                values = frame[name].to_numpy(dtype=np.float64, na_value=np.nan)
                columns[name] = Column(name, "numeric", values)
            except (TypeError, ValueError):
                message = f"Column {name!r} is numeric in the reference but holds text."
                changes.append(SchemaChange(column=name, change="type", message=message))
    return Conformed(TypedTable(columns, len(frame)), changes, [])


def labels(frame: pd.DataFrame, name: str, settings: ComparisonSettings) -> Column:
    """Any column as categories, for groups and segments."""
    if name not in frame:
        raise InputError(f"There is no column {name!r}.")
    codes, levels = pd.factorize(frame[name].astype("string"), sort=True)
    return Column(name, "categorical", codes.astype(np.int32), tuple(levels))
