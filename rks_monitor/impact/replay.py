"""A batch's change, replayed on the reference: as if the same fault had hit its rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from rks_monitor.impact.picks import ks_statistic, replayed_column
from rks_monitor.stats import Floats, Indices, Stream, ridge_on_others
from rks_monitor.tables import names
from rks_monitor.tables.encoding import Encoder
from rks_monitor.tables.typed import Column, TypedTable

_CLEAR_Z = 4.0  # standard errors; high, since up to 100 columns are looked at
_LEAST_SHUFFLED = 0.15
_CLOSE = 0.1  # in the share shuffled: no reason to doubt which column is at fault
_SWAPPED = 0.5  # of a column's distance from its own reference
_MOST_SWAPPED = 12  # columns at fault among which swaps are looked for
_MOST_RELATED = 100  # columns
_RIDGE = 0.01


class Inputs(NamedTuple):
    """The same rows, as the model takes them and typed."""

    frame: pd.DataFrame
    table: TypedTable

    def take(self, rows: Indices) -> Inputs:
        return Inputs(self.frame.take(rows), self.table.take(rows))


class Suspects(NamedTuple):
    """The columns at fault, and those of them at fault only in one respect."""

    at_fault: Sequence[str]
    related: Collection[str]  # in how they go with other columns
    emptied: Collection[str]  # in their missing values
    unnamed: Collection[str]  # not at fault, but replayed if a relationship clearly broke


def replay(
    reference: Inputs, batch: Inputs, suspects: Suspects, seed: int
) -> dict[str, pd.Series | None]:
    """The reference's changed columns; None for one that the batch lacks."""
    at_fault, related, emptied, unnamed = suspects
    rng, n = Stream.REPLAY.generator(seed), len(reference.frame)
    spelt = names.locate(list(reference.frame.columns), list(batch.frame.columns))
    scalars = [
        name
        for name, column in reference.table.columns.items()
        if column.kind in ("numeric", "categorical")
        if name in batch.table.columns and name in spelt
    ]
    old, new = (side.table.select(scalars) for side in (reference, batch))
    changed = [name for name in at_fault if name in scalars]
    swaps = _swaps(old, new, [name for name in changed if name not in related])
    picks = {
        name: replayed_column(
            old.columns[name], new.columns[name], rng, swaps.get(name), keep_values=name in emptied
        )
        for name in changed
    }
    for name, share in _shuffles(old, new, picks, related, unnamed).items():
        rows = np.flatnonzero((rng.random(n) < share) & (name not in emptied))
        own = picks.setdefault(name, np.arange(n))
        own[rows] = own[rng.permutation(rows)]

    columns: dict[str, pd.Series | None] = {}
    for name in (name for name in at_fault if name not in scalars):
        holder = next((one for one in (name, *names.parents(name)) if one in reference.frame), None)
        if holder in spelt:  # what cannot be mapped takes random cells, which errs on the high side
            picks[holder] = n + rng.integers(len(batch.frame), size=n)
        elif holder is not None:
            columns[holder] = None
    for name, chosen in picks.items():
        cells = pd.concat([reference.frame[name], batch.frame[spelt[name]]], ignore_index=True)
        columns[name] = cells.take(chosen).set_axis(reference.frame.index)
    return columns


def replay_within(
    reference: Inputs,
    batch: Inputs,
    suspects: Suspects,
    parts: Iterable[tuple[Indices, Indices]],
    seed: int,
) -> dict[str, pd.Series]:
    """`replay`, within each pair of some reference rows and the batch's rows of their kind.

    A change in a few rows may hardly show in the whole column, and two may cancel there.
    """
    pieces: dict[str, list[pd.Series]] = {}
    for old, new in parts:
        for name, cells in replay(reference.take(old), batch.take(new), suspects, seed).items():
            if cells is not None:
                pieces.setdefault(name, []).append(cells)
    columns = {}
    for name, replayed in pieces.items():
        cells = pd.concat([*replayed, reference.frame[name]])
        columns[name] = cells[~cells.index.duplicated()].sort_index()
    return columns


