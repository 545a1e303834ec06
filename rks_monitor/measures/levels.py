"""Where each column stands in each period, on scales that the stored reference fixes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rks_monitor.profiles import profile
from rks_monitor.profiles.layout import Layout
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.profile import LOWEST, MEAN, SKETCH, SPREAD, ZEROS, Profiles
from rks_monitor.stats import Floats, Indices, angle, median, quantile

# N periods, C columns, F numeric features, M levels

Kind = Literal[
    "missing", "spike", "unseen", "duplicates", "category", "above", "mean", "size", "spread"
]
Keys = NDArray[np.uint64]

SHARES: tuple[Kind, ...] = ("missing", "spike", "unseen", "duplicates", "category", "above")
_RANKS = (0.1, 0.5, 0.9)
_SKETCH_EDGES = np.sin(np.arange(SKETCH + 1) * np.pi / (2 * SKETCH)) ** 2
_MOST_CATEGORIES = 10  # of a column
_COMMON = 0.03  # of the rows, which any value may have
_VARIED = 0.3  # the chance of a tie, below which a column has no spike of its own


class Level(NamedTuple):
    """Some levels of one kind. A share is an angle, and a size or a spread is a logarithm.

    `details` are their tallied keys, or else their features' positions.
    """

    kind: Kind
    subjects: Indices  # (M,)
    details: np.ndarray  # (M,)
    values: Floats  # (N, M)


class Band(NamedTuple):
    """Of some levels in the reference: their median, and the range of their running median."""

    centre: Floats
    low: Floats
    high: Floats
    n_periods: Indices

    @classmethod
    def of(cls, values: Floats, span: int) -> Band:
        windows = sliding_window_view(values, min(span, len(values)), axis=0)
        running, n_known = median(windows.transpose(2, 0, 1)), (~np.isnan(values)).sum(axis=0)
        return cls(median(values), np.fmin.reduce(running), np.fmax.reduce(running), n_known)


class Stack:
    """Some periods' profiles."""

    def __init__(self, periods: Sequence[Period], layout: Layout) -> None:
        self.periods, self.layout = periods, layout
        self.profiles = Profiles.of([period.whole for period in periods])
        self.columns = profile.tallied_columns(self.profiles.keys)
        present = self.profiles.present()
        self.present = np.where(present >= 1, present, np.nan)  # (N, C)

    def shares(self, keys: Keys) -> Floats:
        """(N, keys): of the rows that have a value. The keys are sorted."""
        tally, counts = self.profiles, np.zeros((len(self.periods), len(keys)))
        chosen = np.isin(tally.keys, keys)
        counts[tally.periods[chosen], keys.searchsorted(tally.keys[chosen])] = tally.counts[chosen]
        return counts / self.present[:, profile.tallied_columns(keys)]

    def outside(self, known: Keys) -> Floats:
        """(N, C): the share of rows whose tallied value is not known."""
        tally, counts = self.profiles, np.zeros(self.present.shape)
        new = ~np.isin(tally.keys, known)
        np.add.at(counts, (tally.periods[new], self.columns[new]), tally.counts[new])
        return counts / self.present

    def commonest(self, columns: Indices, most: int) -> Keys:
        """Of each of these columns, sorted."""
        chosen = np.isin(self.columns, columns)
        keys, codes = np.unique(self.profiles.keys[chosen], return_inverse=True)
        owners = profile.tallied_columns(keys)
        order = np.lexsort((-np.bincount(codes, self.profiles.counts[chosen], len(keys)), owners))
        return np.sort(keys[order[np.arange(len(keys)) - owners.searchsorted(owners) < most]])


