"""The ways to cut a batch: by the categories of a column, or along its times or integers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rks_monitor.slices.predicates import Condition, Predicate
from rks_monitor.stats import Floats, Indices
from rks_monitor.tables.schema import ColumnSpec
from rks_monitor.tables.typed import Column

# G groups of rows that a slicer keeps together, H hypotheses

_MOST_CATEGORIES = 5  # of one slice
_MOST_STEPS = 60  # from the least integer to the largest, for them to be taken as hours or grades
_ROUND_TIMES = (86_400, 3_600, 900, 60, 1)  # seconds


class Cut(NamedTuple):
    """The best slice by one slicer. `gain` is what is left after the cost of naming it."""

    gain: float
    hypothesis: int
    groups: Indices


@dataclass(frozen=True, kw_only=True)
class Slicer:
    """`groups` has each row's group. An ordered one has the `costs` of its boundaries, in nats.

    There, rows with no value are in the group after the last, which no slice holds.
    """

    spec: ColumnSpec
    groups: Indices
    n_groups: int
    predicate: Callable[[Indices], Predicate]
    costs: Floats | None = None

    def best_cut(self, gains: Floats, rows: Indices) -> Cut:
        """Among some `rows`, whose `gains` are (rows, H)."""
        width, groups = gains.shape[1], self.groups[rows]
        cells = (groups[:, None] * width + np.arange(width)).ravel()
        sums = np.bincount(cells, gains.ravel(), (self.n_groups + 1) * width).astype(float)
        sums = sums.reshape(-1, width)[: self.n_groups]  # (G, H)
        return _best_categories(sums) if self.costs is None else _best_range(sums, self.costs)


def _best_categories(sums: Floats) -> Cut:
    order = np.argsort(-sums, axis=0, kind="stable")[:_MOST_CATEGORIES]
    costs = np.log(len(sums)) + 2 * (np.arange(len(order)) > 0)
    totals = (np.take_along_axis(sums, order, axis=0) - costs[:, None]).cumsum(axis=0)
    last, hypothesis = np.unravel_index(totals.argmax(), totals.shape)
    return Cut(float(totals.max()), int(hypothesis), np.sort(order[: last + 1, hypothesis]))


def _best_range(sums: Floats, costs: Floats) -> Cut:
    running = np.vstack([np.zeros(sums.shape[1]), sums.cumsum(axis=0)])  # (G + 1, H)
    openings = running + costs[:, None]
    totals = (running - costs[:, None])[1:] - np.minimum.accumulate(openings)[:-1]
    last, hypothesis = np.unravel_index(totals.argmax(), totals.shape)
    first = int(openings[: last + 1, hypothesis].argmin())
    return Cut(float(totals.max()), int(hypothesis), np.arange(first, last + 1))


def slicers_of(spec: ColumnSpec, column: Column) -> Iterator[Slicer]:
    """Integers that repeat may be codes, and a few of them may be hours."""
    if column.kind not in ("categorical", "numeric") or spec.form == "empty":
        return
    distinct, groups = np.unique(column.values, return_inverse=True)
    known = distinct[~np.isnan(distinct)]
    if spec.form == "time":
        yield from _of_times(spec, known, groups)
    elif len(distinct) > 1 and column.kind == "categorical":
        labels = [column.categories[code] if code >= 0 else None for code in distinct]
        yield _of_categories(spec, labels, groups)
    elif len(distinct) > 1 and np.isfinite(known).all() and (known == np.rint(known)).all():
        if 2 * len(distinct) <= len(groups):
            yield _of_categories(spec, [*known.tolist(), None][: len(distinct)], groups)
        if len(known) > 2 and np.ptp(known) < _MOST_STEPS:
            yield _ordered(spec, known[1:], np.full(len(known) - 1, np.log(len(known))), groups)


def _of_categories(spec: ColumnSpec, labels: list, groups: Indices) -> Slicer:
    def predicate(chosen: Indices) -> Predicate:
        own = [labels[at] for at in chosen]
        values = tuple(label for label in own if label is not None)
        return (Condition(spec=spec, values=values, missing=None in own),)

    return Slicer(spec=spec, groups=groups, n_groups=len(labels), predicate=predicate)


def _of_times(spec: ColumnSpec, times: Floats, groups: Indices) -> Iterator[Slicer]:
    """A boundary lies at the roundest time between two rows, and costs less the rounder it is."""
    if len(times) < 2:
        return
    bounds, costs = times[1:].copy(), np.full(len(times) - 1, np.log(len(times)) + 1)
    for unit in reversed(_ROUND_TIMES):
        floors = times[1:] // unit * unit
        fits = floors > times[:-1]
        bounds[fits], costs[fits] = floors[fits], np.log(fits.sum() + 1) + 0.5
    yield _ordered(spec, bounds, costs, groups)


def _ordered(spec: ColumnSpec, bounds: Floats, costs: Floats, groups: Indices) -> Slicer:
    """`bounds` lie between the groups. It costs nothing to start or end with the batch."""
    return Slicer(
        spec=spec,
        groups=groups,
        n_groups=len(bounds) + 1,
        predicate=partial(_range, spec, bounds),
        costs=np.pad(costs, 1),
    )


def _range(spec: ColumnSpec, bounds: Floats, chosen: Indices) -> Predicate:
    first, last = chosen[0], chosen[-1]
    start = [Condition(spec=spec, at_least=float(bounds[first - 1]))] if first else []
    end = [Condition(spec=spec, below=float(bounds[last]))] if last < len(bounds) else []
    return (*start, *end)
