"""After a change was accepted: the old record of a measure, moved to its new normal."""

from __future__ import annotations

import numpy as np

from rks_monitor.explain.wordings import Measure
from rks_monitor.periods.measures import Measures
from rks_monitor.stats import Mask, median

_IN_OWN_UNITS = (Measure.MEAN, Measure.LOWEST, Measure.HIGHEST, Measure.STEP)
# These compare a period with all the others, so a long record says nothing of a short one.
_NOT_CARRIED = (Measure.UNSEEN, Measure.NEW_CATEGORY, Measure.EXCESS, Measure.DEFICIT)


def carried_over(before: Measures, after: Measures, earlier: Mask, current: Mask) -> Measures:
    """The measures `after`, whose values in the `earlier` periods come from those `before`.

    Both masks are (N, subjects). The two sets of measures differ in their thresholds and
    categories, so they are paired by their order.
    """
    old = np.asarray(earlier[:, after.owners].any(axis=1))  # (N, K)
    new = np.asarray(current[:, after.owners].all(axis=1))
    new[-1] = False
    places = {identity: index for index, identity in enumerate(before.identities())}
    twins = np.array([places.get(identity, -1) for identity in after.identities()], dtype=np.intp)
    paired = (twins >= 0) & ~np.isin(after.kinds, _NOT_CARRIED)
    record = np.where(paired, before.values[:, twins], np.nan)
    units = np.where(np.isin(after.kinds, _IN_OWN_UNITS), after.noise / before.noise[twins], 1)
    moved = (record - median(record, old)) * units + median(after.values, new)
    return after._replace(values=np.where(old, moved, after.values))
