"""Measures of single values and categories, however many a column has."""

from __future__ import annotations

import numpy as np

from rks_monitor.measures.base import SCORE, Measurements, measure, measured
from rks_monitor.measures.series import Series
from rks_monitor.profiles.profile import HIGHEST, LOWEST, tallied_columns, tallied_numbers
from rks_monitor.stats import Floats, Mask, angle, median
from rks_monitor.timeseries.score import Rule

# N periods, C columns, V distinct values of all columns, E entries of the periods' value counts

_MOST_CATEGORIES = 12  # of a column that are measured one by one
_REGULAR = 0.75  # the share of periods in which such a category occurs
_RARE = 0.25
_FEWEST_CODES = 5  # among fewer numbers, the shares beyond thresholds show each
_MANY = 20  # categories
_ONE_ROW = 10  # in the units of a fall's noise, of which a tenth is added to its record
_AMONG_OTHERS = {"rule": Rule(borrowed=1, side=1), "after_accept": "dropped"}


class _Values:
    """Each entry's `period`, `value` and `column`, and each value's record in the sound periods."""

    def __init__(self, series: Series) -> None:
        profiles, self._stepping = series.profiles, series.stepping
        self.rows = rows = profiles.present()  # (N, C)
        self.keys, self.value = np.unique(profiles.keys, return_inverse=True)  # (V,), (E,)
        self.owner = tallied_columns(self.keys)  # (V,)
        self.period, self.column = profiles.periods, self.owner[self.value]  # (E,)
        self.shares = profiles.counts / np.maximum(rows[self.period, self.column], 1)
        self.counted = series.sound[self.period, self.column]
        self.seen = np.bincount(self.value, self.counted, len(self.keys))  # (V,) periods
        self.total = np.bincount(self.value, self.counted * self.shares, len(self.keys))
        self.n_sound = (series.sound & (rows > 0)).sum(axis=0)  # (C,)
        self.is_category = np.isin(np.arange(rows.shape[1]), series.layout.categorical)
        self.has_values = np.bincount(self.owner, minlength=rows.shape[1]) > 0
        self.cells = self.period * rows.shape[1] + self.column

    def measured(self, table: Floats, chosen: Mask) -> Measurements:
        table = np.where(self.rows > 0, table.reshape(self.rows.shape), np.nan)
        return measured(table, self.rows, np.arange(len(chosen))).take(chosen & ~self._stepping)


def _unseen_shares(series: Series) -> Floats:
    """(N, C). A number beyond the range of two sound periods is for the extremes to judge."""
    found, numeric = series.shared(_Values), series.layout.numeric
    bounds = np.full((2, len(series.layout.names)), np.nan)
    for side, (moment, sign) in enumerate(((LOWEST, 1), (HIGHEST, -1))):
        ends = np.where(series.sound[:, numeric], series.profiles.moments[..., moment], np.nan)
        bounds[side, numeric] = sign * np.sort(sign * ends, axis=0)[1]
    (low, high), numbers = bounds[:, found.owner], tallied_numbers(found.keys)
    eligible = found.is_category[found.owner] | ((numbers >= low) & (numbers <= high))
    is_unseen = (found.seen[found.value] == found.counted) & eligible[found.value]
    shares = np.bincount(found.cells, found.shares * is_unseen, found.rows.size)
    return angle(shares).reshape(found.rows.shape)


@measure(
    "rows with values that no other period has{0.unseen}",
    changes=("shape", "new_level", "pile"),
    **_AMONG_OTHERS,
)
def unseen(series: Series) -> Measurements:
    found, table = series.shared(_Values), series.shared(_unseen_shares)
    # Where most values are new in every period, their share tells only where the range lies.
    recurring = median(table, series.sound & (found.rows > 0)) < angle(0.5)
    return found.measured(table, found.has_values & (recurring | found.is_category))


