"""The pooled rows of all periods as standardised features, fitted blind to which period is new."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rks_monitor.profiles.excerpt import Excerpts, number_owners
from rks_monitor.profiles.layout import Layout
from rks_monitor.stats import Floats, Indices, Mask

# M pooled rows, D features
Matrix = NDArray[np.float32]

_FITTED_ROWS = 4_000
_TAIL_SHARE = 0.005
_MOST_CATEGORIES = 16  # of a column, as flags
_FLAG_DEVIATION = 0.25  # the least that a flag's is taken to be, so that rare ones stay small


class Features(NamedTuple):
    """Numbers are clipped, so that one wild cell cannot set a scale; missing ones take the mean.

    The last four fields are in the columns' own units, as an `Encoder` has them.
    """

    values: Matrix  # (D, M)
    known: Mask  # (D, M)
    owners: Indices  # (D,) in rising order
    keys: Floats  # (D,) a flag's category, and NaN for a number
    low: Floats
    high: Floats
    center: Floats
    scale: Floats

    def of_columns(self, columns: Mask) -> Features:
        chosen = columns[self.owners]
        return self if chosen.all() else self.take(chosen)

    def take(self, chosen: Mask | Indices) -> Features:
        return Features._make(field[chosen] for field in self)

    def clipped_rows(self) -> Mask:
        """The rows in which some number was beyond its bounds."""
        chosen = self.is_number & (self.high > self.low)
        ends = (np.array([self.low, self.high]) - self.center) / self.scale
        rounding = 1e-4 * (ends[1] - ends[0])
        low, high = (ends + np.array([rounding, -rounding]))[:, chosen, None].astype(np.float32)
        values = self.values[chosen]
        return np.logical_or.reduce((values <= low) | (values >= high), axis=0)

    @property
    def is_number(self) -> Mask:
        return np.isnan(self.keys)


def fitted_rows(n_rows: int) -> slice:
    """A few thousand of the pooled rows, evenly from all periods."""
    return slice(None, None, max(n_rows // _FITTED_ROWS, 1))


def standardise(rows: Excerpts, layout: Layout, columns: Mask) -> Features:
    """The features of the chosen columns."""
    parts = [_numbers(rows, number_owners(layout), columns)]
    for position, keys in zip(layout.categorical, rows.categories, strict=True):
        if columns[position]:
            parts.append(_flags(keys, int(position)))
    features = Features(*(np.concatenate(field) for field in zip(*parts, strict=True)))
    return features.take(np.argsort(features.owners, kind="stable"))


def _numbers(rows: Excerpts, owners: Indices, columns: Mask) -> Features:
    chosen = columns[owners]
    values = rows.numbers[chosen]
    ordered = np.sort(values[:, fitted_rows(values.shape[1])], axis=1)  # missing values last
    count = (~np.isnan(ordered)).sum(axis=1)
    skip = np.minimum(np.ceil(_TAIL_SHARE * count), count // 20).astype(int)
    ends = np.column_stack([skip, np.maximum(count - 1 - skip, 0)])
    low, high = np.nan_to_num(np.take_along_axis(ordered, ends, axis=1)).T
    low, high = low - (high - low) / 4, high + (high - low) / 4
    ordered = np.clip(ordered, low[:, None], high[:, None])
    center = np.nansum(ordered, axis=1) / np.maximum(count, 1)
    scale = np.sqrt(np.nansum((ordered - center[:, None]) ** 2, axis=1) / np.maximum(count, 1))
    known = ~np.isnan(values)
    np.clip(values, low[:, None], high[:, None], out=values)
    values -= center[:, None].astype(np.float32)
    values *= np.where(high > low, 1 / np.maximum(scale, 1e-20), 0)[:, None].astype(np.float32)
    values[~known] = 0
    centres, scales = rows.centres[chosen], rows.scales[chosen]
    in_units = [centres + scales * field for field in (low, high, center)]
    in_units.append(scales * np.where(high > low, scale, 1))
    return Features(values, known, owners[chosen], np.full(len(values), np.nan), *in_units)


def _flags(keys: NDArray[np.uint32], owner: int) -> Features:
    some = keys[fitted_rows(len(keys))]
    distinct, counts = np.unique(some[some > 0], return_counts=True)
    # Of two categories, one says it all.
    common = np.argsort(-counts, kind="stable")[: 1 if len(counts) == 2 else _MOST_CATEGORIES]
    common = common[(counts[common] > 2 * _TAIL_SHARE * len(some)) & (len(counts) > 1)]
    share = counts[common] / len(some)
    scale = np.maximum(np.sqrt(share * (1 - share)), _FLAG_DEVIATION)
    values = (keys == distinct[common, None]) - share[:, None].astype(np.float32)
    values /= scale[:, None].astype(np.float32)
    known, ones = np.broadcast_to(keys > 0, values.shape), np.ones(len(common))
    values[~known] = 0
    owners = np.full(len(common), owner)
    return Features(values, known, owners, ones * distinct[common], 0 * ones, ones, share, scale)
