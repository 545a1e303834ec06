"""An earlier period's rows again, under a new date."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.profile import tallied_columns
from rks_monitor.stats import Mask

_FEWEST_ROWS = 5
_USUAL = 0.04  # the share of periods that repeat, in a table that often stands still
_STEP = 2  # fewer rows and more rows are other incidents


def detect(case: Case) -> Iterator[Anomaly]:
    new, layout = case.period, case.past.baseline.layout
    if new is None or new.n_rows < _FEWEST_ROWS:
        return
    past = [one.period for one in case.past.history.past if one.period.start < new.start]
    # A column that holds one value, such as the weekday, may have been set with the date.
    varying = ~(new.whole.ties == 1)

    def contents(period: Period) -> bytes:
        return _contents(period, varying, varying[layout.numeric])

    own = contents(new)
    same = [one for one in past if one.n_rows == new.n_rows and contents(one) == own]
    if not same or not (new.whole.ties < 1).any():
        return
    n_repeats = sum(a == b for a, b in pairwise(map(contents, past)))
    if len(same) == 1 and n_repeats < max(_USUAL * len(past), 2):
        summary = f"the rows are those of {case.whole.calendar.label(same[-1].start)} again"
        yield Anomaly(
            column=None,
            topic="rows",
            step=_STEP,
            change="stale",
            summary=summary,
            sentence=f"Only the date is new: {summary}.",
            outright=True,
        )


def _contents(period: Period, columns: Mask, features: Mask) -> bytes:
    """A hash of what the order of rows and their times do not alter."""
    whole = period.whole
    counted = columns[tallied_columns(whole.keys)]
    parts: list[np.ndarray] = [
        whole.sketch[features],
        whole.missing[columns, 0],
        whole.keys[counted],
        whole.counts[counted],
    ]
    if period.entities is not None:
        parts += [period.entities.keys, period.entities.values[columns]]
    return hashlib.sha256(b"".join(np.nan_to_num(part).tobytes() for part in parts)).digest()