@measure(
    "rows with new categories{0.unseen}",
    changes=("new_level",),
    rule=Rule(side=1),
    after_accept="dropped",
)
def new_category(series: Series) -> Measurements:
    """Where there are many categories and none is rare, a single row of a new one is news."""
    found = series.shared(_Values)
    known = found.seen > 1
    rare = known & (found.seen < _RARE * found.n_sound[found.owner])
    n_known, n_rare = (np.bincount(found.owner, x, len(found.n_sound)) for x in (known, rare))
    chosen = found.is_category & (n_known >= _MANY) & (n_rare == 0)
    return found.measured(series.shared(_unseen_shares), chosen)


@measure(
    "one value is much commoner than usual",
    changes=("pile", "levels", "new_level"),
    units=SCORE,
    **_AMONG_OTHERS,
)
def largest_rise(series: Series) -> Measurements:
    found = series.shared(_Values)
    n_others = np.maximum(found.n_sound[found.column] - found.counted, 1)
    usual = (found.total[found.value] - found.counted * found.shares) / n_others
    table = np.zeros(found.rows.size)
    np.maximum.at(table, found.cells, angle(found.shares) - angle(usual))
    return found.measured(table, found.has_values)


def _regular(series: Series) -> tuple[Measurements, Mask]:
    """The share of each category that most periods have, and which are a column's commonest."""
    found = series.shared(_Values)
    is_regular = found.seen >= _REGULAR * found.n_sound[found.owner]
    # Integers that are few, and nearly all there in every period, may be codes.
    n_values, n_regular = (
        np.bincount(found.owner, x, len(found.n_sound)) for x in (None, is_regular)
    )
    are_codes = found.is_category | (
        (n_regular >= _REGULAR * n_values) & (n_values >= _FEWEST_CODES)
    )
    chosen = np.flatnonzero((are_codes & ~series.stepping)[found.owner] & is_regular)
    chosen = chosen[np.lexsort((-found.total[chosen], found.owner[chosen]))]
    place = np.full(len(found.keys), -1)
    place[chosen] = np.arange(len(chosen))
    shares, listed = np.zeros((len(found.rows), len(chosen))), place[found.value] >= 0
    shares[found.period[listed], place[found.value][listed]] = found.shares[listed]
    owners, keys = found.owner[chosen], found.keys[chosen].astype(np.uint32)
    rows = found.rows[:, owners]
    common = np.arange(len(chosen)) - np.searchsorted(owners, owners) < _MOST_CATEGORIES
    common &= found.is_category[owners]
    return measured(
        np.where(rows > 0, angle(shares), np.nan), rows, owners, parameters=keys
    ), common


@measure(
    "the share of category {0.category}",
    changes=("levels", "new_level", "lost_level", "pile"),
    rule=Rule(borrowed=1),
)
def category(series: Series) -> Measurements:
    shares, common = series.shared(_regular)
    return shares.take(common)


@measure(twin=category, rule=Rule(1.2, 0.1, side=-1))
def category_fall(series: Series) -> Measurements:
    shares = category.compute(series)
    falls = shares.fall_to_none()
    # However steady a small category was, one row fewer is no news.
    one_row = shares.noise**2 / np.exp(median(falls.values))
    return falls._replace(noise=falls.noise + _ONE_ROW * one_row)


@measure(
    "one value is much rarer than usual",
    changes=("levels", "lost_level", "new_level"),
    units=SCORE,
    **_AMONG_OTHERS,
)
def largest_fall(series: Series) -> Measurements | None:
    """Among the categories that are not measured one by one."""
    shares, common = series.shared(_regular)
    angles, owners = shares.values[:, ~common], shares.owners[0, ~common]
    crowded, firsts = np.unique(owners, return_index=True)
    if not len(crowded):
        return None
    falls = np.maximum.reduceat(median(angles, series.sound[:, owners]) - angles, firsts, axis=1)
    return measured(falls, series.shared(_Values).rows[:, crowded], crowded)
