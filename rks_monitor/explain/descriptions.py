"""A change that was found, and how its figures are written."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rks_monitor.formatting import moment, number, percent, percent_beside


class Description(NamedTuple):
    """The kind of change (see `ColumnResult.change`), and a phrase without the column's name."""

    change: str
    summary: str


class Finding(NamedTuple):
    """A description and its evidence, in standard errors, so that any two can be compared."""

    evidence: float
    change: str
    summary: str
    is_factor: bool = False  # whether every value was multiplied by one number


NOTHING = Finding(0.0, "none", "")


@dataclass(frozen=True)
class Scale:
    """How precise a column's numbers are, and how to write them."""

    resolution: float = 0.0
    is_time: bool = False

    def snap(self, values: Any) -> NDArray[np.float64]:
        """Make ties of values that differ only by rounding."""
        mantissa, exponent = np.frexp(values)
        grid = max(self.resolution / 2, 2.0**-48)
        snapped = np.ldexp(np.rint(mantissa / grid) * grid, np.minimum(exponent, 1023))
        # A code such as 999999 must be quoted as it is.
        return np.where((values == np.rint(values)) & (exponent < 48), values, snapped)[()]

    def rough(self, value: Any, step: Any = 0) -> str:
        return (moment if self.is_time else number)(float(value), float(step))

    def exact(self, value: Any) -> str:
        """With enough digits that the user can search for it."""
        if self.is_time:
            return moment(float(value))
        spellings = (float(f"{value:.{digits}g}") for digits in range(1, 16))
        shortest = next((near for near in spellings if self.snap(near) == value), value)
        return f"{shortest + 0.0:.15g}"


def shares(counts: Sequence[Any], sizes: Sequence[int]) -> str:
    """From the reference's and the batch's counts, out of so many rows."""
    before, after = (count / size for count, size in zip(counts, sizes, strict=True))
    return _side_by_side(percent(before), percent(after))


def exact_shares(before: float, after: float) -> str:
    """For shares of every row of large tables, where a small difference is still a fault."""
    return _side_by_side(percent_beside(before, after), percent_beside(after, before))


def _side_by_side(before: str, after: str) -> str:
    return f"{after} of the batch, {before} of the reference"
