"""All that is kept of one period."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rks_monitor.batches.calendar import Calendar
from rks_monitor.batches.rows import Rows, Segment
from rks_monitor.counts.tails import TailCounts
from rks_monitor.profiles.entities import Entities, entities
from rks_monitor.profiles.excerpt import Excerpt, excerpt
from rks_monitor.profiles.layout import Layout, category_keys
from rks_monitor.profiles.packing import pack_arrays, unpack_arrays
from rks_monitor.profiles.profile import Profile, profile
from rks_monitor.settings import MonitorSettings
from rks_monitor.stats import median
from rks_monitor.tables.hashing import scramble

SMALLEST_SEGMENT = 10  # rows
_STORED_AS = {"dependence": "likeness"}
_FEWEST_DISTINCT = 10  # with fewer different rows, their counts can share a factor by chance


@dataclass(frozen=True, kw_only=True)
class Period:
    """`unique` is the share of its rows that have no exact duplicate.

    `lags` has, for each other column of dates, its median distance from the time, in seconds.
    """

    start: np.datetime64
    n_rows: int
    unique: float
    whole: Profile
    segments: dict[Segment, Profile] = field(default_factory=dict)
    excerpt: Excerpt | None = None
    tails: TailCounts | None = None  # of every row, where the profile saw only a sample
    entities: Entities | None = None
    lags: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        start: np.datetime64,
        n_rows: int,
        drawn: Rows,
        layout: Layout,
        calendar: Calendar,
        settings: MonitorSettings,
    ) -> Period:
        rows = drawn.thinned(settings.max_rows, settings.seed)
        seconds = (rows.times - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        lags = {
            name: median((dates.values - seconds)[:, None])[0]
            for name, dates in rows.dates.columns.items()
        }
        _, firsts, copies = np.unique(row_keys(rows), return_index=True, return_counts=True)
        unique = np.count_nonzero(copies == 1) / len(rows)
        # A period that was loaded twice is described as it was once, so no column takes the blame.
        loads = np.gcd.reduce(copies) if len(copies) >= _FEWEST_DISTINCT else 1
        kept = np.repeat(firsts, copies // loads)
        rows = rows.take(kept[np.argsort(scramble(np.arange(len(kept), dtype=np.uint64), 1))])
        elapsed = calendar.clock(rows.times) - calendar.clock(np.array([start]))
        phases = np.clip(elapsed / calendar.length, -1, 2)
        segments = {
            segment: profile(rows.table.take(positions), phases[positions], layout)
            for segment, positions in rows.segments().items()
            if len(positions) >= SMALLEST_SEGMENT
        }
        return cls(
            start=start,
            n_rows=n_rows,
            unique=unique,
            whole=profile(rows.table, phases, layout),
            segments=segments,
            excerpt=excerpt(rows.table, phases, layout),
            entities=entities(drawn, layout, is_complete=len(drawn) == n_rows),
            lags={name: float(lag) for name, lag in lags.items() if np.isfinite(lag)},
        )

    def to_dict(self) -> dict[str, Any]:
        """Earlier releases refuse a field that they do not know, so "more" is stored apart."""
        return {
            "more": {
                "entities": self.entities and pack_arrays(vars(self.entities)),
                "lags": self.lags,
            },
            "n_rows": self.n_rows,
            "singles": self.unique,
            "start": str(self.start),
            "whole": _packed(self.whole),
            "segments": [[*key, _packed(part)] for key, part in self.segments.items()],
            "excerpt": self.excerpt and pack_arrays(vars(self.excerpt)),
            "tails": self.tails and self.tails.to_dict(),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Period:
        more = data.get("more", {})
        return cls(
            start=np.datetime64(data["start"], "us"),
            n_rows=data["n_rows"],
            unique=data["singles"],
            whole=_unpacked(data["whole"]),
            segments={
                (column, category): _unpacked(part) for column, category, part in data["segments"]
            },
            excerpt=data["excerpt"] and Excerpt(**unpack_arrays(data["excerpt"])),
            tails=data["tails"] and TailCounts.from_dict(data["tails"]),
            entities=more.get("entities") and Entities(**unpack_arrays(more["entities"])),
            lags=more.get("lags", {}),
        )


def _packed(whole: Profile) -> dict[str, Any]:
    return pack_arrays({_STORED_AS.get(name, name): array for name, array in vars(whole).items()})


def _unpacked(data: Mapping[str, Any]) -> Profile:
    arrays = unpack_arrays(data)
    return Profile(**{f.name: arrays[_STORED_AS.get(f.name, f.name)] for f in fields(Profile)})


def row_keys(rows: Rows) -> NDArray[np.uint64]:
    """A hash of each row's time and values. Sorting by it forgets the order of the file."""
    keys = scramble(rows.times.astype("datetime64[us]").view(np.uint64), 0)
    for column in (*rows.table.columns.values(), *rows.by_key.columns.values()):
        values = category_keys(column) if column.kind == "categorical" else column.values
        with np.errstate(invalid="ignore", over="ignore"):
            total = values.sum(axis=1, dtype=np.float64) if values.ndim == 2 else values
        keys = scramble(keys ^ np.where(np.isnan(total), np.nan, total + 0.0).view(np.uint64), 0)
    return keys
