"""From the profiles of N periods to K measures of each, on scales that compare.

Every choice here (cuts, levels, units, pairs) is made on the usual periods and the new one
together, blind to which is the new one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rks_monitor.periods.profile import (
    COUNT,
    KURTOSIS,
    MEAN,
    PILE,
    SKETCH,
    SPREAD,
    WHOLE,
    Floats,
    Layout,
    Profile,
)

Mask = NDArray[np.bool_]

_SHARES = np.array([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
_CUTS = (np.arcsin(np.sqrt(_SHARES)) * 2 * SKETCH / np.pi).astype(int)
_LEVELS = 64
_NEARLY_ALL = 0.9
_COUNT_NOISE = 0.08  # however steady the past, a tenth fewer rows is no news
_CLOSE = 0.5  # the correlation from which two columns are expected to move together


class Measures(NamedTuple):
    values: Floats  # (N, K)
    rows: Floats  # (N, K) the rows behind each value
    noise: Floats  # (N, K) the standard error that one independent row would have
    owners: NDArray[np.intp]  # (2, K) the column twice, or the two columns of a relation
    kinds: NDArray[np.str_]  # (K,)


def median(values: Floats) -> Floats:
    """Over the first axis, skipping NaN: faster than NumPy's, and silent when all are NaN."""
    return _quantile(values, 0.5)


def _quantile(values: Floats, share: float) -> Floats:
    rank = share * np.maximum((~np.isnan(values)).sum(axis=0, keepdims=True) - 1, 0)
    around = np.concatenate([np.floor(rank), np.ceil(rank)]).astype(np.intp)
    return np.take_along_axis(np.sort(values, axis=0), around, axis=0).mean(axis=0)


def measure(periods: Profile, layout: Layout, usual: Mask, basis: Mask) -> Measures:
    """Measure stacked profiles. Cuts and units come from the periods in `basis`."""
    parts = [
        *_gaps(periods),
        *_numbers(periods, layout, basis),
        *_categories(periods, layout, usual),
        *_relations(periods, layout, usual, basis),
    ]
    steps, stepping = _steps(periods, layout, usual)
    measures = join([*parts, steps])
    swinging = stepping[measures.owners[0]] & np.isin(measures.kinds, ("shares", "levels"))
    measures.values[:, swinging] = np.nan
    return measures


