"""How far each period's measures lie from what was expected, in units of their own record.

A measure's record is the size of the largest errors that the other periods show on the same
side. So a measure that is wild by nature sets no bar for one that never moved. Shapes: N
periods, the new one last, and K measures.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rks_monitor.explain.wordings import Measure
from rks_monitor.periods.forecasts import Timing, forecast
from rks_monitor.periods.measures import Measures
from rks_monitor.stats import Floats, Mask

FEWEST_PERIODS = 2
_OTHER_SIDE = 0.15  # a record is at least this much of the record on the other side
# A share that never moved may yet move as the table's other shares do, or as its column's do.
_OF_THE_TABLE, _OF_THE_COLUMN = 0.75, 0.2


class _Rule(NamedTuple):
    weight: float = 1.0  # less where a record falls easily, and more where it hardly can
    noise: float = 0.4  # standard errors of sampling that are added to the record
    borrowed: float = 0.0  # how much it takes of the other shares' variation
    side: int = 0  # 1 if only a rise is news, and -1 if only a fall is
    power: float = 1.0  # of a score above 1; less where one row can make any score


# Chosen on the five series that benchmarks/real_series.py names as tuned.
_RULES = {
    Measure.ROWS: _Rule(1.2, 0.25),
    Measure.SINGLES: _Rule(0.7, 1.0, side=-1),
    Measure.FEW_SINGLES: _Rule(1.6, 0.25, side=-1),
    Measure.MISSING: _Rule(1.2),
    Measure.MISSING_ALONE: _Rule(1.2, side=1),
    Measure.MEAN: _Rule(noise=0.6),
    Measure.SEGMENT_MEAN: _Rule(noise=0.6),
    Measure.SPREAD: _Rule(1.15),
    Measure.SIZE: _Rule(0.85),
    Measure.LOWEST: _Rule(0.5, power=0.5),
    Measure.HIGHEST: _Rule(0.5, power=0.5),
    Measure.BELOW: _Rule(0.85, 0.6, borrowed=1),
    Measure.ABOVE: _Rule(0.85, 0.6, borrowed=1),
    Measure.ZEROS: _Rule(1.4, borrowed=1),
    Measure.NEGATIVES: _Rule(1.4, borrowed=0.4),
    Measure.INTEGERS: _Rule(0.75, borrowed=0.4),
    Measure.TIES: _Rule(borrowed=1),
    Measure.VARIETY: _Rule(side=-1),
    Measure.CATEGORY: _Rule(borrowed=1),
    Measure.CATEGORY_FALL: _Rule(1.2, 0.1, side=-1),
    Measure.UNSEEN: _Rule(borrowed=1, side=1),
    Measure.NEW_CATEGORY: _Rule(noise=0.3, side=1),
    Measure.EXCESS: _Rule(borrowed=1, side=1),
    Measure.DEFICIT: _Rule(borrowed=1, side=1),
    Measure.STEP: _Rule(noise=1.0),
    Measure.COUNTED: _Rule(1.3, 1.0),
    Measure.CORRELATION: _Rule(1.35),
    Measure.LIKENESS: _Rule(side=-1),
    Measure.FIT: _Rule(0.85, 0.6, side=-1),
    Measure.RESIDUAL_SPREAD: _Rule(1.2, side=1),
    Measure.RESIDUAL_MEAN: _Rule(0.85),
    Measure.COUNTED_RESIDUAL: _Rule(1.3, 1.0),
    Measure.DEGREE: _Rule(1.35, side=1),
}
_RULE_TABLE = np.array([_RULES.get(kind, _Rule()) for kind in (None, *Measure)])  # type: ignore[arg-type]


class MeasureScores(NamedTuple):
    """(N, K) arrays. The usual range runs from ``expected - below`` to ``expected + above``."""

    signed: Floats  # NaN where a measure is unknown, or has too short a record
    expected: Floats
    below: Floats
    above: Floats
    floor: Floats  # what is added to a record, however steady the past was
    trending: Mask


def score(measures: Measures, usable: Mask, timing: Timing, seamless: Mask) -> MeasureScores:
    """Score every period alike. Only the `usable` entries make forecasts and records."""
    weight, noise, borrowed, side, power = _RULE_TABLE[measures.kinds].T
    usable = usable & ~np.isnan(measures.values)
    floor = noise * measures.noise
    expected, widening, slack, trending = forecast(measures.values, usable, timing, floor, seamless)
    errors = (measures.values - expected) * measures.weights
    usable &= ~np.isnan(errors)
    recorded = np.where(usable, errors / widening, 0)
    floor = floor + borrowed * _variation_of_shares(recorded, usable, measures, borrowed > 0)
    down, up = _record(-recorded), _record(recorded)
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


def _record(errors: Floats) -> Floats:
    """For each period, the others' largest error, averaged with the mean of their next three.

    The largest alone would let one past fault hide the next.
    """
    padded = np.vstack([errors, np.zeros((5, errors.shape[1]))])
    falling = np.sort(padded, axis=0)[::-1]
    # A period's own error is not one of the others, so from its place on, the next one moves up.
    largest, *next_three = (
        np.where(errors >= falling[place], falling[place + 1], falling[place]) for place in range(4)
    )
    return largest / 2 + sum(next_three) / 6


def _variation_of_shares(errors: Floats, usable: Mask, measures: Measures, shares: Mask) -> Floats:
    """For each measure, how much the shares of its table and of its column vary in the past."""
    squares = np.where(shares, errors[:-1], 0) ** 2
    sizes = np.sqrt(squares.sum(axis=0) / np.maximum(usable[:-1].sum(axis=0), 1))
    of_table = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    owners = measures.owners[0]
    of_column = np.bincount(owners, sizes) / np.maximum(np.bincount(owners, shares), 1)
    return _OF_THE_TABLE * of_table + _OF_THE_COLUMN * of_column[owners]
