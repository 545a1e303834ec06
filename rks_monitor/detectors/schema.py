"""A column that is missing, renamed or of another type."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from difflib import SequenceMatcher

import numpy as np

from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.detectors.two_sample import TwoSample
from rks_monitor.errors import quoted
from rks_monitor.slices.predicates import Condition, Predicate
from rks_monitor.tables.conform import conform
from rks_monitor.tables.schema import ColumnSpec, Schema, SchemaChange
from rks_monitor.tables.typed import Column

_MOST_PAIRS = 400
_ROWS = 2_000
_RECENT = 3  # periods or batches that a column is known by
_ALIKE = 0.7  # the least that values, position and name together must agree


def detect(case: Case) -> Iterator[Anomaly]:
    for change, new_name in case.shared(changes):
        yield Anomaly(
            column=change.column,
            topic="schema",
            change=change.change,
            summary=change.message,
            renamed_to=new_name,
            sentence=change.message,
            outright=True,
            where=_missing_values(change.column) if change.change == "gaps" else None,
        )


def _missing_values(name: str) -> Predicate:
    return (Condition(spec=ColumnSpec(name, "text"), missing=True),)


def changes(case: Case) -> list[tuple[SchemaChange, str | None]]:
    """Those that any row shows, each with the name that its column has probably taken."""
    if not case.batch.n_rows:
        return []
    if case.tests.windows[0].whole_version is not None:
        case.shared(TwoSample)  # it reads every row
    counted = case.tails.changes if case.tails else ()
    found = {c.column: c for c in (*case.tests.changes.values(), *counted, *case.batch.changes)}
    renames = _probable_renames(case, [c.column for c in found.values() if c.change == "missing"])
    for name, new_name in renames.items():
        message = (
            f"Column {quoted([name])} was probably renamed to {quoted([new_name])}. "
            "Restore its name, or `accept` the batch for that column."
        )
        found[name] = replace(found[name], message=message)
    return [(change, renames.get(name)) for name, change in found.items()]


def _probable_renames(case: Case, missing: list[str]) -> dict[str, str]:
    tests, schema, frame = case.tests, case.batch.schema, case.batch.frame.head(_ROWS)
    gone = [spec for spec in schema.columns if spec.name in missing and spec.name in schema.order]
    arrived = [name for name in frame.columns if name not in schema.order]
    if len(gone) * len(arrived) > _MOST_PAIRS:
        return {}
    pairs = []
    for spec in gone if arrived else ():
        before = tests.window_of(spec.name).latest(_RECENT).rows.table.columns.get(spec.name)
        for name in arrived if before is not None else ():
            trial = Schema((replace(spec, name=name),))
            after = conform(frame[[name]], trial, tests.settings).table.columns.get(name)
            if before is not None and after is not None:
                in_place = frame.columns.get_loc(name) == schema.order.index(spec.name)
                spelling = SequenceMatcher(None, spec.name.lower(), name.lower()).ratio()
                agreement = _overlap(before, after) + 0.2 * in_place + 0.3 * spelling**2
                pairs.append((agreement, spec.name, name))
    renames: dict[str, str] = {}
    for agreement, old, new in sorted(pairs, reverse=True):
        if agreement >= _ALIKE and old not in renames and new not in renames.values():
            renames[old] = new
    return renames


def _overlap(before: Column, after: Column) -> float:
    """1 less the largest difference between the shares that the two have in any range or set."""
    both = Column.concat([before, after])
    values = both.values.reshape(len(both.values), -1)[:, 0]
    distinct, codes = np.unique(values, return_inverse=True)
    old, new = (
        np.bincount(side, minlength=len(distinct)) / max(len(side), 1)
        for side in np.split(codes, [len(before.values)])
    )
    if both.kind == "categorical":
        return float(np.minimum(old, new).sum())
    return 1 - float(np.abs((old - new).cumsum()).max())