def join(parts: list[Measures]) -> Measures:
    return Measures(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def row_counts(counts: Floats, layout: Layout) -> Measures:
    """The periods' sizes, as a measure of one more column after the last."""
    noise = np.fmax(_COUNT_NOISE, 1 / np.sqrt(median(counts[:, None])))
    return _part("rows", np.log(counts)[:, None], np.ones(1), np.array(len(layout.names)), noise)


def flat_columns(periods: Profile, layout: Layout, usual: Mask) -> Mask:
    """The columns that hold one value in nearly every period: a year, a flag, a placeholder."""
    values = _single_values(periods, layout)[usual]
    return (~np.isnan(values)).mean(axis=0) >= _NEARLY_ALL


def _single_values(periods: Profile, layout: Layout) -> Floats:
    """(N, C): a column's value, or its level's code, where a period has only one."""
    values = np.full(periods.gaps.shape[:2], np.nan)
    single = periods.sketch[..., 0] == periods.sketch[..., -1]
    values[:, layout.numeric] = np.where(single, periods.sketch[..., 0], np.nan)
    top = periods.levels[..., 0]  # (N, G, 2)
    values[:, layout.categorical] = np.where(top[..., 1] == 1, top[..., 0], np.nan)
    return values


def _steps(periods: Profile, layout: Layout, usual: Mask) -> tuple[Measures, Mask]:
    """Flat columns that step between periods, such as a month, and their values in steps.

    Their shares jump from none to all at each step, so only the size of the step is measured.
    """
    values = _single_values(periods, layout)
    away = values - median(values[usual])
    step = np.sort(np.where(np.abs(away) > 0, np.abs(away), np.inf), axis=0)[1]
    stepping = flat_columns(periods, layout, usual) & np.isfinite(step)
    numeric = np.intersect1d(np.flatnonzero(stepping), layout.numeric)
    with np.errstate(over="ignore"):
        steps = np.clip(away[:, numeric] / step[numeric], -1e12, 1e12)
    return _part("step", steps, np.ones(1), numeric), stepping


def _part(
    kind: str, values: Floats, rows: Floats, owners: NDArray[np.intp], noise: Floats | float = 1.0
) -> Measures:
    """Flatten measures of shape (N, features, ...), whose `rows` are (N, features)."""
    each = values.shape[2] if values.ndim == 3 else 1
    flat = values.reshape(len(values), values.shape[1] * each)
    owners = np.repeat(np.broadcast_to(owners, (2, values.shape[1])), each, axis=1)
    rows = np.repeat(np.broadcast_to(rows, values.shape[:2]), each, axis=1)
    noise = np.broadcast_to(noise, flat.shape)
    return Measures(flat, rows, noise, owners, np.full(flat.shape[1], kind))


def _arcsine(shares: Floats) -> Floats:
    return 2 * np.arcsin(np.sqrt(np.clip(shares, 0, 1)))


def _gaps(periods: Profile) -> Iterator[Measures]:
    columns = np.arange(periods.gaps.shape[1])
    # Gaps are mostly absent, and then far steadier than a share's usual noise. In small periods
    # that noise would hide an outage; in large ones it keeps a few stray gaps from alarming.
    noise = float(np.clip(np.sqrt(np.median(periods.rows) / 200), 0.5, 1))
    for index, kind in enumerate(("gaps", "lone gaps", "infinities")):
        shares = _arcsine(periods.gaps[..., index])
        yield _part(kind, shares, periods.rows[:, None], columns, noise)


def _standardised(periods: Profile, basis: Mask) -> tuple[Floats, Floats]:
    """Each period's mean and spread, in units of the typical period's spread."""
    means, spreads = periods.moments[..., MEAN], periods.moments[..., SPREAD]
    unit = median(spreads[basis])
    unit = np.where(unit > 0, unit, np.nan)
    with np.errstate(over="ignore"):
        scaled = (means - median(means[basis])) / unit, spreads / unit
    return np.clip(scaled[0], -1e12, 1e12), np.minimum(scaled[1], 1e12)


def _log(ratios: Floats) -> Floats:
    """Of spreads, and bounded below. No spread at all is for the measure of piles to judge."""
    return np.log(np.where(ratios > 0, ratios, np.nan) + 0.25)


def _numbers(periods: Profile, layout: Layout, basis: Mask) -> Iterator[Measures]:
    moments, owners = periods.moments, layout.numeric
    rows = moments[..., COUNT]
    means, spreads = _standardised(periods, basis)
    yield _part("shares", _shares(periods.sketch, basis), rows, owners)
    yield _part("mean", means, rows, owners, np.fmax(spreads, 1))
    noise = np.sqrt(np.fmax(moments[..., KURTOSIS] - 1, 2) / 4)
    yield _part("spread", _log(spreads), rows, owners, noise)
    yield _part("pile", _arcsine(moments[..., PILE]), rows, owners)
    yield _part("whole", _arcsine(moments[..., WHOLE]), rows, owners)


def _shares(sketch: Floats, basis: Mask) -> Floats:
    """The arcsine of each period's share beyond the typical quantiles, and far beyond them."""
    quantiles = sketch[basis][..., _CUTS]  # (N, F, 9)
    cuts = median(quantiles)
    # Far means far for most periods, or a column that wanders would cross it whole now and then.
    low, high = _quantile(quantiles[..., :1], 0.1), _quantile(quantiles[..., -1:], 0.9)
    reach = (high - low) / 2
    # Values that differ only by the rounding of float32 are ties.
    slack = np.minimum(2e-7 * np.abs(cuts), np.where(reach > 0, 1e-4 * reach, np.inf))
    lower = np.hstack([low - reach - slack[:, :1], (cuts - slack)[:, :5]])
    upper = np.hstack([(cuts + slack)[:, 4:], high + reach + slack[:, -1:]])
    counts = [np.count_nonzero(sketch < cut[:, None], axis=2) for cut in lower.T]
    counts += [np.count_nonzero(sketch > cut[:, None], axis=2) for cut in upper.T]
    known = ~np.isnan(sketch[..., :1]) & ~np.isnan(low)
    return np.where(known, np.stack(counts, axis=2) * (np.pi / SKETCH), np.nan)


def _categories(periods: Profile, layout: Layout, usual: Mask) -> Iterator[Measures]:
    for position, column in enumerate(layout.categorical):
        codes, shares = periods.levels[:, position, 0], periods.levels[:, position, 1]  # (N, L)
        rows = (periods.rows * (1 - periods.gaps[:, column, 0]))[:, None]
        at, slot = np.nonzero(codes >= 0)
        distinct, level = np.unique(codes[at, slot], return_inverse=True)
        # Ranked by the largest share, so that a level which is large only today is kept.
        peak = np.zeros(len(distinct))
        np.maximum.at(peak, level, shares[at, slot] * usual[at])
        place = np.argsort(np.argsort(-peak, kind="stable"))[level]
        # A level that a full list omits may be as common as the last one listed.
        unlisted = shares[:, -1:]
        table = np.repeat(unlisted, min(len(distinct), _LEVELS), axis=1)
        kept = place < _LEVELS
        table[at[kept], place[kept]] = shares[at, slot][kept]
        yield _part("levels", _arcsine(table)[:, None], rows, np.array(column))
        pile = (shares[:, :1] * rows - 1) / np.where(rows > 1.5, rows - 1, np.nan)
        yield _part("pile", _arcsine(pile), rows, np.array(column))


def _relations(periods: Profile, layout: Layout, usual: Mask, basis: Mask) -> Iterator[Measures]:
    features = layout.related[np.array(layout.pairs)]  # (2, P)
    owners = np.concatenate([layout.numeric, layout.categorical])[features]
    present = periods.rows[:, None] * (1 - periods.gaps[..., 0] - periods.gaps[..., 2])  # (N, C)
    rows = present[:, owners].min(axis=1)
    yield _part("correlation", periods.correlations.transpose(0, 2, 1), rows, owners)

    # Columns that go together swing together from period to period, so their contrast is steady.
    typical = median(periods.correlations[usual, 0])
    close = (np.abs(typical) >= _CLOSE) & (features < len(layout.numeric)).all(axis=0)
    (first, second), rows, owners = features[:, close], rows[:, close], owners[:, close]
    means, spreads = _standardised(periods, basis)
    contrast = means[:, first] - np.sign(typical[close]) * means[:, second]
    noise = np.fmax(np.fmax(spreads[:, first], spreads[:, second]), 1)
    yield _part("contrast", contrast, rows, owners, noise)
    logs = _log(spreads)
    yield _part("ratio", logs[:, first] - logs[:, second], rows, owners)
