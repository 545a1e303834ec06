"""Gross faults in a reference's own periods. Left in its record, they would hide the next."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rks_monitor.faults import Fault
from rks_monitor.profiles.layout import Layout
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.profile import MEAN, SPREAD, Profiles
from rks_monitor.stats import Floats, Mask, angle, median
from rks_monitor.timeseries.calibration import ENOUGH_PERIODS

_FACTOR = np.log(5)
_SHARE = 1.0  # an angle: from none of the rows to a quarter
_BEYOND = 4  # times the largest error of the other periods
_FEW, _FEW_SHARE = 3, 0.05  # periods; more than both are the column's nature


def faults_in(periods: Sequence[Period], layout: Layout) -> dict[np.datetime64, tuple[Fault, ...]]:
    """By each faulty period's start."""
    found: dict[np.datetime64, dict[Fault, None]] = defaultdict(dict)
    if len(periods) < ENOUGH_PERIODS:
        return {}
    profiles, names = Profiles.of([period.whole for period in periods]), layout.names
    sizes = np.hypot(profiles.moments[..., MEAN], np.nan_to_num(profiles.moments[..., SPREAD]))
    logs = np.log(np.where(sizes > 0, sizes, np.nan))
    duplicates = np.array([[1 - period.unique] for period in periods])
    kinds = (
        (_gross(logs, _FACTOR) | _gross(-logs, _FACTOR), layout.numeric, "values", "moved"),
        (_gross(angle(profiles.ties), _SHARE), range(len(names)), "values", "pile"),
        (_gross(angle(profiles.missing[..., 0]), _SHARE), range(len(names)), "missing", "gaps"),
        (_gross(angle(duplicates), _SHARE), None, "rows", "duplicates"),
    )
    for flags, owners, topic, change in kinds:
        for at, position in np.argwhere(flags):
            column = None if owners is None else names[owners[position]]
            found[periods[at].start][Fault(column=column, topic=topic, change=change)] = None  # type: ignore[arg-type]
    return {start: tuple(found[start]) for start in sorted(found)}


def _gross(values: Floats, least: float) -> Mask:
    """(N, K): the few values that lie far above all the others."""
    errors = np.nan_to_num(values - median(values))
    n_few = max(_FEW, int(_FEW_SHARE * len(values)))
    record = np.sort(np.abs(errors), axis=0)[-1 - n_few]
    is_known = (~np.isnan(values)).sum(axis=0) >= ENOUGH_PERIODS
    return is_known & (errors > np.maximum(least, _BEYOND * record))
