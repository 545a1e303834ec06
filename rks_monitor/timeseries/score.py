"""How far each period's measures lie from what was expected, in units of their own record.

A measure's record is the size of the largest errors that the other periods show on the same
side. So a measure that is wild by nature sets no bar for one that never moved. Shapes: N
periods, the new one last, and K measures.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rks_monitor.stats import Floats, Indices, Mask
from rks_monitor.timeseries.forecast import Timing, forecast

FEWEST_PERIODS = 2
_OTHER_SIDE = 0.15  # a record is at least this much of the record on the other side
# A share that never moved may yet move as the table's other shares do, or as its column's do.
_OF_THE_TABLE, _OF_THE_COLUMN = 0.75, 0.2


class Rule(NamedTuple):
    """How one kind of measure is scored."""

    weight: float = 1.0  # less where a record falls easily, and more where it hardly can
    noise: float = 0.4  # standard errors of sampling that are added to the record
    borrowed: float = 0.0  # how much it takes of the other shares' variation
    side: int = 0  # 1 if only a rise is news, and -1 if only a fall is
    power: float = 1.0  # of a score above 1; less where one row can make any score
    skips: int = 0  # 1 if its largest past error may be a fault that was learnt, and is left out


class MeasureScores(NamedTuple):
    """(N, K) arrays. The usual range runs from ``expected - below`` to ``expected + above``."""

    signed: Floats  # NaN where a measure is unknown, or has too short a record
    expected: Floats
    below: Floats
    above: Floats
    floor: Floats  # what is added to a record, however steady the past was
    trending: Mask


def score(
    values: Floats,
    weights: Floats,
    standard_errors: Floats,
    owners: Indices,
    rules: Floats,
    *,
    usable: Mask,
    timing: Timing,
    seamless: Mask,
) -> MeasureScores:
    """Score every period alike. Only the `usable` entries make forecasts and records.

    `values` and `weights` are (N, K). Each measure has a standard error, an owner and a `Rule`.
    """
    weight, noise, borrowed, side, power, skips = rules.T
    usable = usable & ~np.isnan(values)
    floor = noise * standard_errors
    expected, widening, slack, trending = forecast(values, usable, timing, floor, seamless)
    errors = (values - expected) * weights
    usable &= ~np.isnan(errors)
    recorded = np.where(usable, errors / widening, 0)
    floor = floor + borrowed * _variation_of_shares(recorded, usable, owners, borrowed > 0)
    down, up = _record(-recorded, skips), _record(recorded, skips)
    below = np.maximum(down, _OTHER_SIDE * up) * widening + slack
    above = np.maximum(up, _OTHER_SIDE * down) * widening + slack
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        signed = weight * errors / (np.where(errors > 0, above, below) + floor)
    signed[signed * side < 0] = 0
    damped = power < 1
    signed[:, damped] /= np.abs(signed[:, damped]).clip(1, 1e18) ** (1 - power[damped])
    n_others = usable.sum(axis=0) - usable
    # A record that is much shorter than the others falls too easily, as that of a new column does.
    signed *= np.minimum(n_others / max(n_others[-1].max() // 4, 1), 1)
    signed[n_others < FEWEST_PERIODS] = np.nan
    floors, trends = (np.broadcast_to(x, signed.shape) for x in (floor, trending))
    return MeasureScores(signed.clip(-1e9, 1e9), expected, below, above, floors, trends)


def _record(errors: Floats, skips: Floats) -> Floats:
    """For each period, the others' largest error, averaged with the mean of their next three.

    The largest alone would let one past fault hide the next.
    """
    falling = np.sort(np.vstack([errors, np.zeros((6, errors.shape[1]))]), axis=0)[::-1][:6]
    falling = np.where(skips, falling[1:], falling[:-1])
    # A period's own error is not one of the others, so from its place on, the next one moves up.
    largest, *next_three = (
        np.where(errors >= falling[place], falling[place + 1], falling[place]) for place in range(4)
    )
    return largest / 2 + sum(next_three) / 6


def _variation_of_shares(errors: Floats, usable: Mask, owners: Indices, shares: Mask) -> Floats:
    """For each measure, how much the shares of its table and of its column vary in the past."""
    squares = np.where(shares, errors[:-1], 0) ** 2
    sizes = np.sqrt(squares.sum(axis=0) / np.maximum(usable[:-1].sum(axis=0), 1))
    of_table = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    of_column = np.bincount(owners, sizes) / np.maximum(np.bincount(owners, shares), 1)
    return _OF_THE_TABLE * of_table + _OF_THE_COLUMN * of_column[owners]
