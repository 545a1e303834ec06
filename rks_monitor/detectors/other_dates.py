"""A second column of dates that no longer keeps its distance from the rows' own time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rks_monitor.batches.calendar import DAY
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.errors import quoted
from rks_monitor.faults import held_columns
from rks_monitor.formatting import number
from rks_monitor.timeseries.calibration import ENOUGH_PERIODS

_BEYOND = 3  # times the width of its past range, and a period
_DRIFTING = 0.7  # the correlation with time of a distance that grows by nature


def detect(case: Case) -> Iterator[Anomaly]:
    history, calendar = case.past.history, case.whole.calendar
    for name, now in case.period.lags.items() if case.period else ():
        renewed = max(
            (t for s, ts in history.renewals.items() if s.column == name for t in ts), default=None
        )
        past = [
            one.period
            for one in history.past
            if one.in_reference and name in one.period.lags and name not in held_columns(one.faults)
            if renewed is None or one.period.start >= renewed
        ]
        lags = np.array([period.lags[name] for period in past])
        if len(past) < ENOUGH_PERIODS or _drifts(lags, np.array([p.start for p in past])):
            continue
        low, high = np.quantile(lags, [0.03, 0.97], method="nearest")
        margin = _BEYOND * (high - low + max(calendar.seconds, DAY))
        if not low - margin <= now <= high + margin:
            usual = " to ".join(dict.fromkeys(map(_days, (low, high))))
            summary = (
                f"its dates lie {_days(now)} days after the rows' time, where {usual} is usual"
            )
            yield Anomaly(
                column=name,
                topic="values",
                change="moved",
                summary=summary,
                sentence=f"The dates in {quoted([name])} are unusual: {summary}",
            )


def _drifts(lags: np.ndarray, starts: np.ndarray) -> bool:
    elapsed = (starts - starts[0]).astype(float)
    return bool(np.ptp(lags) and abs(np.corrcoef(lags, elapsed)[0, 1]) > _DRIFTING)


def _days(seconds: float) -> str:
    return number(round(seconds / DAY, 1))
