"""How much a column's numbers were rounded on their way here, as their digits show.

A value that many rows share, such as 1/3, comes back from R or a spreadsheet with 15 digits and
from pandas' JSON with 10 places. Unless the two spellings tie, all those rows seem to have moved.
"""

from __future__ import annotations

from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

_SURVEYED = 400
_MOST_VALUES = 24
# Shorter numbers, such as prices, are taken to be meant as they stand.
_FEWEST_DIGITS = 6
_FEWEST_PLACES = 4
_LARGEST_ERROR = 1e-4  # a value near zero must not blur the rest of its column
_SINGLE = float(np.finfo(np.float32).eps)
_SINGLE_DIGITS = 9
# The test ties values that are within four resolutions. A third of the error reaches the unrounded
# value, and stops short of the next rounded one.
_SHARE = 1 / 3
_ROUNDED_PLACES = 4
_NOISE = 2e-7  # far below the last place of a rounded number


def is_rounded(values: NDArray[np.float64]) -> bool:
    """Whether numbers have few decimal places but for noise, and the noise is not all they say."""
    if any(abs(value - round(value, _ROUNDED_PLACES)) > _NOISE for value in values[:3].tolist()):
        return False  # the usual case, settled at a glance
    values = values[np.isfinite(values)]
    rounded, is_near = _nearest(values)
    if len(values) == 0 or not is_near.all():
        return False
    if rounded.min() < rounded.max():
        return True
    return bool(values.min() == values.max() and (rounded[0] != 0 or values[0] == 0))


def without_noise(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Take 2.500000001 for 2.5, as after a sum or a guard against dividing by zero."""
    rounded, is_near = _nearest(values)
    return np.where(is_near, rounded, values)


def _nearest(values: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = np.round(values, _ROUNDED_PLACES) + 0.0
        return rounded, np.abs(values - rounded) <= _NOISE


def of_saved(values: NDArray[np.float64]) -> float:
    """The relative rounding of the fractions that repeat, as a `Column.resolution`; else 0."""
    some = np.sort(values[:: len(values) // _SURVEYED + 1])
    repeated = some[1:][some[1:] == some[:-1]]
    if len(repeated) == 0:
        return 0.0
    sizes = np.unique(np.abs(repeated[repeated != np.rint(repeated)]))
    if len(sizes) == 0:
        return 0.0
    sizes = sizes[:: len(sizes) // _MOST_VALUES + 1]
    decimals = [Decimal(repr(size)) for size in sizes.tolist()]
    lengths = np.array([len(decimal.as_tuple().digits) for decimal in decimals])
    if lengths.max() > _SINGLE_DIGITS and (sizes == sizes.astype(np.float32)).all():
        return _SINGLE  # float32 that was widened
    # The writer kept either so many digits or so many places; a value may end in zeros of either.
    leading = np.array([decimal.adjusted() + 1 for decimal in decimals])
    digits, places = lengths.max(), (lengths - leading).max()
    if digits < _FEWEST_DIGITS or places < _FEWEST_PLACES:
        return 0.0
    kept = np.minimum(digits, leading + places)
    mantissas = np.array([float(decimal.scaleb(-decimal.adjusted())) for decimal in decimals])
    errors = 5 * 10.0**-kept / mantissas
    return _SHARE * float(errors[errors < _LARGEST_ERROR].max(initial=0))
