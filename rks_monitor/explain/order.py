"""The order of blame, which a sample, the counts and a period's measures all follow."""

from __future__ import annotations

import numpy as np

from rks_monitor.stats import Floats, Indices, Mask

ALONE = 0.02  # an adjusted p-value up to this shows that a column changed on its own


def blame_order(alone: Mask, own: Floats, *overall: Floats) -> Indices:
    """Columns that changed `alone` lead, by their `own` evidence. Ties keep their order.

    A changed column also upsets its neighbours' relationships, so those count only among the
    other columns, which follow by each `overall` kind of evidence in turn.
    """
    keys = [-np.where(alone, own, evidence) for evidence in reversed(overall)]
    return np.lexsort((*keys, ~alone))
