"""Rare rows of a large batch, counted on every row so that later batches can be compared.

A gauge is a few far thresholds for each column and each closely related pair. It is stored with
the counts that it made, and a new batch takes over the gauge of the last one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rks_monitor.counts.thresholds import far_thresholds
from rks_monitor.settings import ComparisonSettings
from rks_monitor.stats import Floats, Indices, Mask
from rks_monitor.tables.conform import conform
from rks_monitor.tables.schema import Schema, SchemaChange
from rks_monitor.tables.source import Source
from rks_monitor.tables.typed import Column, TypedTable

_REACHES = (0.5, 1.0, 4.0)
_CLOSE = 0.7  # the correlation from which a pair's residual is watched
_MOST_COLUMNS = 200
_MOST_CATEGORIES = 10_000

MISSING, ZERO, NEW_CATEGORIES = "missing", "exactly 0", "other levels"  # as they are stored


class Probe(NamedTuple):
    """One kind of row to count. `partner` is the column itself, unless a residual is meant.

    `parameters` are the known categories, a threshold, or a slope and a threshold.
    """

    what: str
    column: str
    partner: str
    parameters: Any = None

    @property
    def is_residual(self) -> bool:
        return self.partner != self.column


@dataclass(frozen=True)
class TailCounts:
    """The rows that each probe found; None where its column could not be read."""

    gauge: list[Probe]
    rows: int
    counts: list[int | None]
    changes: tuple[SchemaChange, ...] = ()  # that any row made; not stored

    def to_dict(self) -> dict[str, Any]:
        gauge = [list(probe) for probe in self.gauge]
        return {"gauge": gauge, "rows": self.rows, "counts": self.counts}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> TailCounts:
        return cls([Probe(*probe) for probe in data["gauge"]], data["rows"], data["counts"])


class _Partial(NamedTuple):
    counts: Floats  # for each part of the table, its rows and then those that each probe finds
    changes: dict[tuple[int, str], SchemaChange]  # by part and column

    def merge(self, other: _Partial) -> _Partial:
        return _Partial(self.counts + other.counts, other.changes | self.changes)


def count_tails(
    source: Source,
    gauge: list[Probe],
    schema: Schema,
    settings: ComparisonSettings,
    n_parts: int = 1,
    parts: Callable[[pd.DataFrame], Indices] | None = None,
) -> list[TailCounts]:
    """Count each part of a table in one pass, and find any row that breaks the schema.

    `parts` gives each row's part, or -1 for a row to skip.
    """
    found = source.fold(partial(_count, gauge, schema, settings, n_parts, parts), _Partial.merge)
    return [
        TailCounts(
            gauge,
            int(row[0]),
            [None if np.isnan(n) else int(n) for n in row[1:]],
            tuple(change for (where, _), change in found.changes.items() if where == part),
        )
        for part, row in enumerate(found.counts)
    ]


def comparable(
    gauge: list[Probe], all_counts: Sequence[TailCounts | None]
) -> tuple[Floats, Floats]:
    """(N, probes) counts and (N,) rows, with NaN for a probe that a period did not have."""
    counts, rows = np.full((len(all_counts), len(gauge)), np.nan), np.full(len(all_counts), np.nan)
    for index, one in enumerate(all_counts):
        if one is not None:
            own = one.counts
            if one.gauge != gauge:
                by_probe = dict(zip(map(repr, one.gauge), one.counts, strict=True))
                own = [by_probe.get(repr(probe)) for probe in gauge]
            counts[index], rows[index] = np.array(own, dtype=float), one.rows
    return counts, rows


def gauge_for(sample: TypedTable, names: Sequence[str], earlier: list[Probe]) -> list[Probe]:
    """The `earlier` probes of the columns that remain, and new ones for the columns without any."""
    kept = [probe for probe in earlier if probe.column in names and probe.partner in names]
    lacking = set(names[:_MOST_COLUMNS]) - {probe.column for probe in kept}
    return kept + [p for p in (fit_gauge(sample) if lacking else ()) if p.column in lacking]


def fit_gauge(sample: TypedTable) -> list[Probe]:
    gauge: list[Probe] = []
    winsorised = {}
    for name, column in list(sample.columns.items())[:_MOST_COLUMNS]:
        gauge.append(Probe(MISSING, name, name))
        if column.kind == "categorical":
            known = [column.categories[code] for code in np.unique(column.values) if code >= 0]
            if len(known) <= min(_MOST_CATEGORIES, max(sample.n_rows // 10, 200)):
                gauge.append(Probe(NEW_CATEGORIES, name, name, known))
        elif column.kind != "vector" and (finite := np.abs(column.values) < 1e100).any():
            thresholds = _far_thresholds(column.values[finite])
            gauge.append(Probe(ZERO, name, name))
            gauge += [Probe(side, name, name, threshold) for side, threshold in thresholds]
            if np.ptp(column.values[finite]) > 0:
                values = column.values.clip(thresholds[0][1], thresholds[1][1])
                winsorised[name] = np.where(finite, values, np.nan)
    return gauge + _pair_probes(pd.DataFrame(winsorised))


def _pair_probes(numbers: pd.DataFrame) -> list[Probe]:
    """Each column less a multiple of the one that it follows most closely, if any."""
    correlations, spreads = numbers.corr(min_periods=100).fillna(0), numbers.std()
    gauge = []
    for name in numbers if numbers.shape[1] > 1 else ():
        others = correlations[name].drop(name)
        partner = others.abs().idxmax()
        if abs(others[partner]) >= _CLOSE:
            slope = float(others[partner] * spreads[name] / spreads[partner])
            residuals = (numbers[name] - slope * numbers[partner]).dropna().to_numpy()
            thresholds = _far_thresholds(residuals, least_unit=0.01 * spreads[name])
            gauge += [Probe(side, name, partner, [slope, value]) for side, value in thresholds]
    return gauge


def _far_thresholds(values: Floats, least_unit: float = 0.0) -> list[tuple[str, float]]:
    """Each threshold with the side that is counted, the nearest two first."""
    thresholds = []
    for below, above in zip(*far_thresholds(values, _REACHES, least_unit), strict=True):
        thresholds += [("below", float(below)), ("above", float(above))]
    return thresholds


def _count(
    gauge: list[Probe],
    schema: Schema,
    settings: ComparisonSettings,
    n_parts: int,
    parts: Callable[[pd.DataFrame], Indices] | None,
    frame: pd.DataFrame,
    start: int,
) -> _Partial:
    counts = np.zeros((n_parts, 1 + len(gauge)))
    if not len(frame):
        return _Partial(counts, {})
    codes = np.zeros(len(frame), dtype=np.intp) if parts is None else parts(frame)

    def by_part(rows: Mask | slice) -> Indices:
        return np.bincount(codes[rows] + 1, minlength=n_parts + 1)[1:]

    table, changes, _ = conform(frame, replace(schema, watched=()), settings)
    broken = [change for change in changes if change.column not in table.columns]
    if broken and parts is not None and len(present := np.unique(codes)) > 1:
        pieces = (frame[codes == code] for code in present)  # to find whose rows they are
        counted = (_count(gauge, schema, settings, n_parts, parts, one, start) for one in pieces)
        return reduce(_Partial.merge, counted)
    counts[:, 0] = by_part(slice(None))
    unknown = np.where(counts[:, 0] > 0, np.nan, 0)
    for index, probe in enumerate(gauge, 1):
        known = probe.column in table.columns and probe.partner in table.columns
        counts[:, index] = by_part(_found(probe, table.columns)) if known else unknown
    return _Partial(counts, {(int(codes[0]), change.column): change for change in broken})


def _found(probe: Probe, columns: dict[str, Column]) -> Mask:
    column = columns[probe.column]
    if probe.what == MISSING:
        return column.missing()
    if probe.what == ZERO:
        return column.values == 0
    if probe.what == NEW_CATEGORIES:
        return column.codes_in(probe.parameters, -2) == -2
    values, threshold = column.values, probe.parameters
    if probe.is_residual:
        slope, threshold = probe.parameters
        with np.errstate(invalid="ignore", over="ignore"):
            values = values - slope * columns[probe.partner].values
    return values > threshold if probe.what == "above" else values < threshold
