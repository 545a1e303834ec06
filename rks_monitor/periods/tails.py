"""Rare rows in large periods, counted on every row where a profile sees only a sample.

A gauge is a few far cuts for each column and each closely related pair. It is stored with the
counts that it made, and a new period takes over the gauge of the last one, so that they compare.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rks_monitor.explain import Description
from rks_monitor.explain.counted import shares_text
from rks_monitor.periods.calendar import Period, period_starts
from rks_monitor.periods.measures import Measures, median
from rks_monitor.periods.profile import Floats
from rks_monitor.periods.rows import Times, read_times
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.conform import conform
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import Source
from rks_monitor.tables.typed import Column, TypedTable

# [what is counted, the column, its partner in a relation or else itself, parameters]
Probe = list[Any]

KIND = "counted"

_REACHES = (0.5, 1.0, 4.0)  # past the 1% quantiles, in units of their distance from the median
_CLOSE = 0.7  # the correlation from which a pair's residual is watched
_MOST_COLUMNS = 200
_MOST_LEVELS = 200
# Noise is taken to be no less than this many rows would have, so that a handful of odd rows
# among millions is no record. One row in a thousand then scores 6.
_MOST_TRUSTED_ROWS = 10_000
_RARE = 0.02


def with_tails(
    periods: Sequence[Period],
    past: Sequence[Period],
    source: Source,
    sample: TypedTable,
    schema: Schema,
    settings: MonitorSettings,
) -> list[Period]:
    """The periods of `source`, with every row of the large ones counted in one more pass."""
    least = 2 * settings.max_rows
    if not any(period.n_rows >= least for period in periods):
        return list(periods)
    gauges = (period.tails["gauge"] for period in reversed(past) if period.tails)
    gauge = next(gauges, None) or _fit_gauge(sample)
    starts = np.array([period.start for period in periods])
    counts = source.fold(partial(_count, gauge, starts, schema, settings), operator.add)
    # A column that broke the schema anywhere has no count.
    found = [[None if np.isnan(n) else int(n) for n in row] for row in counts[:, 1:]]
    return [
        replace(period, tails={"gauge": gauge, "rows": int(n), "counts": row})
        if n >= least
        else period
        for period, n, row in zip(periods, counts[:, 0], found, strict=True)
    ]


def tail_measures(periods: Sequence[Period], names: Sequence[str]) -> list[Measures]:
    """The counts of the last period's gauge, unknown in the periods that lack it."""
    if periods[-1].tails is None:
        return []
    gauge, (shares, rows) = periods[-1].tails["gauge"], _shares(periods)
    position = {name: index for index, name in enumerate(names)}
    owners = np.array([[position[probe[end]] for probe in gauge] for end in (1, 2)], dtype=np.intp)
    trusted = np.broadcast_to(np.minimum(rows, _MOST_TRUSTED_ROWS)[:, None], shares.shape)
    kinds = np.full(len(gauge), KIND)
    return [Measures(_angle(shares), trusted, np.ones(shares.shape), owners, kinds)]


def describe_tails(periods: Sequence[Period]) -> dict[str, Description]:
    """By column, the last period's most unusual count, where that is too rare for a sample."""
    if periods[-1].tails is None:
        return {}
    shares, _ = _shares(periods)
    usual, now = median(shares[:-1]), shares[-1]
    words = {}
    for index in np.argsort(np.nan_to_num(np.abs(_angle(now) - _angle(usual))), kind="stable"):
        what, name, partner, parameters = periods[-1].tails["gauge"][index]
        if name == partner:
            words[name] = index, what, parameters
    return {
        name: _describe(what, parameters, usual[index], now[index])
        for name, (index, what, parameters) in words.items()
        if abs(now[index] - usual[index]) < _RARE
    }


def rows_counted(past: Sequence[Period], new: Sequence[Period]) -> dict[str, dict[str, int]]:
    """The entry for a report's `rows_used`, if the batch was counted."""
    old, now = (sum(p.tails["rows"] for p in side if p.tails) for side in (past, new))
    return {"counts": {"reference": old, "batch": now}} if now else {}


