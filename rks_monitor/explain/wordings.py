"""The measures of a period: what each one is, and how it is put in words."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np

from rks_monitor.explain.descriptions import Description
from rks_monitor.formatting import number, percent
from rks_monitor.stats import share_of


class Measure(IntEnum):
    # Of the table.
    ROWS = auto()
    SINGLES = auto()  # rows that have no duplicate
    FEW_SINGLES = auto()
    # Of one column.
    MISSING = auto()
    MISSING_ALONE = auto()
    INFINITE = auto()
    MEAN = auto()
    SEGMENT_MEAN = auto()  # less the shift that all segments share
    SPREAD = auto()
    SIZE = auto()
    LOWEST = auto()
    HIGHEST = auto()
    BELOW = auto()
    ABOVE = auto()
    ZEROS = auto()
    NEGATIVES = auto()
    INTEGERS = auto()
    TIES = auto()
    VARIETY = auto()
    CATEGORY = auto()
    CATEGORY_FALL = auto()
    UNSEEN = auto()
    NEW_CATEGORY = auto()
    EXCESS = auto()
    DEFICIT = auto()
    STEP = auto()
    COUNTED = auto()
    # Of a column and others.
    CORRELATION = auto()
    LIKENESS = auto()
    FIT = auto()
    RESIDUAL_SPREAD = auto()
    RESIDUAL_MEAN = auto()
    COUNTED_RESIDUAL = auto()
    # Of all columns together.
    DEGREE = auto()


MISSING = (Measure.MISSING, Measure.MISSING_ALONE)
RELATIONS = tuple(m for m in Measure if Measure.CORRELATION <= m < Measure.DEGREE)


class Wording(NamedTuple):
    """`label` takes the measure's subject at {}. `plain` undoes the scale that it is scored on.

    `changes` are the descriptions of a column that agree with it; the first is its own.
    """

    label: str
    changes: tuple[str, ...]
    plain: Callable[[Any], Any] = share_of
    is_share: bool = True

    def figure(self, value: float) -> str:
        return percent(float(np.clip(value, 0, 1))) if self.is_share else number(value)


def _number(label: str, *changes: str, plain: Callable[[Any], Any] = np.asarray) -> Wording:
    return Wording(label, changes, plain, is_share=False)


_ANY = ("shape", "moved", "spread", "pile", "levels")
WORDINGS = {
    Measure.ROWS: _number("the row count", "rows", plain=np.exp),
    Measure.SINGLES: Wording(
        "rows that have a duplicate", ("duplicates",), lambda x: 1 - share_of(x)
    ),
    Measure.MISSING: Wording("missing values", ("gaps",)),
    Measure.MISSING_ALONE: Wording("values missing in this column only", ("gaps",)),
    Measure.INFINITE: Wording("infinite values", ("pile",)),
    Measure.MEAN: _number("the mean", "moved", *_ANY),
    Measure.SEGMENT_MEAN: _number("the mean, without the shift of all segments", "moved", *_ANY),
    Measure.SPREAD: _number("the spread", "spread", *_ANY, plain=np.exp),
    Measure.SIZE: _number("the typical size", "moved", *_ANY, plain=np.exp),
    Measure.LOWEST: _number("the lowest value", "shape"),
    Measure.HIGHEST: _number("the highest value", "shape"),
    Measure.BELOW: Wording("values below {}", _ANY),
    Measure.ABOVE: Wording("values above {}", _ANY),
    Measure.ZEROS: Wording("zeros", ("pile", "levels")),
    Measure.NEGATIVES: Wording("negative values", ("shape", "pile")),
    Measure.INTEGERS: Wording("integers", ("shape",)),
    Measure.TIES: Wording("pairs of rows with the same value", ("pile", "levels", "lost_level")),
    Measure.CATEGORY: Wording("category {}", ("levels", "new_level", "lost_level", "pile")),
    Measure.UNSEEN: Wording("values that no other period has{}", ("shape", "new_level", "pile")),
    Measure.NEW_CATEGORY: Wording("new categories{}", ("new_level",)),
    Measure.EXCESS: _number(
        "the largest rise in one value's share (Cohen's h)", "pile", "levels", "new_level"
    ),
    Measure.DEFICIT: _number(
        "the largest fall in a category's share (Cohen's h)", "levels", "lost_level", "new_level"
    ),
    Measure.STEP: _number("its one value", "moved"),
    Measure.COUNTED: Wording("{}", ("shape",)),
    Measure.CORRELATION: _number("the correlation with {}", "relation"),
    Measure.LIKENESS: _number("how closely it goes with {}", "relation"),
    Measure.FIT: _number("the correlation with its prediction", "relation"),
    Measure.RESIDUAL_SPREAD: _number(
        "the error of its prediction, in deviations", "relation", plain=np.exp
    ),
    Measure.RESIDUAL_MEAN: _number("the bias of its prediction, in deviations", "relation"),
    Measure.COUNTED_RESIDUAL: Wording("rows far from its line with {}", ("relation",)),
    Measure.DEGREE: _number("the RKS statistic of degree {}", "joint"),
}
# Three measures are the logarithm of a share, to see a fall to none. Their twins speak for them.
TWINS = {
    Measure.FEW_SINGLES: Measure.SINGLES,
    Measure.VARIETY: Measure.TIES,
    Measure.CATEGORY_FALL: Measure.CATEGORY,
}


class Reading(NamedTuple):
    """One measure over past periods and, last, the batch, in its own units."""

    measure: Measure
    label: str
    values: list[float | None]
    low: list[float | None]  # of the usual range, in each period
    high: list[float | None]

    def description(self) -> Description:
        wording = WORDINGS[self.measure]
        now, low, high = self.values[-1], self.low[-1], self.high[-1]
        summary = f"{self.label}: {'unknown' if now is None else wording.figure(now)}"
        if low is not None and high is not None:
            ends = dict.fromkeys([wording.figure(low), wording.figure(high)])
            summary += f", where {' to '.join(ends)} is usual"
        return Description(wording.changes[0], summary)
