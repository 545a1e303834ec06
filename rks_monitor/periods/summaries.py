"""The measures that come from the periods' profiles.

Every choice here (thresholds, categories, units, pairs) is made on the sound periods and the new
one together, blind to which is the new one. `sound` is (N, C): whether a column was free of
faults in a period.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rks_monitor.counts.tails import TailCounts, comparable
from rks_monitor.explain.wordings import Measure
from rks_monitor.periods import profile
from rks_monitor.periods.layout import Layout
from rks_monitor.periods.measures import Measures, fall_to_none, measures
from rks_monitor.periods.profile import SKETCH, Profiles
from rks_monitor.periods.tallies import tally_measures
from rks_monitor.stats import Floats, Mask, angle, median, quantile

_SHARES = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
_POSITIONS = (angle(_SHARES) * SKETCH / np.pi).astype(int)
_NEARLY_ALL = 0.9
_FLOAT32_ROUNDING = 2e-7  # as a share of a value
_FEWEST_STEPS = 20  # from one period to the next, which show that a column only grows
_COUNT_NOISE = 0.08  # however steady the past, a tenth more or fewer rows is no news
_CLOSE = 0.4  # the correlation from which a pair of columns is watched
_PARTNERS = 2  # of each column
_FEWEST_PAIRED = 10  # rows
# Noise is taken to be no less than this many rows would have, so that a handful of odd rows
# among millions is no record.
_MOST_TRUSTED_ROWS = 10_000


def table_measures(n_rows: Floats, singles: Floats, layout: Layout) -> Iterator[Measures]:
    noise = np.fmax(_COUNT_NOISE, 1 / np.sqrt(median(n_rows[:, None])))
    yield measures(Measure.ROWS, np.log(n_rows)[:, None], np.ones(1), layout.table, sampling=noise)
    unique = measures(Measure.SINGLES, angle(singles)[:, None], n_rows[:, None], layout.table)
    yield from (unique, fall_to_none(Measure.FEW_SINGLES, unique))


def column_measures(periods: Profiles, layout: Layout, sound: Mask) -> Iterator[Measures]:
    values = _single_values(periods, layout)
    stepping = _stepping(values, layout, sound)
    yield from _missing(periods)
    # The shares of a column that holds one value a period, such as the month, jump from none to
    # all at each step. So only the size of the step is measured, and whether it is one value.
    ties = measures(Measure.TIES, angle(periods.ties), periods.present(), np.arange(len(stepping)))
    yield from (ties, fall_to_none(Measure.VARIETY, ties, of_rest=True))
    yield _steps(values, layout, sound, stepping)
    for part in (*_numbers(periods, layout, sound), *tally_measures(periods, layout, sound)):
        yield part.take(~stepping[part.owners[0]])


def counted_measures(tails: Sequence[TailCounts | None], layout: Layout) -> Iterator[Measures]:
    """The counts of the new period's gauge, unknown in the periods that lack it."""
    if tails[-1] is None:
        return
    gauge = tails[-1].gauge
    counts, rows = comparable(gauge, tails)
    position = {name: index for index, name in enumerate(layout.names)}
    owners = np.array([[position[p.column], position[p.partner]] for p in gauge]).T
    shares, trusted = angle(counts / rows[:, None]), np.minimum(rows, _MOST_TRUSTED_ROWS)[:, None]
    alone = owners[0] == owners[1]
    for kind, chosen in ((Measure.COUNTED, alone), (Measure.COUNTED_RESIDUAL, ~alone)):
        every = measures(kind, shares, trusted, owners, parameters=np.arange(len(gauge)))
        yield every.take(chosen)


def _missing(periods: Profiles) -> Iterator[Measures]:
    columns = np.arange(periods.missing.shape[1])
    # Missing values are mostly absent, and then far steadier than a share's noise. That noise
    # would hide an outage in a small period, while in a large one a few strays are no news.
    sampling = np.clip(np.sqrt(np.median(periods.rows) / 30), 1, 4)
    for index, kind in enumerate((Measure.MISSING, Measure.MISSING_ALONE, Measure.INFINITE)):
        shares = angle(periods.missing[..., index])
        yield measures(kind, shares, periods.rows[:, None], columns, sampling=sampling)


