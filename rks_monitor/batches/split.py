"""Cutting a table into periods, in one pass and flat memory."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rks_monitor.batches.calendar import Calendar, Times
from rks_monitor.batches.rows import read_times
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.hashing import Bits, hash_text, scramble
from rks_monitor.tables.sampling import by_entity
from rks_monitor.tables.source import Source

_MOST_CELLS = 20_000_000


class Split(NamedTuple):
    """A bounded sample of each period, in time order, and each period's true size."""

    frame: pd.DataFrame
    rows: dict[np.datetime64, NDArray[np.intp]]
    sizes: dict[np.datetime64, int]


class _Drawn(NamedTuple):
    frame: pd.DataFrame
    starts: Times
    positions: NDArray[np.uint64]
    luck: Bits
    sizes: pd.Series


def split(source: Source, calendar: Calendar, settings: MonitorSettings, *, most: int) -> Split:
    """Sample the latest `most` periods in one pass and flat memory. Undated rows are skipped."""
    drawn = source.fold(partial(_draw, calendar, settings, most), partial(_merge, settings, most))
    order = np.lexsort((drawn.positions, drawn.starts))
    starts, firsts = np.unique(drawn.starts[order], return_index=True)
    rows = dict(zip(starts, np.split(np.arange(len(order)), firsts[1:]), strict=False))
    sizes = dict(zip(starts, map(int, drawn.sizes), strict=True))
    return Split(drawn.frame.take(order).reset_index(drop=True), rows, sizes)


def _draw(
    calendar: Calendar, settings: MonitorSettings, most: int, frame: pd.DataFrame, start: int
) -> _Drawn:
    starts = calendar.starts(read_times(frame, settings))
    positions = np.arange(start, start + len(frame), dtype=np.uint64)
    sizes = pd.Series(starts).value_counts()
    luck = by_entity(frame, scramble(positions, hash_text(f"{settings.seed} periods")), settings)
    return _thinned(_Drawn(frame, starts, positions, luck, sizes), settings, most)


def _merge(settings: MonitorSettings, most: int, one: _Drawn, other: _Drawn) -> _Drawn:
    if not len(one.frame) or not len(other.frame):
        return one if len(one.frame) else other
    both = _Drawn(
        pd.concat([one.frame, other.frame], ignore_index=True),
        np.concatenate([one.starts, other.starts]),
        np.concatenate([one.positions, other.positions]),
        np.concatenate([one.luck, other.luck]),
        one.sizes.add(other.sizes, fill_value=0),
    )
    return _thinned(both, settings, most)


def _thinned(drawn: _Drawn, settings: MonitorSettings, most: int) -> _Drawn:
    """Keep each period's luckiest rows. The quota only falls, so order does not matter."""
    sizes = drawn.sizes.sort_index().iloc[-most:]
    room = _MOST_CELLS // max(len(sizes) * drawn.frame.shape[1], 1)
    quota = min(settings.max_rows, max(room, 100))
    kept = np.flatnonzero(pd.Index(drawn.starts).isin(sizes.index))
    if (sizes > quota).any():
        kept = kept[np.argsort(drawn.luck[kept])]
        kept = kept[np.argsort(drawn.starts[kept], kind="stable")]
        starts = drawn.starts[kept]
        kept = kept[np.arange(len(kept)) - np.searchsorted(starts, starts) < quota]
    return _Drawn(
        drawn.frame.take(kept), drawn.starts[kept], drawn.positions[kept], drawn.luck[kept], sizes
    )
