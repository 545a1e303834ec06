"""Both samples as one shuffled pool, and all that is fitted on it blind to the labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rks_monitor.comparison.balance import balanced
from rks_monitor.engine.added import AddedStatistics, Shapes
from rks_monitor.engine.bins import Coordinates, Ranked
from rks_monitor.engine.bundles import Bundles
from rks_monitor.engine.geometry import Geometry, can_show_components, fit_geometry
from rks_monitor.engine.marginals import ColumnStatistics, Flag
from rks_monitor.engine.neighbourhoods import LocalStatistic, stretches
from rks_monitor.engine.relations import RelationStatistics
from rks_monitor.engine.search import BatchedSearch
from rks_monitor.engine.splits import Splits
from rks_monitor.engine.threads import workers
from rks_monitor.settings import ComparisonSettings
from rks_monitor.stats import Stream
from rks_monitor.tables.encoding import Encoder
from rks_monitor.tables.typed import Column, TypedTable

_MOST_TESTED_CATEGORIES = 512
_FLAG_DEVIATION = 0.25  # the least that whitening takes a 0/1 flag's deviation to be
_TIE_ROUNDINGS = 4
_TRACE = 1e-7  # between two repeated values, if those span at least 1


@dataclass(frozen=True)
class Pool:
    table: TypedTable
    positions: NDArray[np.intp]  # of each row, in the reference followed by the batch
    splits: Splits
    bundles: Bundles
    encoder: Encoder
    features: NDArray[np.float64]  # (N, D), standardised
    geometry: Geometry
    points: Tensor  # (N, D), what the RKS degrees see
    search: BatchedSearch
    columns: ColumnStatistics
    relations: RelationStatistics | None
    added: AddedStatistics | None

    @property
    def local(self) -> LocalStatistic | None:
        return None if self.added is None else self.added.local


class Shuffled(NamedTuple):
    """The pooled rows in a random order, their sorted numbers, and the splits."""

    table: TypedTable
    numbers: Coordinates
    positions: NDArray[np.intp]
    splits: Splits
    bundles: Bundles


def shuffle(
    reference: TypedTable,
    batch: TypedTable,
    groups: tuple[Column, Column] | None,
    settings: ComparisonSettings,
    device: torch.device,
) -> Shuffled:
    # After this shuffle, no tie that is broken by position can tell the samples apart.
    positions = Stream.POOL.generator(settings.seed).permutation(reference.n_rows + batch.n_rows)
    codes = None
    if groups is not None:
        codes = _group_codes(Column.concat(groups).take(positions))
        keep = balanced(codes, positions >= reference.n_rows)
        positions, codes = positions[keep], codes[keep]
    table, numbers = _rank_numbers(_pooled(reference, batch, positions))
    splits = Splits(
        positions >= reference.n_rows, codes, settings.seed, bundle=settings.method == "full"
    )
    return Shuffled(table, numbers, positions, splits, Bundles(splits.bundle_of, device))


def _pooled(reference: TypedTable, batch: TypedTable, positions: NDArray[np.intp]) -> TypedTable:
    """A column at a time, so that the pool is never held twice."""
    columns = {
        name: Column.concat([column, batch.columns[name]]).take(positions)
        for name, column in reference.columns.items()
        if name in batch.columns
    }
    return TypedTable(columns, len(positions))


def column_statistics(rows: Shuffled) -> ColumnStatistics:
    return ColumnStatistics(rows.numbers, _flags(rows.table), len(rows.table.columns), rows.bundles)


class Encoded(NamedTuple):
    encoder: Encoder
    features: NDArray[np.float64]  # (N, D), standardised
    standardised: Tensor  # the same, as the engine takes them
    geometry: Geometry


def encode(table: TypedTable, device: torch.device, *, full: bool) -> Encoded:
    """The features of a shuffled pool, and the linear maps that are fitted on them."""
    encoder = Encoder.fit(table, clip=full)
    features = encoder.transform(table, np.float64)
    standardised = torch.as_tensor(features, dtype=torch.float32, device=device)
    return Encoded(encoder, features, standardised, _geometry(standardised, encoder, full=full))


def build_pool(
    reference: TypedTable,
    batch: TypedTable,
    groups: tuple[Column, Column] | None,
    settings: ComparisonSettings,
    device: torch.device,
    threads: int,
) -> Pool:
    rows = shuffle(reference, batch, groups, settings, device)
    table, positions, splits, bundles = rows.table, rows.positions, rows.splits, rows.bundles
    full = settings.method == "full"
    with workers(threads) as start:
        columns = start(partial(column_statistics, rows))
        del rows  # its sorted numbers take more room than the table
        encoder, features, standardised, geometry = encode(table, device, full=full)
        points = standardised @ geometry.whitening
        shapes = start(lambda: _shapes(points, features, encoder, bundles) if full else None)
        local = start(lambda: _local(standardised, encoder, geometry, bundles) if full else None)
        search = start(lambda: BatchedSearch(points, settings.degrees, bundles))
        relations = None
        if geometry.residuals is not None:
            relations = RelationStatistics(
                standardised,
                _rank_residuals(table, encoder, geometry.residuals.T @ standardised.T),
                bundles,
            )
    added = None
    if full:
        added = AddedStatistics(columns(), relations, shapes(), local())
        if splits.grouped:
            added.studentise_on(bundles.labels(splits.spare()))
    return Pool(
        table=table,
        positions=positions,
        splits=splits,
        bundles=bundles,
        encoder=encoder,
        features=features,
        geometry=geometry,
        points=points,
        search=search(),
        columns=columns(),
        relations=relations,
        added=added,
    )


def _geometry(standardised: Tensor, encoder: Encoder, *, full: bool) -> Geometry:
    if not full:
        return Geometry(torch.diag(standardised.new_tensor(_common_scale(encoder))))
    device = standardised.device
    damping = (_FLAG_DEVIATION / np.where(encoder.flags, encoder.scale, np.inf)) ** 2
    owners = torch.as_tensor(encoder.owners, device=device)
    return fit_geometry(standardised, torch.as_tensor(damping, device=device), owners)


def _shapes(
    points: Tensor, features: NDArray[np.float64], encoder: Encoder, bundles: Bundles
) -> Shapes:
    varying = varying_numbers(encoder)
    varying &= can_show_components(len(features), int(varying.sum()))
    return Shapes(points, torch.as_tensor(features[:, varying], device=points.device), bundles)


def _local(
    standardised: Tensor, encoder: Encoder, geometry: Geometry, bundles: Bundles
) -> LocalStatistic | None:
    """Whitening would draw clusters together, and standardising would send rare flags far out."""
    of_numbers = stretches(standardised, geometry.residuals).cpu().numpy()
    units = np.where(encoder.flags, encoder.scale, of_numbers)  # a flag is 0 or 1 again
    return LocalStatistic.fit(standardised * standardised.new_tensor(units), bundles)


def varying_numbers(encoder: Encoder) -> NDArray[np.bool_]:
    """The features that the components are made of."""
    return ~encoder.flags & (encoder.high > encoder.low)


def _common_scale(encoder: Encoder) -> NDArray[np.float64]:
    """Factors that put features back in their own units, with a mean squared norm of 1."""
    scale = np.where(encoder.high > encoder.low, encoder.scale, 0.0)
    if not scale.any():
        return np.ones_like(scale)
    scale /= scale.max()
    return scale / np.linalg.norm(scale)


def _group_codes(groups: Column) -> NDArray[np.integer]:
    """A row with no group is a group of its own."""
    alone = len(groups.categories) + np.arange(len(groups.values))
    return np.where(groups.missing(), alone, groups.values)


def _rank_numbers(table: TypedTable) -> tuple[TypedTable, Coordinates]:
    """Sort every number, and make ties of values that differ by their dtype's rounding alone."""
    columns = dict(table.columns)
    numeric = [(i, c) for i, c in enumerate(columns.values()) if c.kind != "categorical"]
    blocks = [column.values.reshape(table.n_rows, -1).T for _, column in numeric]
    widths = [len(block) for block in blocks]
    values = np.concatenate([np.empty((0, table.n_rows)), *blocks])
    ranked = Ranked.of(values)
    start = 0
    for (_, column), width in zip(numeric, widths, strict=True):
        if column.kind == "numeric" and _merge_roundings(ranked.values[start], column.resolution):
            values[start, ranked.order[start]] = ranked.values[start]
            columns[column.name] = replace(column, values=values[start].copy())
        start += width
    owners = np.repeat(np.array([index for index, _ in numeric], dtype=int), widths)
    return TypedTable(columns, table.n_rows), Coordinates(ranked, owners)


