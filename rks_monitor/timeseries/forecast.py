"""What each measure was expected to be in each period.

There are three forecasts: the usual value, the usual value of that weekday or hour, and the last
few periods. A measure takes a later one only where that was clearly tighter. Shapes: N periods,
the new one last, and K measures.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rks_monitor.stats import Floats, Indices, Mask, median

_TIGHTER = 0.7
_FEWEST_FOR_A_TREND = 8
_STEADY = 0.75  # the share of steps that go one way, in a trend that is carried on
_FEWEST_OF_A_SLOT = 4


class Timing(NamedTuple):
    """(N,) arrays that place the periods in time."""

    steps: Floats  # how many periods after the first each one is
    seasons: Indices  # by the `season` setting; all 0 without it
    rhythms: list[Indices]  # each period's slot in the day or the week


class Forecast(NamedTuple):
    expected: Floats  # (N, K)
    widening: Floats  # (N, K) how much less sure it is, for the periods since the last usable one
    slack: Floats  # (N, K) how far a trend may have gone astray in them
    trending: Mask  # (K,) whether it comes from the last few periods


def forecast(
    values: Floats, usable: Mask, timing: Timing, noise: Floats, seamless: Mask
) -> Forecast:
    """Only the measures that are `seamless`, (K,), may be forecast from their last few values."""
    usual = _by_group(values, usable, timing.seasons)
    size = _size(values - usual, usable) + noise
    for slots in timing.rhythms:
        if np.median(np.bincount(slots)[slots]) >= _FEWEST_OF_A_SLOT:
            other = _by_group(values, usable, slots)
            other_size = _size(values - other, usable) + noise
            better = (other_size < _TIGHTER * size) & ~np.isnan(other[-1])
            usual, size = np.where(better, other, usual), np.where(better, other_size, size)
    recent, waits, pace = _recent(values - usual, usable, timing.steps)
    recent_size = _size(values - usual - recent, usable & (waits <= 3)) + noise
    trending = (recent_size < _TIGHTER * size) & (usable.sum(axis=0) >= _FEWEST_FOR_A_TREND)
    # After a long wait the last values say no more than the usual, unless the trend is steady.
    trending &= (pace != 0) | (recent_size * np.sqrt(waits[-1]) < size)
    trending &= seamless & (timing.steps[-1] > timing.steps[-2])
    return Forecast(
        np.where(trending, usual + recent, usual),
        np.where(trending, np.sqrt(waits), 1),
        np.where(trending, np.abs(pace) * (waits - 1), 0),
        trending,
    )


def _by_group(values: Floats, usable: Mask, groups: Indices) -> Floats:
    """For each period, the median of the other usable periods of its group."""
    usual = np.full(values.shape, np.nan)
    for group in np.unique(groups):
        inside = groups == group
        own, counted = values[inside], usable[inside]
        ordered = np.sort(np.where(counted, own, np.nan), axis=0)
        n = counted.sum(axis=0)
        # Leaving out a value moves the middle by half a place, away from that value.
        middle, without_high, without_low = (
            _at(ordered, (n - 1 + move) / 2) for move in (0, -1, 1)
        )
        others = np.where(own > middle, without_high, np.where(own < middle, without_low, middle))
        usual[inside] = np.where(counted, np.where(n > 1, others, np.nan), middle)
    return usual


def _at(ordered: Floats, position: Floats) -> Floats:
    around = np.clip([np.floor(position), np.ceil(position)], 0, len(ordered) - 1).astype(np.intp)
    return np.take_along_axis(ordered, around, axis=0).mean(axis=0)


def _size(errors: Floats, usable: Mask) -> Floats:
    """The typical error in the past. The new period has no say, or a fault would choose."""
    known = usable[:-1] & ~np.isnan(errors[:-1])
    n_known = known.sum(axis=0)
    with np.errstate(over="ignore"):
        total = np.square(np.where(known, errors[:-1], 0)).sum(axis=0)
    return np.sqrt(total / np.where(n_known > 0, n_known, np.nan))


def _recent(values: Floats, usable: Mask, steps: Floats) -> tuple[Floats, Floats, Floats]:
    """The median of the last three usable values, carried on at the usual pace.

    Also returns how many periods ago the last of them was, and that pace.
    """
    positions = np.arange(len(values))[:, None]
    latest = np.maximum.accumulate(np.where(usable, positions, -1), axis=0)
    first = before = np.vstack([np.full((1, values.shape[1]), -1), latest[:-1]])  # (N, K)
    second = np.take_along_axis(before, np.maximum(first, 0), axis=0)
    third = np.take_along_axis(before, np.maximum(second, 0), axis=0)
    waits = np.where(first >= 0, steps[:, None] - steps[first], np.nan).clip(1)
    changes = (values - np.take_along_axis(values, first, axis=0)) / waits
    pace = np.nan_to_num(median(changes[:-1], usable[:-1]))
    rising = (usable & (changes * pace > 0))[:-1].sum(axis=0)
    pace = np.where(rising >= _STEADY * (usable[:-1].sum(axis=0) - 1), pace, 0)
    a, b, c = (
        np.take_along_axis(values, at, axis=0) + pace * (steps[:, None] - steps[at])
        for at in (first, np.where(second >= 0, second, first), np.where(third >= 0, third, first))
    )
    middle = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    return np.where(first >= 0, middle, np.nan), waits, pace
