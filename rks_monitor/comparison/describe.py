"""What happened to a column, in words and in the column's own units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rks_monitor.errors import quoted
from rks_monitor.tables.typed import Column


class Description(NamedTuple):
    """The kind of change (see `ColumnResult.change`), and a phrase without the column's name."""

    change: str
    summary: str


def describe(reference: Column, batch: Column) -> Description:
    """The change that the two samples show most clearly."""
    before, after = reference.missing(), batch.missing()
    if before.all() or after.all() or abs(before.mean() - after.mean()) > 0.05:
        shares = f"{after.mean():.1%} of the batch, {before.mean():.1%} of the reference"
        return Description("gaps", f"missing: {shares}")
    if reference.kind == "categorical":
        return Description("levels", "the levels' shares changed")
    old, new = np.nanmedian(reference.values), np.nanmedian(batch.values)
    return Description("moved", f"the median moved from {old:.4g} to {new:.4g}")


def relation(related_names: Sequence[str]) -> Description:
    """For a column that no longer goes with the others as it did."""
    return Description("relation", f"its relation to {quoted(related_names)} changed")


def histogram(reference: Column, batch: Column) -> dict[str, Any]:
    """Both samples' shares in common bins, as plain JSON values."""
    sides = {"reference": reference, "batch": batch}
    missing = {side: float(column.missing().mean()) for side, column in sides.items()}
    pool = Column.concat([reference, batch])
    if pool.kind == "categorical":
        head = {"kind": "categorical", "labels": list(pool.levels[:20])}
        edges = np.arange(len(pool.levels[:20]) + 1) - 0.5
        values = {side: column.codes_in(pool.levels, -1) for side, column in sides.items()}
    else:
        edges = np.histogram_bin_edges(pool.values[np.isfinite(pool.values)], 30)
        head = {"kind": "numeric", "edges": edges.tolist()}
        values = {side: column.values for side, column in sides.items()}
    shares = {s: (np.histogram(v, edges)[0] / max(v.size, 1)).tolist() for s, v in values.items()}
    return {**head, **shares, "missing": missing}
