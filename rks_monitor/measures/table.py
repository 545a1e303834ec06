"""Measures of the table as a whole."""

from __future__ import annotations

import numpy as np

from rks_monitor.measures.base import LOGARITHM, Measurements, Units, measure, measured
from rks_monitor.measures.series import Series
from rks_monitor.stats import angle, median, share_of
from rks_monitor.timeseries.score import Rule

_COUNT_NOISE = 0.08  # however steady the past, a tenth more or fewer rows is no news
_OF_THE_TABLE = {"reads": "periods", "about": "table"}


@measure("the row count", changes=("rows",), units=LOGARITHM, rule=Rule(1.2, 0.25), **_OF_THE_TABLE)
def row_count(series: Series) -> Measurements:
    n_rows = np.array([[period.n_rows] for period in series.periods], dtype=float)
    noise = np.fmax(_COUNT_NOISE, 1 / np.sqrt(median(n_rows)))
    return measured(np.log(n_rows), 1, series.layout.table, sampling=noise)


@measure(
    "rows that have a duplicate",
    changes=("duplicates",),
    units=Units(lambda angles: 1 - share_of(angles), is_share=True),
    rule=Rule(0.7, 1.0, side=-1),
    **_OF_THE_TABLE,
)
def unique_rows(series: Series) -> Measurements:
    shares, n_rows = np.array([[(one.singles, one.n_rows)] for one in series.periods]).T
    return measured(angle(shares.T), n_rows.T, series.layout.table)


@measure(twin=unique_rows, rule=Rule(1.6, 0.25, side=-1), **_OF_THE_TABLE)
def few_unique_rows(series: Series) -> Measurements:
    return unique_rows.compute(series).fall_to_none()
