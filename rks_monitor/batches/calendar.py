"""Where periods begin and which season a time is in, by the clocks of one time zone."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rks_monitor.errors import InputError
from rks_monitor.settings import MonitorSettings, split_period
from rks_monitor.stats import Floats, Indices

Times = NDArray[np.datetime64]  # in UTC, to the microsecond

SECOND = np.timedelta64(1, "s")
HOUR, DAY, WEEK = 3_600, 86_400, 604_800
_A_MONDAY = np.datetime64("1970-01-05", "us")


@dataclass(frozen=True)
class Calendar:
    """Times go in and come out in UTC. Weeks begin on Monday.

    `offset` is how many seconds after the calendar's boundary a pipeline cuts its batches.
    """

    period: str | None = None
    zone: str | None = None
    season: str | None = None
    offset: int = 0

    @classmethod
    def of(cls, settings: MonitorSettings, offset: int = 0) -> Calendar:
        zone = None if settings.timezone == "UTC" else settings.timezone
        return cls(settings.period, zone, settings.season, offset)

    @property
    def seconds(self) -> int:
        """A period's usual length; a day, where there are no periods."""
        return DAY if self.period is None else split_period(self.period)[2]

    @property
    def length(self) -> np.timedelta64:
        return self.seconds * SECOND

    def starts(self, times: Times) -> Times:
        """Where the period of each row's time begins."""
        return self.floor(times - self.offset * SECOND)

    def floor(self, times: Times) -> Times:
        """The calendar's last boundary at or before each time."""
        count, unit, seconds = split_period(self.period or "1D")
        clock = self.clock(times)
        if unit == "M":
            return self.instants(clock.astype(f"datetime64[{count}M]").astype("datetime64[us]"))
        elapsed = (clock - _A_MONDAY) % self.length
        # The hour that the clocks repeat in autumn is two periods.
        return times - elapsed if seconds <= HOUR else self.instants(clock - elapsed)

    def start_at(self, at: datetime) -> np.datetime64:
        """The period that a batch's time stands for. A bare date is that day in every zone."""
        return self.floor(self.dated(as_times(at)))[0]

    def following(self, start: np.datetime64) -> np.datetime64:
        return self.floor(np.array([start + self.length * 3 // 2]))[0]

    def dated(self, times: Times) -> Times:
        """Times that are all midnight in UTC are dates, and move to the local midnight."""
        known = times[~np.isnat(times)]
        are_dates = self.seconds >= DAY and (known == known.astype("datetime64[D]")).all()
        return self.instants(times) if are_dates else times

    def steps(self, starts: Times) -> Floats:
        """How many periods after the first of them each one begins."""
        return np.rint((starts - starts[0]) / self.length)

    def seasons(self, times: Times) -> Indices:
        """Each time's weekday, hour or month; -1 for a missing time, and 0 with no season."""
        if self.season is None:
            return np.zeros(len(times), dtype=np.intp)
        part = "day_of_week" if self.season == "weekday" else self.season
        labels = getattr(pd.DatetimeIndex(self.clock(times)), part)
        return np.nan_to_num(labels, nan=-1).astype(np.intp)

    def slots(self, starts: Times, cycle: int) -> Indices:
        """Which period of its day or week each one is, for a `cycle` of that many seconds."""
        return ((self.clock(starts) - _A_MONDAY) % (cycle * SECOND) // self.length).astype(np.intp)

    def cycles(self) -> list[int]:
        """The rhythms, in seconds, that periods of this length can show."""
        return [c for c in (DAY, WEEK) if c > self.seconds and c % self.seconds == 0]

    def clock(self, times: Times) -> Times:
        """What the local clocks show."""
        if self.zone is None:
            return times
        local = pd.DatetimeIndex(times, tz=UTC).tz_convert(self.zone)
        return local.tz_localize(None).to_numpy("datetime64[us]")

    def instants(self, clock: Times) -> Times:
        """When the local clocks first show these times, or jump past them."""
        if self.zone is None:
            return clock
        first = np.ones(len(clock), dtype=bool)
        local = pd.DatetimeIndex(clock).tz_localize(self.zone, first, "shift_forward")
        return local.tz_convert(None).to_numpy("datetime64[us]")

    def label(self, start: np.datetime64) -> str:
        """A period's name in local time, such as 2024-06-01 or 2024-06-01T18:00."""
        unit = split_period(self.period or "1D")[1]
        shown = {"M": "M", "W": "D", "D": "D", "s": "s"}.get(unit, "m")
        text = str(self.clock(np.array([start]))[0].astype(f"datetime64[{shown}]"))
        if self.zone is None or self.seconds >= DAY:
            return text
        return text + pd.Timestamp(start, tz=UTC).tz_convert(self.zone).strftime("%z")


def parse_time(value: Any, name: str) -> datetime:
    """A caller's time in UTC. One with no zone is taken as UTC."""
    try:
        moment = pd.NaT if isinstance(value, int | float | np.number) else pd.Timestamp(value)
        if moment is not pd.NaT:
            moment = moment.tz_localize(UTC) if moment.tz is None else moment.tz_convert(UTC)
            return moment.to_pydatetime(warn=False)
    except (ValueError, TypeError, OverflowError):
        pass
    raise InputError(f"`{name}` cannot be {value!r:.80}. Give a time, such as 2024-01-31T18:00.")


def as_datetime(time: np.datetime64) -> datetime:
    return pd.Timestamp(time).tz_localize(UTC).to_pydatetime()


def as_times(*moments: datetime) -> Times:
    return np.array([moment.replace(tzinfo=None) for moment in moments], dtype="datetime64[us]")
