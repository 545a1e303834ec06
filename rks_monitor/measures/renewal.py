"""After a change was accepted: the old record of a measure, moved to its new normal."""

from __future__ import annotations

import numpy as np

from rks_monitor.measures.base import Measurements
from rks_monitor.stats import Mask, median


def carried_over(
    before: Measurements, after: Measurements, earlier: Mask, current: Mask
) -> Measurements:
    """The measures `after`, whose values in the `earlier` periods come from those `before`.

    Both masks are (N, subjects). The two sets of measures differ in their thresholds and
    categories, so they are paired by their order.
    """
    old = np.asarray(earlier[:, after.owners].any(axis=1))  # (N, K)
    new = np.asarray(current[:, after.owners].all(axis=1))
    new[-1] = False
    places = {identity: index for index, identity in enumerate(before.identities())}
    twins = np.array([places.get(identity, -1) for identity in after.identities()], dtype=np.intp)
    paired = (twins >= 0) & ~after.having("after_accept", "dropped")
    record = np.where(paired, before.values[:, twins], np.nan)
    units = np.where(after.having("after_accept", "rescaled"), after.noise / before.noise[twins], 1)
    moved = (record - median(record, old)) * units + median(after.values, new)
    return after._replace(values=np.where(old, moved, after.values))
