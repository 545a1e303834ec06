"""A change that was found, and how its figures are written."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Description(NamedTuple):
    """The kind of change (see `ColumnResult.change`), and a phrase without the column's name."""

    change: str
    summary: str


class Finding(NamedTuple):
    """A description and its evidence, in standard errors, so that any two can be compared."""

    evidence: float
    change: str
    summary: str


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
    old, new = (count / size for count, size in zip(counts, sizes, strict=True))
    return f"{percent(new)} of the batch, {percent(old)} of the reference"


def percent(share: float) -> str:
    """Never rounded to 0% or 100%, which would be another claim."""
    if share in (0, 1):
        return f"{share:.0%}"
    if share < 0.001:
        return f"{100 * share:.1g}%" if share >= 1e-6 else "under 0.0001%"
    if share > 0.999:
        return "over 99.9%"
    return f"{share:.0%}" if 0.1 <= share <= 0.99 else f"{share:.1%}"


def number(value: float, step: float = 0) -> str:
    """Three significant digits, or as many as it takes to show a difference of `step`."""
    size = abs(value)
    if size == 0 or not math.isfinite(size):
        return f"{size and value:g}"
    finest = min(size / 100, step / 10) if step > 0 else size / 100
    digits = min(max(_magnitude(size) - _magnitude(finest) + 1, 3), 15)
    if not 1e-4 <= size < 1e15:
        return f"{value:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - _magnitude(size), 0)}f}"
    text = text.rstrip("0").rstrip(".") if "." in text else text
    return text.replace(",", "") if size < 10_000 else text


def moment(seconds: float, step: float = 0) -> str:
    try:
        time = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)
    except OverflowError:
        return number(seconds)
    return time.strftime("%Y-%m-%d" if step > 864_000 else "%Y-%m-%d %H:%M:%S")


def _magnitude(size: float) -> int:
    return math.floor(math.log10(max(size, 5e-324)))
