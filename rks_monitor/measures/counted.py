"""Measures from every row of a large period, whose profile saw only a sample."""

from __future__ import annotations

import numpy as np

from rks_monitor.counts.tails import comparable
from rks_monitor.measures.base import Measurements, measure, measured
from rks_monitor.measures.series import Series
from rks_monitor.stats import angle
from rks_monitor.timeseries.score import Rule

# Noise is taken to be no less than this many rows would have, so that a handful of odd rows
# among millions is no record.
_MOST_TRUSTED_ROWS = 10_000
_RULE = Rule(1.3, 1.0)


def _shares(series: Series) -> Measurements | None:
    """Of the new period's probes, unknown in the periods that lack them."""
    tails = [period.tails for period in series.periods]
    if tails[-1] is None:
        return None
    gauge = tails[-1].gauge
    counts, rows = comparable(gauge, tails)
    position = {name: index for index, name in enumerate(series.layout.names)}
    owners = np.array([[position[p.column], position[p.partner]] for p in gauge]).T
    shares, trusted = angle(counts / rows[:, None]), np.minimum(rows, _MOST_TRUSTED_ROWS)[:, None]
    return measured(shares, trusted, owners, parameters=np.arange(len(gauge)))


@measure("{0.probe}", reads="periods", changes=("shape",), rule=_RULE)
def rare_rows(series: Series) -> Measurements | None:
    every = series.shared(_shares)
    return every and every.take(every.owners[0] == every.owners[1])


@measure(
    "rows far from its line with {0.partner}",
    reads="periods",
    about="relation",
    changes=("relation",),
    rule=_RULE,
)
def far_from_line(series: Series) -> Measurements | None:
    every = series.shared(_shares)
    return every and every.take(every.owners[0] != every.owners[1])
