"""What a measure reads: the profiles of N periods, the new one last, in C columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from rks_monitor.profiles import profile
from rks_monitor.profiles.layout import Layout
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.profile import Profiles
from rks_monitor.stats import Floats, Mask, median
from rks_monitor.timeseries.calibration import ENOUGH_PERIODS

T = TypeVar("T")

NEARLY_ALL = 0.9
_MAIN = 0.2  # of the rows


@dataclass(frozen=True)
class Series:
    """`sound` is (N, C): the periods on which a column's thresholds and categories are chosen."""

    periods: Sequence[Period]
    profiles: Profiles
    layout: Layout
    sound: Mask
    _shared: dict[Any, Any] = field(default_factory=dict)

    def shared(self, compute: Callable[[Series], T]) -> T:
        """What several measures need, computed once."""
        if compute not in self._shared:
            self._shared[compute] = compute(self)
        return self._shared[compute]

    @cached_property
    def single_values(self) -> Floats:
        """(N, C): a column's value, or its category's key, where a period has only one."""
        profiles = self.profiles
        values = np.full(profiles.ties.shape, np.nan)
        columns = profile.tallied_columns(profiles.keys)
        values[profiles.periods, columns] = profiles.keys.astype(np.uint32)
        values[:, self.layout.numeric] = profiles.moments[..., profile.LOWEST]
        return np.where(profiles.ties == 1, values, np.nan)

    @cached_property
    def rotating(self) -> Mask:
        """The columns whose main categories are replaced again and again, as versions are."""
        profiles, n_columns = self.profiles, len(self.layout.names)
        columns = profile.tallied_columns(profiles.keys)
        shares = profiles.counts / np.maximum(profiles.present()[profiles.periods, columns], 1)
        sound = self.sound.copy()
        sound[-1] = False
        counted = sound[profiles.periods, columns] & np.isin(columns, self.layout.categorical)
        n_sound = np.maximum(sound.sum(axis=0), 1)
        thirds = (3 * (sound.cumsum(axis=0) - 1) // n_sound)[profiles.periods, columns]
        found = np.ones(n_columns, dtype=bool)
        for third in (1, 2):
            chosen = counted & (thirds == third) & (shares >= _MAIN)
            chosen[chosen] = ~np.isin(
                profiles.keys[chosen], profiles.keys[counted & (thirds < third)]
            )
            found &= np.bincount(columns[chosen], shares[chosen], n_columns) >= _MAIN * n_sound / 3
        return found & (n_sound >= ENOUGH_PERIODS)

    @cached_property
    def stepping(self) -> Mask:
        """The columns that hold one value in nearly every period, and not always the same.

        Their shares jump from none to all at each step, as the month's do, so they are not
        measured. A number's step has a size to judge. A category's has none, so its first is news.
        """
        values, sound = self.single_values, self.sound
        single = (sound & ~np.isnan(values)).sum(axis=0) >= NEARLY_ALL * sound.sum(axis=0)
        n_others = (sound & (np.abs(values - median(values, sound)) > 0)).sum(axis=0)
        is_category = np.isin(np.arange(len(single)), self.layout.categorical)
        return single & (n_others >= np.where(is_category, 2, 1))
