"""Conditions on rows, which can be stored and applied to any table.

They hold typed values, so they select the same rows however the table was saved.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.errors import InputError
from rks_monitor.settings import ComparisonSettings
from rks_monitor.stats import Mask
from rks_monitor.tables.conform import conform
from rks_monitor.tables.schema import ColumnSpec, Schema
from rks_monitor.tables.typed import Column, TypedTable


@dataclass(frozen=True, kw_only=True)
class Condition:
    """The rows that pass any one of these tests of a column, when it is read as `spec` says.

    Times are seconds since 1970. Every number must be finite.

    Attributes
    ----------
    values, other_than : tuple
        Categories or numbers. A missing value passes neither test.
    """

    spec: ColumnSpec
    values: tuple[str | float, ...] = ()
    other_than: tuple[str | float, ...] = ()
    below: float | None = None
    above: float | None = None
    at_least: float | None = None
    missing: bool = False

    @property
    def column(self) -> str:
        return self.spec.name

    def holds(self, column: Column) -> Mask:
        values, missing = column.values, column.missing()
        passes = missing & self.missing
        if self.values:
            passes |= _among(column, self.values)
        if self.other_than:
            passes |= ~_among(column, self.other_than) & ~missing
        if self.below is not None:
            passes |= values < self.below
        if self.above is not None:
            passes |= values > self.above
        if self.at_least is not None:
            passes |= values >= self.at_least
        return passes

    def to_dict(self) -> dict[str, Any]:
        given = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) is not f.default}
        plain = {k: list(v) if isinstance(v, tuple) else v for k, v in given.items()}
        return {**plain, "spec": self.spec.to_dict()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Condition:
        lists = {key: tuple(value) for key, value in data.items() if isinstance(value, list)}
        return cls(**{**data, **lists, "spec": ColumnSpec.from_dict(data["spec"])})


# The rows that meet all of its conditions. With none, that is every row.
Predicate = tuple[Condition, ...]


def read_for(
    conditions: Iterable[Condition],
    frame: pd.DataFrame,
    settings: ComparisonSettings,
    order: Sequence[str] = (),
) -> TypedTable:
    """The columns that the conditions test. `order` is the reference's, to match by position."""
    specs = {condition.column: condition.spec for condition in conditions}
    schema = Schema(tuple(specs.values()), order=tuple(order) or tuple(frame.columns))
    table, changes, _ = conform(frame, schema, settings)
    if changes:
        raise InputError(" ".join(map(str, changes)))
    return table


def rows_where(predicate: Predicate, table: TypedTable) -> Mask:
    chosen = np.ones(table.n_rows, dtype=bool)
    for condition in predicate:
        chosen &= condition.holds(table.columns[condition.column])
    return chosen


def _among(column: Column, values: Sequence[str | float]) -> Mask:
    if column.kind == "categorical":
        return column.codes_in([str(value) for value in values], -1) >= 0
    return np.isin(column.values, np.array(values, dtype=float))
