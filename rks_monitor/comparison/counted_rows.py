"""Which rows are counted, at which thresholds.

A count is a fair test only of rows that had no part in fixing the thresholds. So:

- With two large tables, the pooled sample fixes the thresholds, and the other rows are counted.
- If one has few rows or none to spare, the larger one's sample fixes the thresholds alone, and all
  of the smaller one is counted. Witnesses saw both, and are left out.
- With groups, whole groups are permuted, which needs only label-blind thresholds: no witnesses
  again, and every row is counted. It also needs bundles of groups that are alike on both sides.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from rks_monitor.comparison.balance import unlike
from rks_monitor.comparison.results import Comparison
from rks_monitor.counts.binning import Binning, Maps, coarsest_dtypes
from rks_monitor.counts.counting import Counts, count, count_table
from rks_monitor.settings import ComparisonSettings
from rks_monitor.stats import Stream
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import Source
from rks_monitor.tables.typed import TypedTable

_MOST_UNITS, _FEWEST_UNITS = 256, 8  # in all, and on one side
_MOST_UNIT_CELLS = 2**22


class Side(NamedTuple):
    source: Source
    sample: TypedTable
    n_rows: int

    @property
    def n_spare(self) -> int:
        return self.n_rows - self.sample.n_rows


class Counted(NamedTuple):
    binning: Binning
    reference: Counts
    batch: Counts
    samples: tuple[Counts, ...] = ()  # in which the witnesses were found


def count_sides(
    sides: tuple[Side, Side],
    schema: Schema,
    settings: ComparisonSettings,
    result: Comparison,
    maps: Maps,
    fit_maps: Callable[[TypedTable], Maps],
) -> Counted | None:
    """Count both sides, or return None if counts could add nothing to the sample's `result`."""
    if not any(side.n_spare for side in sides):
        return None
    roundings = coarsest_dtypes(*(side.sample for side in sides))
    if settings.groups is None and all(side.n_spare >= side.sample.n_rows for side in sides):
        witnesses = [degree.witness for degree in result.degrees.values()]
        neurons = [(list(witness.direction.values()), witness.offset) for witness in witnesses]
        binning = Binning.fit(_pooled(sides), maps, roundings, neurons)
        old, new = (_count_spare(side, binning, schema, settings) for side in sides)
        return Counted(binning, old, new, tuple(count_table(one.sample, binning) for one in sides))
    if settings.method == "paper":  # only witnesses have a say in its p-value
        return None
    if settings.groups is not None:
        pooled = _pooled_in_proportion(sides, settings.seed)
        return _count_groups(
            sides, Binning.fit(pooled, fit_maps(pooled), roundings), schema, settings
        )

    larger = int(sides[1].n_rows > sides[0].n_rows)
    large, small = sides[larger], sides[1 - larger]
    # Nothing here depends on the small side's rows, so a monitor counts its reference once.
    key = (schema.columns, settings, roundings)
    known = large.source.memo.get("counts")
    if known is None or known[0] != key:
        binning = Binning.fit(large.sample, fit_maps(large.sample), roundings)
        known = key, binning, _count_spare(large, binning, schema, settings)
        large.source.memo["counts"] = known
    _, binning, spare = known
    if small.n_spare:
        whole = count(small.source, binning, schema, settings)
    else:
        whole = count_table(small.sample, binning)
    return Counted(binning, whole, spare) if larger else Counted(binning, spare, whole)


def _pooled(sides: tuple[Side, Side]) -> TypedTable:
    return TypedTable.concat([side.sample for side in sides])


def _pooled_in_proportion(sides: tuple[Side, Side], seed: int) -> TypedTable:
    """Equal samples of unequal tables would let the thresholds favour the smaller one's groups."""
    rate = min(side.sample.n_rows / side.n_rows for side in sides)
    rng = Stream.POOLED_GROUPS.generator(seed)
    rows = [rng.permutation(side.sample.n_rows)[: round(rate * side.n_rows)] for side in sides]
    return TypedTable.concat([side.sample.take(own) for side, own in zip(sides, rows, strict=True)])


def _count_spare(
    side: Side, binning: Binning, schema: Schema, settings: ComparisonSettings
) -> Counts:
    return count(side.source, binning, schema, settings).without(count_table(side.sample, binning))


def _count_groups(
    sides: tuple[Side, Side], binning: Binning, schema: Schema, settings: ComparisonSettings
) -> Counted | None:
    """Units of one expected size on both sides, so that they are exchangeable as groups are."""
    sizes = [side.n_rows for side in sides]
    in_all = min(max(_MOST_UNIT_CELLS // binning.n_bins, 4 * _FEWEST_UNITS), _MOST_UNITS)
    fewer = in_all * min(sizes) // sum(sizes)
    if fewer < _FEWEST_UNITS:
        return None
    units = [round(fewer * size / min(sizes)) for size in sizes]
    pairs = zip(sides, units, strict=True)
    both = [count(side.source, binning, schema, settings, n) for side, n in pairs]
    if not any(counts.changes for counts in both) and _lopsided(*both):
        return None
    return Counted(binning, both[0], both[1])


def _lopsided(*both: Counts) -> bool:
    """Whether one side has larger groups and far fewer, so it can miss a region by chance."""
    coarse, fine = sorted(both, key=lambda counts: -counts.group_sizes.mean())
    n_coarse, n_fine = (counts.rows.sum() / counts.group_sizes.mean() for counts in (coarse, fine))
    sizes = (counts.group_sizes.to_numpy() for counts in both)
    return bool(n_coarse < n_fine / 2) and unlike(*sizes)
