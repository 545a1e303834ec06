"""Cutting a table into periods of time, and what is kept of each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rks_monitor.periods.profile import Layout, Profile, profile
from rks_monitor.periods.rows import Rows, Segment, Times, read_times
from rks_monitor.settings import MonitorSettings, split_period
from rks_monitor.tables.hashing import hash_text, scramble
from rks_monitor.tables.source import Source

SMALLEST_SEGMENT = 10  # rows
_MOST_CELLS = 20_000_000
_A_MONDAY = np.datetime64("1970-01-05", "us")


@dataclass(frozen=True, kw_only=True)
class Period:
    """One period's profiles. `era` counts the batches accepted as the new normal before it."""

    start: np.datetime64
    n_rows: int
    whole: Profile
    segments: dict[Segment, Profile] = field(default_factory=dict)
    alarmed: bool = False
    era: int = 0
    tails: dict[str, Any] | None = None  # of a large period: see `tails.with_tails`

    @classmethod
    def of(cls, start: np.datetime64, n_rows: int, rows: Rows, layout: Layout) -> Period:
        segments = {
            segment: profile(rows.table.take(positions), layout)
            for segment, positions in rows.segments().items()
            if len(positions) >= SMALLEST_SEGMENT
        }
        return cls(start=start, n_rows=n_rows, whole=profile(rows.table, layout), segments=segments)

    def to_dict(self) -> dict[str, Any]:
        return {
            **vars(self),
            "start": str(self.start),
            "whole": self.whole.to_dict(),
            "segments": [[*segment, part.to_dict()] for segment, part in self.segments.items()],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Period:
        parsed = {
            "start": np.datetime64(data["start"], "us"),
            "whole": Profile.from_dict(data["whole"]),
            "segments": {
                (c, level): Profile.from_dict(part) for c, level, part in data["segments"]
            },
        }
        return cls(**{**data, **parsed})


def period_starts(times: Times, period: str) -> Times:
    """Where each time's period begins, in UTC. Weeks begin on Monday."""
    count, unit, seconds = split_period(period)
    if unit == "M":
        return times.astype(f"datetime64[{count}M]").astype("datetime64[us]")
    return times - (times - _A_MONDAY) % np.timedelta64(seconds, "s")


def seasons(times: Times, season: str | None) -> NDArray[np.intp]:
    """Each time's weekday, hour or month in UTC; -1 for a gap, and 0 with no `season`."""
    if season is None:
        return np.zeros(len(times), dtype=np.intp)
    labels = getattr(pd.DatetimeIndex(times), "day_of_week" if season == "weekday" else season)
    return np.nan_to_num(labels, nan=-1).astype(np.intp)


class Split(NamedTuple):
    """A bounded sample of each period, in time order, and each period's true size."""

    frame: pd.DataFrame
    rows: dict[np.datetime64, NDArray[np.intp]]
    sizes: dict[np.datetime64, int]


class _Drawn(NamedTuple):
    frame: pd.DataFrame
    starts: Times
    positions: NDArray[np.uint64]
    sizes: pd.Series


def split(source: Source, period: str, settings: MonitorSettings, *, most: int) -> Split:
    """Sample the latest `most` periods in one pass and flat memory. Undated rows are skipped."""
    drawn = source.fold(partial(_draw, period, settings, most), partial(_merge, settings, most))
    order = np.lexsort((drawn.positions, drawn.starts))
    starts, firsts = np.unique(drawn.starts[order], return_index=True)
    rows = dict(zip(starts, np.split(np.arange(len(order)), firsts[1:]), strict=False))
    sizes = dict(zip(starts, map(int, drawn.sizes), strict=True))
    return Split(drawn.frame.take(order).reset_index(drop=True), rows, sizes)


def _draw(
    period: str, settings: MonitorSettings, most: int, frame: pd.DataFrame, start: int
) -> _Drawn:
    starts = period_starts(read_times(frame, settings), period)
    positions = np.arange(start, start + len(frame), dtype=np.uint64)
    sizes = pd.Series(starts).value_counts()
    return _thinned(_Drawn(frame, starts, positions, sizes), settings, most)


def _merge(settings: MonitorSettings, most: int, one: _Drawn, other: _Drawn) -> _Drawn:
    if not len(one.frame) or not len(other.frame):
        return one if len(one.frame) else other
    both = _Drawn(
        pd.concat([one.frame, other.frame], ignore_index=True),
        np.concatenate([one.starts, other.starts]),
        np.concatenate([one.positions, other.positions]),
        one.sizes.add(other.sizes, fill_value=0),
    )
    return _thinned(both, settings, most)


def _thinned(drawn: _Drawn, settings: MonitorSettings, most: int) -> _Drawn:
    """Keep each period's rows of smallest key. The quota only falls, so order does not matter."""
    sizes = drawn.sizes.sort_index().iloc[-most:]
    room = _MOST_CELLS // max(len(sizes) * drawn.frame.shape[1], 1)
    quota = min(settings.max_rows, max(room, 100))
    kept = np.flatnonzero(pd.Index(drawn.starts).isin(sizes.index))
    if (sizes > quota).any():
        keys = scramble(drawn.positions[kept], hash_text(f"{settings.seed} periods"))
        kept = kept[np.argsort(keys)]
        kept = kept[np.argsort(drawn.starts[kept], kind="stable")]
        starts = drawn.starts[kept]
        kept = kept[np.arange(len(kept)) - np.searchsorted(starts, starts) < quota]
    return _Drawn(drawn.frame.take(kept), drawn.starts[kept], drawn.positions[kept], sizes)