class Scales:
    """The reference's thresholds, units and categories, and its own levels on them."""

    def __init__(self, reference: Stack, span: int) -> None:
        self.reference, self._layout, self._span = reference, reference.layout, span
        profiles, moments = reference.profiles, reference.profiles.moments
        places = _SKETCH_EDGES.searchsorted(_RANKS) - 1
        self.thresholds = median(profiles.sketch[..., places])  # (F, ranks)
        between = median(np.abs(moments[..., MEAN] - median(moments[..., MEAN])))
        unit = np.hypot(np.nan_to_num(median(moments[..., SPREAD])), 1.5 * between)
        self.units = np.where(unit > 0, unit, np.nan)  # (F,)
        self._is_positive = ~(moments[..., LOWEST] < 0).any(axis=0)
        self._known = np.unique(profiles.keys[np.isin(reference.columns, self._layout.categorical)])
        self._categories = reference.commonest(self._layout.categorical, _MOST_CATEGORIES)
        numbers = [at for at, spec in enumerate(self._layout.specs) if spec.kind == "numeric"]
        self._varied = np.intersect1d(numbers, np.flatnonzero(median(profiles.ties) < _VARIED))

    def levels(self, stack: Stack, lately: Stack) -> list[tuple[Level, Band]]:
        """The values that are common `lately` may be spikes."""
        keys = lately.commonest(self._varied, 2)
        spikes = Level("spike", profile.tallied_columns(keys), keys, angle(stack.shares(keys)))
        band = Band.of(angle(self.reference.shares(keys)), self._span)
        # A price or a reading has some common value in any period, though seldom the same. So a
        # spike must outgrow all of those, unless it is at 0.
        usual = np.where(profile.tallied_numbers(keys) == 0, 0, self._modes[spikes.subjects])
        band = band._replace(high=np.fmax(band.high, angle(np.maximum(usual, _COMMON))))
        return [(spikes, band), *zip(self._fixed(stack), self._bands, strict=True)]

    @cached_property
    def turnover(self) -> Floats:
        """(C,): the share of the reference's later rows whose category its earlier ones lack."""
        reference, half = self.reference, len(self.reference.periods) // 2
        earlier = reference.profiles.keys[reference.profiles.periods < max(half, 1)]
        return np.nan_to_num(reference.outside(earlier)[half:]).mean(axis=0)

    @cached_property
    def _bands(self) -> list[Band]:
        return [Band.of(level.values, self._span) for level in self._fixed(self.reference)]

    @cached_property
    def _modes(self) -> Floats:
        """(C,): the share of a column's commonest value, in a period where that is high."""
        reference, counts = self.reference, np.zeros(self.reference.present.shape)
        tally = reference.profiles
        np.maximum.at(counts, (tally.periods, reference.columns), tally.counts)
        return np.nan_to_num(quantile(counts / reference.present, 0.75))

    def _fixed(self, stack: Stack) -> list[Level]:
        layout, profiles, moments = self._layout, stack.profiles, stack.profiles.moments
        columns, features = np.arange(len(layout.names)), np.arange(len(layout.numeric))
        means, spreads = moments[..., MEAN], moments[..., SPREAD]
        sizes = np.where(self._is_positive & (means > 0), means, np.nan)
        sizes = sizes / np.maximum(1 - moments[..., ZEROS], 1e-9)
        duplicates = np.array([[1 - period.unique] for period in stack.periods])
        unseen = stack.outside(self._known)[:, layout.categorical]
        owners = profile.tallied_columns(self._categories)

        def of_features(kind: Kind, values: Floats) -> Level:
            return Level(kind, layout.numeric, features, np.where(np.isnan(means), np.nan, values))

        # A threshold that is a common value must not be crossed by rounding.
        limits = self.thresholds + 1e-6 * np.abs(self.thresholds)
        above = [(profiles.sketch > one[:, None]) @ np.diff(_SKETCH_EDGES) for one in limits.T]
        return [
            Level("missing", columns, columns, angle(profiles.missing[..., 0])),
            Level("duplicates", np.array([layout.table]), np.zeros(1, int), angle(duplicates)),
            Level("unseen", layout.categorical, layout.categorical, angle(unseen)),
            Level("category", owners, self._categories, angle(stack.shares(self._categories))),
            of_features("mean", means / self.units),
            of_features("size", np.log(sizes)),
            of_features("spread", np.log(np.where(spreads > 0, spreads, np.nan))),
            *(of_features("above", angle(shares)) for shares in above),
        ]
