"""Both samples of a column in common bins, for a chart."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rks_monitor.explain.categories import category_counts
from rks_monitor.explain.embeddings import lengths
from rks_monitor.explain.strength import share_evidence
from rks_monitor.tables.typed import Column

_MOST_BINS = 30
_MOST_CATEGORIES = 12
_MEASURES = {"text": "length in characters", "vector": "length of the vector"}


def histogram(reference: Column, batch: Column) -> dict[str, Any]:
    """Each side's shares of its rows, as plain JSON values. With missing values they sum to one.

    The outermost bins of a numeric column also hold the few values beyond them. For text and
    vectors, "measure" says what was binned.
    """
    sides = {"reference": reference, "batch": batch}
    if reference.kind == "categorical":
        labels, counts = _by_category(reference, batch)
        head: dict[str, Any] = {"kind": "categorical", "labels": labels}
    else:
        old, new = (lengths(c) if c.kind == "vector" else c.values for c in sides.values())
        edges = _edges(old[np.isfinite(old)], new[np.isfinite(new)])
        counts = [_counts(values, edges) for values in (old, new)]
        head = {"kind": "numeric", "edges": edges.tolist()}
        if reference.kind in _MEASURES:
            head["measure"] = _MEASURES[reference.kind]
    sizes = {side: max(len(column.values), 1) for side, column in sides.items()}
    shares = {
        side: (n / sizes[side]).round(6).tolist() for side, n in zip(sides, counts, strict=True)
    }
    missing = {side: float(column.missing().sum() / sizes[side]) for side, column in sides.items()}
    return {**head, **shares, "missing": missing}


def _by_category(reference: Column, batch: Column) -> tuple[list[str], list[NDArray[np.int64]]]:
    """The categories that changed most and the commonest ones, then the others together."""
    categories, old, new = category_counts(reference, batch)
    order = np.argsort(-(old / max(old.sum(), 1) + new / max(new.sum(), 1)), kind="stable")
    if len(categories) <= _MOST_CATEGORIES:
        return [categories[at] for at in order], [old[order], new[order]]
    evidence = share_evidence((old, new), (old.sum(), new.sum()))
    changed = [at for at in np.argsort(-evidence, kind="stable")[:5] if evidence[at] > 3]
    chosen = list(dict.fromkeys([*changed, *order[:_MOST_CATEGORIES]]))[: _MOST_CATEGORIES - 1]
    shown = order[np.isin(order, chosen)]
    labels = [*(categories[at] for at in shown), f"({len(categories) - len(shown):,} others)"]
    return labels, [np.append(side[shown], side.sum() - side[shown].sum()) for side in (old, new)]


def _edges(old: NDArray[np.float64], new: NDArray[np.float64]) -> NDArray[np.float64]:
    """Equal bins over nearly all of each side, centred on integers if the values are such."""
    sides = [np.sort(side).clip(-1e300, 1e300) for side in (old, new) if len(side)]
    if not sides:
        return np.array([0.0, 1.0])
    low = min(side[len(side) // 200] for side in sides)
    high = max(side[-1 - len(side) // 200] for side in sides)
    # A few wild values must not squeeze all the others into one bin, but mild ones may show.
    least, most = min(side[0] for side in sides), max(side[-1] for side in sides)
    if low == high or most - least < 1.5 * (high - low):
        low, high = least, most
    if all((side == np.rint(side)).all() for side in sides) and max(-low, high) < 1e15:
        width = np.ceil((high - low + 1) / _MOST_BINS)
        return low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)
    if high - low <= 1e-12 * max(abs(low), abs(high)) or high - low < 1e-300:
        margin = max(abs(low) / 100, 1e-300) if low else 0.5
        return np.array([low - margin, high + margin])
    return np.linspace(low, high, _MOST_BINS + 1)


def _counts(values: NDArray[np.float64], edges: NDArray[np.float64]) -> NDArray[np.int64]:
    bins = edges[1:-1].searchsorted(values[~np.isnan(values)], "right")
    return np.bincount(bins, minlength=len(edges) - 1)
