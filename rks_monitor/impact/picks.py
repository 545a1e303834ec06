"""One column's change, replayed on the reference.

A replay is an array of `picks`: for each reference row, a position among the reference's cells
followed by the batch's. So every cell is one that a table really had, in the form that it had.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rks_monitor.stats import KS_99, Floats, Indices, angle
from rks_monitor.tables.typed import Column

Rng = np.random.Generator

_CLEAR_Z = 3.5  # standard errors
_FALLS_EXPLAIN_RISES = 0.9  # from this share of the rises, only the clear falls lose rows
_DOMINANT = 3  # how many times a spike's excess is that of any other value
_COMMON = 8  # rows of a value that the batch should have had, for its absence to count


def replayed_column(
    old: Column,
    new: Column,
    rng: Rng,
    ranked_by: Column | None = None,
    *,
    keep_values: bool = False,
) -> Indices:
    """Numbers keep their own ranks, or take those of a column that they were swapped with."""
    n = len(old.values)
    picks, both = np.arange(n), Column.concat([old, new])
    missing = old.missing() if ranked_by is None else ranked_by.missing()
    rows, cells = np.flatnonzero(~missing), n + np.flatnonzero(~new.missing())
    if len(rows) and len(cells) and not keep_values:
        if ranked_by is not None:
            picks[rows] = _by_quantile(ranked_by.values[rows], both.values, cells, rng)
        else:
            change = _categories if old.kind == "categorical" else _numbers
            picks[rows] = change(both.values, rows, cells, rng)

    before, after = missing.mean(), new.missing().mean()
    is_clear = _standard_errors(before, after, n, len(new.values)) > _CLEAR_Z
    if after > before and (is_clear or before == 0):
        emptied = rows[rng.random(len(rows)) < (after - before) / (1 - before)]
        picks[emptied] = n + np.flatnonzero(new.missing())[0]
    elif after < before and is_clear:
        filled = np.flatnonzero(missing & (rng.random(n) < 1 - after / before))
        picks[filled] = _fillers(both.values, rows, cells, len(filled), rng)
    return picks


def ks_statistic(one: Floats, other: Floats) -> float:
    """Kolmogorov and Smirnov's, between the values that are not missing."""
    one, other = (np.sort(side[~np.isnan(side)]) for side in (one, other))
    if not len(one) or not len(other):
        return 1.0
    pool = np.concatenate([one, other])
    below = [side.searchsorted(pool, "right") / len(side) for side in (one, other)]
    return float(np.abs(below[0] - below[1]).max())


def _standard_errors(before: Any, after: Any, n_old: int, n_new: int) -> Floats:
    return np.abs(angle(after) - angle(before)) / np.sqrt(1 / n_old + 1 / n_new)


def _shares(values: Floats, rows: Indices, cells: Indices) -> tuple[Indices, Floats, Floats]:
    """Each cell's position among the distinct values, and the two sides' shares of those."""
    distinct, codes = np.unique(values, return_inverse=True)
    old, new = (np.bincount(codes[at], minlength=len(distinct)) / len(at) for at in (rows, cells))
    return codes, old, new


def _numbers(values: Floats, rows: Indices, cells: Indices, rng: Rng) -> Indices:
    """A spike goes into as many rows, at random. The rest is mapped quantile to quantile."""
    picks, spiked = rows.copy(), _spike(values, rows, cells)
    rest = np.setdiff1d(cells, spiked)
    if len(rest):
        by_chance = KS_99 * np.sqrt(1 / len(rows) + 1 / len(rest))
        moved = ks_statistic(values[rows], values[rest]) > by_chance
        if moved or (not len(spiked) and _has_other_values(values, rows, rest)):
            picks = _by_quantile(values[rows], values, rest, rng)
    overwritten = rng.random(len(rows)) < len(spiked) / len(cells)
    if len(spiked):
        picks[overwritten] = spiked[0]
    return picks


def _has_other_values(values: Floats, rows: Indices, cells: Indices) -> bool:
    """Whether a tail or a rare value changed, in too few rows for `ks_statistic` to tell."""
    _, old, new = _shares(values, rows, cells)
    tails = _standard_errors(old.cumsum(), new.cumsum(), len(rows), len(cells))
    return bool(tails.max() > _CLEAR_Z)


def _spike(values: Floats, rows: Indices, cells: Indices) -> Indices:
    """The batch's cells in excess at one value, if that value was written over random rows."""
    codes, old, new = _shares(values, rows, cells)
    excess = (new - old) / np.maximum(1 - old, 1e-9)  # the share of rows that were overwritten
    top = int((new - old).argmax())
    runner_up = np.delete(new - old, top).max(initial=0)
    is_clear = _standard_errors(old[top], new[top], len(rows), len(cells)) > _CLEAR_Z
    # A change of unit takes common values away altogether, where a spike only thins them.
    vanished = (new == 0) & (old * (1 - excess[top]) * len(cells) >= _COMMON)
    alone = old[top] == 0 or new[top] - old[top] >= _DOMINANT * runner_up
    if not (is_clear and alone) or vanished.any():
        return cells[:0]
    return cells[codes[cells] == top][: round(excess[top] * len(cells))]


def _by_quantile(own: Floats, values: Floats, cells: Indices, rng: Rng) -> Indices:
    ranks = np.lexsort((rng.random(len(own)), own)).argsort()
    ordered = cells[np.argsort(values[cells], kind="stable")]
    return ordered[((ranks + 0.5) * len(cells) / len(own)).astype(np.intp)]


def _categories(values: Floats, rows: Indices, cells: Indices, rng: Rng) -> Indices:
    """Rows leave the categories that fell for those that rose, the largest for the largest."""
    codes, old, new = _shares(values, rows, cells)
    is_clear = _standard_errors(old, new, len(rows), len(cells)) > _CLEAR_Z
    rises = np.where(is_clear | (old == 0), new - old, 0).clip(0)
    falls = (old - new).clip(0)
    clear_falls = np.where(is_clear, falls, 0)
    if clear_falls.sum() > rises.sum():  # its rows went to many categories, a few to each
        falls, rises = clear_falls, (new - old).clip(0)
    elif clear_falls.sum() > _FALLS_EXPLAIN_RISES * rises.sum():
        falls = clear_falls
    picks = rows.copy()
    if not falls.any() or not rises.any():
        return picks
    leaving = falls * min(rises.sum() / falls.sum(), 1) / np.maximum(old, 1e-12)
    movers = np.flatnonzero(rng.random(len(rows)) < leaving[codes[rows]])
    movers = movers[np.lexsort((rng.random(len(movers)), -falls[codes[rows[movers]]]))]
    order = np.argsort(-rises, kind="stable")
    places = (np.arange(len(movers)) + 0.5) / max(len(movers), 1) * rises.sum()
    example = np.zeros(len(old), dtype=np.intp)
    example[codes[cells]] = cells
    destinations = order[rises[order].cumsum().searchsorted(places)]
    picks[movers] = example[destinations]
    return picks


def _fillers(values: Floats, rows: Indices, cells: Indices, size: int, rng: Rng) -> Indices:
    """What missing values were filled with: one value if it stands out, and else any."""
    spiked = _spike(values, rows, cells) if len(rows) else cells[:0]
    return rng.choice(spiked if len(spiked) else cells, size)