def _describe(what: str, parameters: Any, usual: float, now: float) -> Description:
    shares = shares_text(usual, now)
    if what in ("above", "below"):
        return Description("shape", f"{what} {parameters:.6g}: {shares}")
    change = {"missing": "gaps", "exactly 0": "pile", "other levels": "new_level"}[what]
    return Description(change, f"{what}: {shares}")


def _angle(shares: Floats) -> Floats:
    return 2 * np.arcsin(np.sqrt(shares))


def _shares(periods: Sequence[Period]) -> tuple[Floats, Floats]:
    assert periods[-1].tails is not None
    gauge = periods[-1].tails["gauge"]
    counts, rows = np.full((len(periods), len(gauge)), np.nan), np.full(len(periods), np.nan)
    for index, period in enumerate(periods):
        if period.tails and period.tails["gauge"] == gauge:
            counts[index] = np.array(period.tails["counts"], dtype=float)
            rows[index] = period.tails["rows"]
    return counts / rows[:, None], rows


def _fit_gauge(sample: TypedTable) -> list[Probe]:
    gauge: list[Probe] = []
    tamed = {}
    for name, column in list(sample.columns.items())[:_MOST_COLUMNS]:
        gauge.append(["missing", name, name, None])
        if column.kind == "categorical":
            levels = [column.levels[code] for code in np.unique(column.values) if code >= 0]
            gauge += [["other levels", name, name, levels]] * (len(levels) <= _MOST_LEVELS)
        elif column.kind != "vector" and (finite := np.abs(column.values) < 1e100).any():
            cuts = _far_cuts(column.values[finite])
            gauge.append(["exactly 0", name, name, None])
            gauge += [[side, name, name, cut] for side, cut in cuts]
            if np.ptp(column.values[finite]) > 0:
                values = column.values.clip(cuts[0][1], cuts[1][1])
                tamed[name] = np.where(finite, values, np.nan)
    return gauge + _pair_probes(pd.DataFrame(tamed))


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
            cuts = _far_cuts(residuals, least_reach=0.01 * spreads[name])
            gauge += [[side, name, partner, [slope, cut]] for side, cut in cuts]
    return gauge


def _far_cuts(values: Floats, least_reach: float = 0.0) -> list[tuple[str, float]]:
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99])
    # The floor keeps a cut clear of a pile, however the values were rounded.
    least = max(least_reach, (high - low) / 20, 1e-6 * abs(middle))
    down, up = max(middle - low, least), max(high - middle, least)
    return [
        (side, float(cut))
        for reach in _REACHES
        for side, cut in (
            ("below", low - 0.987 * reach * down),
            ("above", high + 0.987 * reach * up),
        )
    ]


def _count(
    gauge: list[Probe],
    starts: Times,
    schema: Schema,
    settings: MonitorSettings,
    frame: pd.DataFrame,
    start: int,
) -> Floats:
    """For each period, its rows and then the rows that each probe finds."""
    counts = np.zeros((len(starts), 1 + len(gauge)))
    if not len(frame):
        return counts
    if len(starts) == 1:  # a batch is one period, even if it straddles a boundary
        codes = np.zeros(len(frame), dtype=np.intp)
    else:
        assert settings.period is not None
        own = period_starts(read_times(frame, settings), settings.period)
        codes = pd.Index(starts).get_indexer(own) % (len(starts) + 1)

    def by_period(rows: NDArray[np.bool_] | slice) -> NDArray[np.intp]:
        return np.bincount(codes[rows], minlength=len(starts))[: len(starts)]

    columns = conform(frame, schema, settings).table.columns
    counts[:, 0] = by_period(slice(None))
    for index, probe in enumerate(gauge, 1):
        known = probe[1] in columns and probe[2] in columns
        counts[:, index] = by_period(_found(probe, columns)) if known else np.nan
    return counts


def _found(probe: Probe, columns: dict[str, Column]) -> NDArray[np.bool_]:
    what, name, partner, parameters = probe
    column = columns[name]
    if what == "missing":
        return column.missing()
    if what == "exactly 0":
        return column.values == 0
    if what == "other levels":
        return column.codes_in(parameters, -2) == -2
    values, cut = column.values, parameters
    if partner != name:
        slope, cut = parameters
        with np.errstate(invalid="ignore", over="ignore"):
            values = values - slope * columns[partner].values
    return values > cut if what == "above" else values < cut
