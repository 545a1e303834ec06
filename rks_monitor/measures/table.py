"""Measures of the table as a whole."""

from __future__ import annotations

import numpy as np

from rks_monitor.measures.base import LOGARITHM, SCORE, Measurements, Units, measure, measured
from rks_monitor.measures.series import Series
from rks_monitor.stats import angle, median, share_of
from rks_monitor.timeseries.score import Rule

_COUNT_NOISE = 0.08  # however steady the past, a tenth more or fewer rows is no news
_LEAST_STRETCH = 0.04  # of an angle
_OF_THE_TABLE = {"reads": "periods", "about": "table"}


@measure("the row count", changes=("rows",), units=LOGARITHM, rule=Rule(1.2, 0.25), **_OF_THE_TABLE)
def row_count(series: Series) -> Measurements:
    n_rows = np.array([[period.n_rows] for period in series.periods], dtype=float)
    noise = np.fmax(_COUNT_NOISE, 1 / np.sqrt(median(n_rows)))
    return measured(np.log(n_rows), None, series.layout.table, sampling=noise)


@measure(
    "rows that have a duplicate",
    changes=("duplicates",),
    units=Units(lambda angles: 1 - share_of(angles), is_share=True),
    rule=Rule(0.7, 1.0, side=-1),
    step=1,
    **_OF_THE_TABLE,
)
def unique_rows(series: Series) -> Measurements:
    shares, n_rows = np.array([[(one.unique, one.n_rows)] for one in series.periods]).T
    return measured(angle(shares.T), n_rows.T, series.layout.table)


@measure(twin=unique_rows, step=1, rule=Rule(1.6, 0.25, side=-1), **_OF_THE_TABLE)
def few_unique_rows(series: Series) -> Measurements:
    return unique_rows.compute(series).fall_to_none()


@measure(
    "a stretch of time that has no rows",
    units=SCORE,
    changes=("rows",),
    rule=Rule(noise=1.0, side=1),
    **_OF_THE_TABLE,
)
def empty_stretch(series: Series) -> Measurements | None:
    phases = {at: one.excerpt.phases for at, one in enumerate(series.periods) if one.excerpt}
    known = {at: np.sort(own[~np.isnan(own)].astype(np.float32)) for at, own in phases.items()}
    every = np.sort(np.concatenate([np.empty(0, np.float32), *known.values()]))
    if not len(every) or every[0] == every[-1]:  # dates
        return None
    shares, sizes = np.full((2, len(series.periods), 1), np.nan)
    for at, own in known.items():
        ends = np.append(every.searchsorted(own), len(every))
        begins = np.append(0, every.searchsorted(own, "right"))
        shares[at], sizes[at] = (ends - begins).max() / len(every), len(own)
    values = np.where(sizes > 0, angle(shares), np.nan)
    return measured(values, sizes, series.layout.table, sampling=0.5, floor=_LEAST_STRETCH)
