"""The rules that a table keeps, for its owner to choose from."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.rules.cells import Cells
from rks_monitor.rules.inspection import breaches_in
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.conform import conform
from rks_monitor.tables.identifiers import ID
from rks_monitor.tables.private import Paths
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import Source
from rks_monitor.tables.typed import Column

_MOST_LISTED = 12
_FEWEST_OF_A_CATEGORY = 5  # rows; if one is rarer, the table has probably not seen them all


def kept_rules(
    source: Source, frame: pd.DataFrame, schema: Schema, settings: MonitorSettings
) -> dict[str, dict[str, Any]]:
    """Those that `frame`, a sample, suggests, and that every row of `source` keeps."""
    typed = conform(frame, Schema(schema.columns, order=schema.order), settings).table.columns
    private, rules = Paths(settings.private), {}
    for name in (name for name in schema.order if name in frame and name != settings.label):
        rule: dict[str, Any] = {}
        if not Cells.of(name, frame, schema, settings).missing.any():
            rule["required"] = True
        is_id = schema.left_out.get(name) == ID or settings.key == (name,)
        if is_id and frame[name].dropna().is_unique:
            rule["unique"] = True
        if name in typed and not private.meet(name):
            rule |= _of_values(typed[name])
        rules[name] = rule
    trial = settings.model_copy(update={"rules": {n: rule for n, rule in rules.items() if rule}})
    for clause in breaches_in(source, schema, trial):
        rules[clause.column].pop(clause.name, None)
    return {name: rule for name, rule in rules.items() if rule}


def _of_values(column: Column) -> dict[str, Any]:
    """Only such bounds as are likely to be in a column's nature, and not its luck."""
    values = column.values[~column.missing()]
    if not len(values):
        return {}
    if column.kind == "numeric" and values.min() >= 0:
        return {"min": 0} | ({"max": 1} if 0.5 < values.max() <= 1 else {})
    if column.kind == "categorical" and len(column.categories) <= _MOST_LISTED:
        is_complete = np.bincount(values).min() >= _FEWEST_OF_A_CATEGORY
        return {"values": list(column.categories)} if is_complete else {}
    return {}
