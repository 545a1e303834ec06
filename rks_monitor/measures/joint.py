"""The measure of all columns together: the RKS statistic of a period against the others."""

from __future__ import annotations

import numpy as np

from rks_monitor.measures.base import NUMBER, Measurements, measure, measured
from rks_monitor.measures.pool import PooledRows
from rks_monitor.timeseries.score import Rule

_FAR = 3.0  # deviations beyond a neuron's offset


@measure(
    "the RKS statistic of degree {0.value}",
    reads="rows",
    about="joint",
    changes=("joint",),
    units=NUMBER,
    rule=Rule(1.35, side=1),
)
def rks_degree(pool: PooledRows) -> Measurements | None:
    from rks_monitor.engine.threads import single_threaded  # loads torch

    if not len(pool.features.owners):
        return None
    degrees = list(pool.degrees)
    with single_threaded():
        found = pool.search.solve(degrees)
    values = np.array([found[k].values.numpy() for k in degrees]).T  # (N, degrees)
    rows = pool.rows.sizes[:, None].astype(float)
    # Where the search usually finds nothing, its record does not show what one far row adds.
    one_row = _FAR / np.median(rows) ** (1 / np.maximum(degrees, 1))
    floor = 2 * np.maximum(one_row - np.median(values, axis=0), 0)
    return measured(values, rows, pool.layout.joint, floor=floor, parameters=degrees)