def _merge_roundings(ordered: NDArray[np.float64], resolution: float) -> bool:
    """In place, give each tight cluster of sorted values one value. Say whether any changed."""
    with np.errstate(invalid="ignore", over="ignore"):
        reach = np.abs(ordered) * (_TIE_ROUNDINGS * resolution)
        steps = ordered[1:] - ordered[:-1]
        if len(repeated := ordered[1:][steps == 0]):
            is_repeated = np.append(steps == 0, False) | np.append(False, steps == 0)
            reach = np.maximum(reach, is_repeated * _TRACE * min(repeated[-1] - repeated[0], 1))
        close = steps < reach[1:]
        if not steps[close].any():
            return False
        starts = np.flatnonzero(np.append(True, ~close))
        sizes = np.diff(starts, append=len(ordered))
        # A long chain of close values is a real spread at the limit of its dtype.
        tight = ordered[starts + sizes - 1] - ordered[starts] < reach[starts]
    ordered[:] = np.where(np.repeat(tight, sizes), np.repeat(ordered[starts], sizes), ordered)
    return True


def _flags(table: TypedTable) -> list[Flag]:
    flags = []
    for owner, column in enumerate(table.columns.values()):
        if (missing := column.missing()).any():
            flags.append(Flag(owner, "missing", np.flatnonzero(missing)))
        if column.kind == "categorical":
            flags += [Flag(owner, "category", rows) for rows in _category_rows(column)]
    return flags


def _category_rows(column: Column) -> list[NDArray[np.intp]]:
    """The rows of each common category, and those of all the rare categories together."""
    present = np.flatnonzero(column.values >= 0)
    codes = column.values[present]
    counts = np.bincount(codes)
    rank = np.argsort(np.argsort(-counts, kind="stable"))
    slots = np.minimum(rank, min(_MOST_TESTED_CATEGORIES, int((counts > 1).sum())))[codes]
    rows = np.split(present[np.argsort(slots, kind="stable")], np.bincount(slots).cumsum())
    return [members for members in rows if len(members)]


def _rank_residuals(table: TypedTable, encoder: Encoder, residuals: Tensor) -> Coordinates:
    values, owners, flags = residuals.cpu().numpy(), encoder.owners, encoder.flags
    for owner, block in enumerate(encoder.blocks):
        if block.has_missing:  # a number that is missing has no residual
            missing = table.columns[block.column].missing()
            values[np.ix_((owners == owner) & ~flags, missing)] = np.nan
    return Coordinates(Ranked.of(values), owners)
