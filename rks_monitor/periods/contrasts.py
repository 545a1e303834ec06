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
from rks_monitor.stats import Floats, median

_FEWEST_SEGMENTS = 4  # among fewer, one faulty segment moves the median too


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
    places: dict[tuple[int, ...], int] = {}  # of the features that any segment has
    own_places = [
        [places.setdefault(identity, len(places)) for identity in own.identities()] for own in means
    ]
    shifts = np.full((len(means), len(means[0].values), len(places)), np.nan)
    for own_shifts, own, at in zip(shifts, means, own_places, strict=True):
        own_shifts[:, at] = own.values - median(own.values)
    are_enough = (~np.isnan(shifts)).sum(axis=0) >= _FEWEST_SEGMENTS
    shared = np.where(are_enough, median(shifts), np.nan)
    return [shared[:, at] for at in own_places]
