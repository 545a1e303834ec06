"""Each segment against the other segments of its column, in the same period.

What moves all segments together, such as a day's weather, then cancels. So one segment's own shift
stands out, even where it is no larger than the days' usual differences.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rks_monitor.measures import numbers
from rks_monitor.measures.base import NUMBER, Measurements, measure
from rks_monitor.stats import median

_FEWEST_SEGMENTS = 4  # among fewer, one faulty segment moves the median too


@measure(
    "the mean, without the shift of all segments",
    reads="segments",
    changes=numbers.MOVED,
    units=NUMBER,
)
def segment_mean(segments: Sequence[Measurements]) -> list[Measurements] | None:
    """The shift is the median, over the segments, of how far each is from its own usual mean."""
    if len(segments) < _FEWEST_SEGMENTS:
        return None
    means = [own.take(own.of(numbers.mean)) for own in segments]
    places: dict[tuple[Any, ...], int] = {}  # of the features that any segment has
    own_places = [
        [places.setdefault(identity, len(places)) for identity in own.identities()] for own in means
    ]
    shifts = np.full((len(means), len(means[0].values), len(places)), np.nan)
    for own_shifts, own, at in zip(shifts, means, own_places, strict=True):
        own_shifts[:, at] = own.values - median(own.values)
    are_enough = (~np.isnan(shifts)).sum(axis=0) >= _FEWEST_SEGMENTS
    shared = np.where(are_enough, median(shifts), np.nan)
    pairs = zip(means, own_places, strict=True)
    return [own._replace(values=own.values - shared[:, at]) for own, at in pairs]
