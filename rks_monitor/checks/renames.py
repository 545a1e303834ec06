"""A column that vanishes while a like one appears."""

from __future__ import annotations

from dataclasses import replace
from difflib import SequenceMatcher

import numpy as np

from rks_monitor.checks.evidence import Evidence
from rks_monitor.tables.conform import conform
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.typed import Column

_MOST_PAIRS = 400
_ROWS = 2_000
_RECENT = 3  # periods or batches that a column is known by
_ALIKE = 0.7  # the least that values, position and name together must agree


def probable_renames(evidence: Evidence) -> dict[str, str]:
    """For missing columns, the new columns that they have probably become."""
    schema, frame = evidence.baseline.schema, evidence.batch.frame.head(_ROWS)
    missing = [name for name, change in evidence.changes.items() if change.change == "missing"]
    gone = [spec for spec in schema.columns if spec.name in missing and spec.name in schema.order]
    arrived = [name for name in frame.columns if name not in schema.order]
    if len(gone) * len(arrived) > _MOST_PAIRS:
        return {}
    pairs = []
    for spec in gone if arrived else ():
        before = evidence.window_of(spec.name).latest(_RECENT).rows.table.columns.get(spec.name)
        for name in arrived if before is not None else ():
            trial = Schema((replace(spec, name=name),))
            after = conform(frame[[name]], trial, evidence.settings).table.columns.get(name)
            if before is not None and after is not None:
                in_place = frame.columns.get_loc(name) == schema.order.index(spec.name)
                spelling = SequenceMatcher(None, spec.name.lower(), name.lower()).ratio()
                likeness = _overlap(before, after) + 0.2 * in_place + 0.3 * spelling**2
                pairs.append((likeness, spec.name, name))
    renames: dict[str, str] = {}
    for likeness, old, new in sorted(pairs, reverse=True):
        if likeness >= _ALIKE and old not in renames and new not in renames.values():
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
