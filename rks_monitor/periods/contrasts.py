"""Each segment against the other segments of its column, in the same period.

What moves all segments together, such as a day's weather, then cancels. So one segment's own shift
stands out, even where it is no larger than the days' usual differences.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rks_monitor.explain.wordings import Measure
from rks_monitor.periods.measures import Measures, join
from rks_monitor.periods.rows import Segment
from rks_monitor.stats import Floats, Indices, median

_FEWEST_SEGMENTS = 4  # among fewer, one faulty segment moves the median too
_MOST_FEATURES = 1_000  # far more than any one column has


def with_contrasts(segments: Sequence[Segment], found: Sequence[Measures]) -> list[Measures]:
    """Each segment's measures, and then its means less the shift that all segments share.

    The shift is the median, over the segments, of how far each is from its own usual mean.
    """
    means = [own.take(own.kinds == Measure.MEAN) for own in found]
    extended = list(found)
    for column in dict.fromkeys(column for column, _ in segments):
        members = [at for at, segment in enumerate(segments) if segment[0] == column]
        if len(members) < _FEWEST_SEGMENTS:
            continue
        shared = _shared_shifts([means[at] for at in members])
        for at, shift in zip(members, shared, strict=True):
            kinds = np.full_like(means[at].kinds, Measure.SEGMENT_MEAN)
            contrast = means[at]._replace(values=means[at].values - shift, kinds=kinds)
            extended[at] = join([found[at], contrast])
    return extended


def _shared_shifts(means: Sequence[Measures]) -> list[Floats]:
    """For each segment, (N, K) shifts. NaN where too few segments have a mean."""
    keys = [_keys(own) for own in means]
    distinct = np.unique(np.concatenate(keys))
    shifts = np.full((len(means), len(means[0].values), len(distinct)), np.nan)
    for own_shifts, own, own_keys in zip(shifts, means, keys, strict=True):
        own_shifts[:, distinct.searchsorted(own_keys)] = own.values - median(own.values)
    are_enough = (~np.isnan(shifts)).sum(axis=0) >= _FEWEST_SEGMENTS
    shared = np.where(are_enough, median(shifts), np.nan)
    return [shared[:, distinct.searchsorted(own_keys)] for own_keys in keys]


def _keys(means: Measures) -> Indices:
    """One number for each feature. A vector's column has several."""
    owners = means.owners[0]
    within = [np.count_nonzero(owners[:at] == owner) for at, owner in enumerate(owners)]
    return owners * _MOST_FEATURES + np.array(within, dtype=np.intp)
