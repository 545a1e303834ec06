"""The measures of single values and categories, however many a column has."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rks_monitor.explain.wordings import Measure
from rks_monitor.periods.layout import Layout
from rks_monitor.periods.measures import Measures, fall_to_none, measures
from rks_monitor.periods.profile import HIGHEST, LOWEST, Profiles, tallied_columns, tallied_numbers
from rks_monitor.stats import Floats, Indices, Mask, angle, median

# N periods, C columns, V distinct values of all columns, E entries of the tallies

_MOST_CATEGORIES = 12  # of a column that are measured one by one
_REGULAR = 0.75  # the share of periods in which such a category occurs
_RARE = 0.25
_MANY = 20  # categories
_ONE_ROW = 10  # in the units of a fall's noise, of which a tenth is added to its record


def tally_measures(periods: Profiles, layout: Layout, sound: Mask) -> Iterator[Measures]:
    rows = periods.present()  # (N, C)
    keys, value = np.unique(periods.keys, return_inverse=True)  # (V,), (E,)
    owner = tallied_columns(keys)  # (V,)
    period, column = periods.periods, owner[value]  # (E,)
    shares = periods.counts / np.maximum(rows[period, column], 1)
    counted = sound[period, column]
    seen = np.bincount(value, counted, len(keys))  # (V,) sound periods that have the value
    total = np.bincount(value, counted * shares, len(keys))
    n_sound = (sound & (rows > 0)).sum(axis=0)  # (C,)
    is_category = np.isin(np.arange(rows.shape[1]), layout.categorical)
    tallied = np.bincount(owner, minlength=rows.shape[1]) > 0
    cells = period * rows.shape[1] + column

    def by_column(kind: Measure, table: Floats, chosen: Mask) -> Measures:
        table = np.where(rows > 0, table.reshape(rows.shape), np.nan)
        return measures(kind, table, rows, np.arange(rows.shape[1])).take(chosen)

    # A number beyond the usual range is for the extremes to judge, since a trend brings many.
    eligible = is_category[owner] | _inside(keys, periods, layout, sound)
    unseen = (seen[value] == counted) & eligible[value]
    table = angle(np.bincount(cells, shares * unseen, rows.size))
    # Where most values are new in every period, their share tells only where the range lies.
    recurring = median(table.reshape(rows.shape), sound & (rows > 0)) < angle(0.5)
    yield by_column(Measure.UNSEEN, table, tallied & (recurring | is_category))
    # Where there are many categories and none is rare, a single row of a new one is news.
    rare = (seen > 1) & (seen < _RARE * n_sound[owner])
    n_known, n_rare = (np.bincount(owner, x, rows.shape[1]) for x in (seen > 1, rare))
    yield by_column(Measure.NEW_CATEGORY, table, is_category & (n_known >= _MANY) & (n_rare == 0))

    others = np.maximum(n_sound[column] - sound[period, column], 1)
    excess = angle(shares) - angle((total[value] - counted * shares) / others)
    table = np.zeros(rows.size)
    np.maximum.at(table, cells, excess)
    yield by_column(Measure.EXCESS, table, tallied)

    regular = np.flatnonzero(is_category[owner] & (seen >= _REGULAR * n_sound[owner]))
    regular = regular[np.lexsort((-total[regular], owner[regular]))]
    angles = _angles_of(regular, len(keys), value, period, shares, len(rows))  # (N, regular)
    owners = owner[regular]
    angles[rows[:, owners] <= 0] = np.nan
    common = np.arange(len(regular)) - np.searchsorted(owners, owners) < _MOST_CATEGORIES
    categories = measures(
        Measure.CATEGORY,
        angles[:, common],
        rows[:, owners[common]],
        owners[common],
        parameters=keys[regular[common]].astype(np.uint32),
    )
    falls = fall_to_none(Measure.CATEGORY_FALL, categories)
    # However steady a small category was, one row fewer is no news.
    one_row = categories.noise**2 / np.exp(median(falls.values))
    yield from (categories, falls._replace(noise=falls.noise + _ONE_ROW * one_row))
    deficits = (median(angles, sound[:, owners]) - angles)[:, ~common]
    crowded, firsts = np.unique(owners[~common], return_index=True)
    if len(crowded):
        largest = np.maximum.reduceat(deficits, firsts, axis=1)
        yield measures(Measure.DEFICIT, largest, rows[:, crowded], crowded)


def _inside(keys: np.ndarray, periods: Profiles, layout: Layout, sound: Mask) -> Mask:
    """Whether each number lies within the range of two sound periods, so not only its own."""
    bounds = np.full((2, len(layout.names)), np.nan)
    for side, (moment, sign) in enumerate(((LOWEST, 1), (HIGHEST, -1))):
        ends = np.where(sound[:, layout.numeric], sign * periods.moments[..., moment], np.nan)
        bounds[side, layout.numeric] = sign * np.sort(ends, axis=0)[1]
    low, high = bounds[:, tallied_columns(keys)]
    numbers = tallied_numbers(keys)
    return (numbers >= low) & (numbers <= high)


def _angles_of(
    chosen: Indices, n_values: int, value: Indices, period: Indices, shares: Floats, n_periods: int
) -> Floats:
    """Each period's share of each chosen value."""
    place = np.full(n_values, -1)
    place[chosen] = np.arange(len(chosen))
    table, listed = np.zeros((n_periods, len(chosen))), place[value] >= 0
    table[period[listed], place[value][listed]] = shares[listed]
    return angle(table)