def _swaps(old: TypedTable, new: TypedTable, changed: Sequence[str]) -> dict[str, Column]:
    """For each of two numeric columns that now look like each other, the other's reference."""
    numeric = [name for name in changed if old.columns[name].kind == "numeric"][:_MOST_SWAPPED]

    def apart(before: str, after: str) -> float:
        return ks_statistic(old.columns[before].values, new.columns[after].values)

    swaps: dict[str, Column] = {}
    for one, other in combinations(numeric, 2):
        if max(apart(one, other), apart(other, one)) < _SWAPPED * min(
            apart(one, one), apart(other, other)
        ):
            swaps |= {one: old.columns[other], other: old.columns[one]}
    return swaps


def _shuffles(
    old: TypedTable,
    new: TypedTable,
    picks: dict[str, Indices],
    related: Collection[str],
    unnamed: Collection[str],
) -> dict[str, float]:
    """The share of each column to shuffle, for it to follow the others as it now does."""
    kept = list(dict.fromkeys([*picks, *old.columns]))[:_MOST_RELATED]
    if not picks or len(kept) < 2:
        return {}
    replayed = dict(old.select(kept).columns)
    for name in picks.keys() & replayed.keys():
        replayed[name] = Column.concat([old.columns[name], new.columns[name]]).take(picks[name])
    lost = _lost_shares(TypedTable(replayed, old.n_rows), new.select(kept))
    shares = {name: lost[name] for name in picks if name in lost and name not in related}
    suspects = [name for name in picks if name in related]
    # A shuffled column has lost all its relationships, and its partners only the one to it.
    most = max(lost.values(), default=0)
    if not suspects:
        # Another column's change, however harmless, takes the blame before a relationship does.
        hidden = [name for name in unnamed if lost.get(name) == most]
        if hidden and most > max(shares.values(), default=0) + _CLOSE:
            shares[hidden[0]] = most
        return shares
    culprits = [name for name in suspects if lost.get(name, 0) >= most - _CLOSE]
    for name in culprits or [max(lost, key=lambda name: lost[name])]:
        shares[name] = lost.get(name, 1.0)  # a change that is no weakening errs on the high side
    return shares


def _lost_shares(replayed: TypedTable, batch: TypedTable) -> dict[str, float]:
    """How much of each column's covariance with its prediction the batch clearly lacks."""
    replayed, batch = _ranked(replayed), _ranked(batch)
    encoder = Encoder.fit(replayed, clip=False)
    features, owners = encoder.transform(replayed, np.float64), encoder.owners
    fitted, held_out = features[::2], features[1::2]
    if len(held_out) < 2 or not len(owners):
        return {}
    coefficients = ridge_on_others(fitted.T @ fitted / len(fitted), _RIDGE, owners)
    by_column = (owners[:, None] == np.arange(len(replayed.columns))).astype(float)

    def covariances(rows: Floats) -> tuple[Floats, Floats]:
        rows = rows - rows.mean(axis=0)
        products = (rows * (rows @ coefficients.T)) @ by_column
        return products.mean(axis=0), products.var(axis=0) / len(rows)

    before, noise_before = covariances(held_out)
    after, noise_after = covariances(encoder.transform(batch, np.float64))
    is_clear = (before > 0) & (before - after > _CLEAR_Z * np.sqrt(noise_before + noise_after))
    shares = np.where(is_clear, 1 - after / np.where(before > 0, before, 1), 0).clip(0, 1)
    pairs = zip(replayed.columns, shares.tolist(), strict=True)
    return {name: share for name, share in pairs if share >= _LEAST_SHUFFLED}


def _ranked(table: TypedTable) -> TypedTable:
    columns = {
        name: column
        if column.kind == "categorical"
        else replace(column, values=pd.Series(column.values).rank().to_numpy() / table.n_rows)
        for name, column in table.columns.items()
    }
    return TypedTable(columns, table.n_rows)