def _single_values(periods: Profiles, layout: Layout) -> Floats:
    """(N, C): a column's value, or its category's key, where a period has only one."""
    values = np.full(periods.ties.shape, np.nan)
    columns = profile.tallied_columns(periods.keys)
    values[periods.periods, columns] = periods.keys.astype(np.uint32)
    values[:, layout.numeric] = periods.moments[..., profile.LOWEST]
    return np.where(periods.ties == 1, values, np.nan)


def _stepping(values: Floats, layout: Layout, sound: Mask) -> Mask:
    """The columns that hold one value in nearly every period, and not always the same.

    A number's step has a size to judge. A category's has none, so its first step is news.
    """
    single = (sound & ~np.isnan(values)).sum(axis=0) >= _NEARLY_ALL * sound.sum(axis=0)
    n_others = (sound & (np.abs(values - median(values, sound)) > 0)).sum(axis=0)
    is_category = np.isin(np.arange(len(single)), layout.categorical)
    return single & (n_others >= np.where(is_category, 2, 1))


def _steps(values: Floats, layout: Layout, sound: Mask, stepping: Mask) -> Measures:
    numeric = np.intersect1d(np.flatnonzero(stepping), layout.numeric)
    values, usual = values[:, numeric], median(values, sound)[numeric]
    away = np.where(sound[:, numeric], np.abs(values - usual), np.nan)
    second = np.sort(np.where(away > 0, away, np.inf), axis=0)[1]
    # A first step has no other to go by. A flag or a counter steps by one.
    first = np.where(usual == np.rint(usual), 1, np.abs(usual) / 100)
    step = np.where(np.isfinite(second), second, first)
    return measures(Measure.STEP, values, np.ones(1), numeric, sampling=step)


def _numbers(periods: Profiles, layout: Layout, sound: Mask) -> Iterator[Measures]:
    moments, owners = periods.moments, layout.numeric
    rows, sound = moments[..., profile.COUNT], sound[:, owners]
    means, spreads = moments[..., profile.MEAN], moments[..., profile.SPREAD]
    lowest, highest = moments[..., profile.LOWEST], moments[..., profile.HIGHEST]
    unit = median(spreads, sound & (spreads > 0))
    unit = np.where(unit > 0, unit, median(highest - lowest, sound & (highest > lowest)))
    # Values that differ only by the rounding of float32 are ties.
    rounding = _FLOAT32_ROUNDING * np.abs(median(means, sound))
    unit = np.fmax(unit, rounding)
    unit = np.where(unit > 0, unit, np.nan)
    # The mean of such a column, a temperature for one, moves more between periods than within.
    wandering = median(np.abs(means - median(means, sound)), sound) > 0.5 * unit
    # A total that only grows crosses every fixed threshold in the end.
    steps = (sound[1:] & sound[:-1])[:-1]
    n_steps, n_rises = steps.sum(axis=0), (steps & (np.diff(highest, axis=0) > 0)[:-1]).sum(axis=0)
    wandering |= (n_steps >= _FEWEST_STEPS) & (n_rises >= _NEARLY_ALL * n_steps)

    yield measures(Measure.MEAN, means, rows, owners, sampling=unit, floor=rounding)
    with np.errstate(over="ignore"):
        # No spread at all is for the measure of ties to judge.
        logs = np.log(np.where(spreads > 0, spreads, np.nan) + 0.1 * unit)
    kurtosis = np.nan_to_num(median(moments[..., profile.KURTOSIS], sound))
    error = np.sqrt(np.fmax(kurtosis - 1, 2) / 4)
    yield measures(Measure.SPREAD, logs, rows, owners, sampling=error)
    size = np.hypot(means, np.nan_to_num(spreads))
    typical = median(size, sound & (size > 0))
    logs = np.log(np.where(size > 0, size, np.nan))
    yield measures(Measure.SIZE, logs, rows, owners, sampling=error * unit / typical, floor=1e-6)
    # Between counts or grades, one step further than ever is no surprise.
    step = _smallest_steps(periods.sketch, sound)
    for kind, ends in ((Measure.LOWEST, lowest), (Measure.HIGHEST, highest)):
        floor = np.fmax(unit, step)
        yield measures(kind, ends, np.ones(1), owners, sampling=floor)
    yield from _beyond_thresholds(periods.sketch, rows, owners, sound, wandering)
    yield measures(Measure.ZEROS, angle(moments[..., profile.ZEROS]), rows, owners)
    yield measures(Measure.INTEGERS, angle(moments[..., profile.INTEGERS]), rows, owners)
    negatives = angle(moments[..., profile.NEGATIVES])
    yield measures(Measure.NEGATIVES, negatives, rows, owners).take(~wandering)


