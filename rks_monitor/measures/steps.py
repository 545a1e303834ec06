"""Measures of a snapshot's entities against those of the snapshot before."""

from __future__ import annotations

from typing import Any

import numpy as np

from rks_monitor.measures.base import LOGARITHM, Measurements, measure, measured
from rks_monitor.measures.numbers import MOVED
from rks_monitor.measures.snapshots import Steps
from rks_monitor.stats import Floats, angle, median
from rks_monitor.timeseries.score import Rule

_LEAST_SHARE = 0.05  # of an angle: however large the table, a few entities are no news
_LEAST_STEP = 0.02
_FEWEST_FOR_ONE, _MANY = 15, 30  # entities, among which one that jumps can be news, and fully so
_ONE_FALL, _ONE_RISE = 0.3, 0.7  # a total seldom falls, while any entity may grow

_EITHER, _UP, _DOWN = (Rule(noise=1, side=side, skips=1) for side in (0, 1, -1))
_OF_ENTITIES: dict[str, Any] = {"reads": "steps", "after_accept": "kept"}
_OF_THE_TABLE = {**_OF_ENTITIES, "about": "table", "changes": ("rows",), "rule": _UP}
_OF_MISSING = {**_OF_ENTITIES, "about": "missing", "changes": ("gaps",), "rule": _UP}
_OF_STEPS = {**_OF_ENTITIES, "changes": MOVED, "units": LOGARITHM}


def _measured(steps: Steps, values: Floats, rows: Floats, **noise: Any) -> Measurements:
    owners = np.arange(values.shape[1]) if values.shape == rows.shape else steps.layout.table
    found = measured(values, rows[:, : values.shape[1]], owners, **noise)
    return found._replace(weights=found.weights * steps.weights)


def _shares(steps: Steps, shares: Floats, rows: Floats) -> Measurements:
    return _measured(steps, angle(shares), rows, sampling=0.4, floor=_LEAST_SHARE)


def _of_table(steps: Steps, shares: Floats) -> Measurements:
    rows = np.nanmedian(steps.summary.n_shared[:-1]) + 0 * steps.summary.n_shared[:, :1]
    found = _shares(steps, shares, rows)
    return found._replace(owners=np.full((2, 1), steps.layout.table))


def _of_one(steps: Steps, values: Floats, floor: float) -> Measurements:
    n_known = steps.summary.n_known
    values = np.where(n_known >= _FEWEST_FOR_ONE, values, np.nan)
    floors = floor * np.fmax(_MANY / np.fmax(median(n_known), 1), 1)
    return _measured(steps, values, n_known, sampling=0, floor=floors).take(steps.is_amount)


@measure("entities that are new", step=1, **_OF_THE_TABLE)
def added(steps: Steps) -> Measurements:
    return _of_table(steps, steps.summary.added)


@measure("entities that are gone", **_OF_THE_TABLE)
def removed(steps: Steps) -> Measurements:
    return _of_table(steps, steps.summary.removed)


@measure("entities in which nothing changed", step=2, **_OF_THE_TABLE)
def unchanged(steps: Steps) -> Measurements:
    return _of_table(steps, steps.summary.unchanged)


@measure("entities that lost their value", **_OF_MISSING)
def emptied(steps: Steps) -> Measurements:
    return _shares(steps, steps.summary.emptied, steps.summary.n_shared)


@measure("entities that had no value and now have one", **_OF_MISSING)
def filled(steps: Steps) -> Measurements:
    return _shares(steps, steps.summary.filled, steps.summary.n_shared)


@measure("most entities' value, as a multiple of their last", rule=_EITHER, **_OF_STEPS)
def common_step(steps: Steps) -> Measurements:
    found = steps.summary
    every = _measured(steps, found.common, found.n_known, sampling=0.1, floor=_LEAST_STEP)
    return every.take(steps.is_number)


@measure("entities that fell by a third or more", rule=_UP, changes=MOVED, **_OF_ENTITIES)
def falls(steps: Steps) -> Measurements:
    return _shares(steps, steps.summary.falls, steps.summary.n_known).take(steps.is_number)


@measure("entities that rose by half or more", rule=_UP, changes=MOVED, **_OF_ENTITIES)
def rises(steps: Steps) -> Measurements:
    return _shares(steps, steps.summary.rises, steps.summary.n_known).take(steps.is_number)


@measure("entities whose value changed", rule=_EITHER, changes=("levels",), **_OF_ENTITIES)
def changed(steps: Steps) -> Measurements:
    return _shares(steps, steps.summary.changed, steps.summary.n_known)


@measure("one entity's value, as a multiple of its last", rule=_DOWN, **_OF_STEPS)
def one_fall(steps: Steps) -> Measurements:
    return _of_one(steps, steps.summary.largest_fall, _ONE_FALL)


@measure("one entity's value, as a multiple of its last", rule=_UP, **_OF_STEPS)
def one_rise(steps: Steps) -> Measurements:
    return _of_one(steps, steps.summary.largest_rise, _ONE_RISE)
