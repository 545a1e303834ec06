"""Both samples of a column against its partner, for a chart of a relation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rks_monitor.explain.embeddings import lengths
from rks_monitor.stats import Floats
from rks_monitor.tables.typed import Column

_POINTS = 150  # of each side
_MOST_CATEGORIES = 8
_JITTER = 0.3


def scatter(reference: Sequence[Column], batch: Sequence[Column]) -> dict[str, Any]:
    """Each side is a column and its partner. The column goes up the chart, and the partner along.

    Points are in percent of the axes. An axis has its `range` or, for categories, their `labels`.
    """
    rng = np.random.default_rng(0)
    chosen = [rng.permutation(len(side[0].values))[: 4 * _POINTS] for side in (reference, batch)]
    axes, positions = [], []
    for old, new in zip(reference, batch, strict=True):
        axis, placed = _placed(Column.concat([old.take(chosen[0]), new.take(chosen[1])]), rng)
        axes.append({"name": old.name, **axis})
        positions.append(placed)
    sides = np.split(np.column_stack(positions[::-1]), [len(chosen[0])])
    old_points, new_points = (
        np.rint(100 * side[~np.isnan(side).any(axis=1)][:_POINTS]).astype(int).tolist()
        for side in sides
    )
    return {"y": axes[0], "x": axes[1], "reference": old_points, "batch": new_points}


def _placed(column: Column, rng: np.random.Generator) -> tuple[dict[str, Any], Floats]:
    """An axis, and each row's place on it from 0 to 1."""
    jitter = rng.uniform(-_JITTER, _JITTER, len(column.values))
    if column.kind == "categorical":
        counts = np.bincount(column.values + 1, minlength=len(column.categories) + 1)[1:]
        common = np.argsort(-counts, kind="stable")[: min(_MOST_CATEGORIES, (counts > 0).sum())]
        labels = [column.categories[code] for code in common]
        codes = column.codes_in(labels, -1)
        places = (codes + 0.5 + jitter) / max(len(labels), 1)
        return {"labels": labels}, np.where(codes >= 0, places, np.nan)
    values = lengths(column) if column.kind == "vector" else column.values
    values = np.where(np.abs(values) < 1e300, values, np.nan)
    ordered = np.sort(values[~np.isnan(values)])
    if not len(ordered):
        return {"range": [0.0, 1.0]}, values
    low, high = ordered[len(ordered) // 200], ordered[-1 - len(ordered) // 200]
    steps = np.diff(np.unique(ordered))
    if len(steps) < _MOST_CATEGORIES:  # so few values would hide each other
        step = steps.min() if len(steps) else max(abs(low), 1.0)
        values, low, high = values + step * jitter, ordered[0] - step / 2, ordered[-1] + step / 2
    places = np.clip((values - low) / ((high - low) or 1), 0, 1)
    return {"range": [float(low), float(high)]}, places