def _smallest_steps(sketch: Floats, sound: Mask) -> Floats:
    steps = np.diff(sketch, axis=2)
    smallest = np.where(steps > 0, steps, np.inf).min(axis=2)
    return median(smallest, sound & np.isfinite(smallest))


def _beyond_thresholds(
    sketch: Floats, rows: Floats, owners: np.ndarray, sound: Mask, wandering: Mask
) -> Iterator[Measures]:
    """Each period's share beyond the typical quantiles, and far beyond them."""
    quantiles = np.where(sound[..., None], sketch[..., _POSITIONS], np.nan)  # (N, F, 7)
    thresholds = median(quantiles)
    # Far means far for most periods, or a column would cross it whole now and then.
    low, high = quantile(quantiles[..., :1], 0.1), quantile(quantiles[..., -1:], 0.9)
    reach = (high - low) / 2
    slack = np.minimum(
        _FLOAT32_ROUNDING * np.abs(thresholds), np.where(reach > 0, 1e-4 * reach, np.inf)
    )
    half = len(_SHARES) // 2
    lower = np.hstack([low - reach - slack[:, :1], (thresholds - slack)[:, : half + 1]])
    upper = np.hstack([(thresholds + slack)[:, half:], high + reach + slack[:, -1:]])
    known = ~np.isnan(sketch[..., 0]) & ~np.isnan(low[:, 0])
    for kind, bounds, compare in (
        (Measure.BELOW, lower, np.less),
        (Measure.ABOVE, upper, np.greater),
    ):
        for index, bound in enumerate(bounds.T):
            counts = np.count_nonzero(compare(sketch, bound[:, None]), axis=2)
            angles = np.where(known, counts * (np.pi / SKETCH), np.nan)
            part = measures(
                kind, angles, rows, owners, floor=0.5 * np.pi / SKETCH, parameters=bound
            )
            is_distinct = bound != bounds[:, index - 1] if index else True
            yield part.take(~wandering & is_distinct)


def pair_measures(periods: Profiles, layout: Layout, sound: Mask) -> Iterator[Measures]:
    """How each column goes with its closest partners, and with time."""
    owners, present = layout.paired_owners, periods.present()
    size, fine = len(owners), sound[:, owners]
    first, second = layout.pairs
    for correlations in periods.correlations.transpose(1, 0, 2):
        typical = np.zeros((size, size))
        typical[first, second] = np.abs(median(correlations, fine[:, first] & fine[:, second]))
        closest = _closest(np.nan_to_num(typical + typical.T))
        pairs = np.flatnonzero((closest | closest.T)[first, second])
        ends = owners[np.array([first[pairs], second[pairs]])]
        rows = present[:, ends].min(axis=1)
        yield _of_pairs(Measure.CORRELATION, correlations[:, pairs], rows, ends)

    orderings = np.hstack([fine, np.ones((len(fine), 1), dtype=bool)])
    typical = np.nan_to_num(median(periods.likeness, orderings[:, :, None] & fine[:, None, :]))
    typical[:-1][owners[:, None] == owners[None, :]] = 0
    along, target = np.nonzero(_closest(typical))
    by_time = along == size
    ends = owners[np.array([target, np.where(by_time, target, along)])]
    rows = present[:, ends].min(axis=1)
    yield _of_pairs(Measure.LIKENESS, periods.likeness[:, along, target], rows, ends)


def _of_pairs(kind: Measure, values: Floats, rows: Floats, ends: np.ndarray) -> Measures:
    """A handful of rows can show any relation by chance, as in a column that is mostly missing."""
    return measures(kind, np.where(rows >= _FEWEST_PAIRED, values, np.nan), rows, ends)


def _closest(strengths: Floats) -> Mask:
    """In each column of a matrix, the few largest entries, if they are large."""
    ranks = np.argsort(np.argsort(-strengths, axis=0, kind="stable"), axis=0)
    return (ranks < _PARTNERS) & (strengths >= _CLOSE)
