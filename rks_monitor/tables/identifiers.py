"""Telling columns that differ in every batch by nature from real features.

A feature that is wrongly left out goes unwatched, so each rule asks for evidence that a
measurement would not give: being sorted or all distinct is never enough alone.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rks_monitor.tables import cells, names, times
from rks_monitor.tables.arrow import EXACT_IN_A_FLOAT

ID = "an id"
COUNTER = "a running counter"
TIMESTAMP = "a timestamp"
TIME_OF_DAY = "a time of day"

_ID_WORDS = {"id", "uid", "uuid", "guid", "idx", "rowid", "pk", "key", "index", "row"}
_CODE_WORDS = {"id", "ids", "uid", "uuid", "key", "code", "codes", "number", "no", "nr", "sku"}
_CODE_ENDINGS = ("code", "zcta", "fips", "geoid")
_COUNTER_WORDS = {"counter", "cumulative", "cumsum", "running", "seq", "sequence", "serial"}
_TIME_WORDS = {"date", "datetime", "timestamp", "time", "ts", "dt", "epoch", "at", "datum"}
_TIME_WORDS |= {"created", "updated", "modified", "fecha"}
UUID = r"(?i:\{?[0-9a-f]{8}-?(?:[0-9a-f]{4}-?){3}[0-9a-f]{12}\}?)"
_FEWEST_ROWS = 10  # in fewer, any column may be sorted or all distinct by chance


@lru_cache(maxsize=8192)
def _hints(name: str) -> frozenset[str]:
    words = names.words(name)
    hints = {
        "id": words[-1:] and words[-1] in _ID_WORDS - {"index", "row", "key"},
        "index": words[:1] == ["id"] or (_ID_WORDS | {"number", "no", "num"}).issuperset(words),
        "saved index": words == ["unnamed", "0"],
        "counter": _COUNTER_WORDS.intersection(words),
        "time": _TIME_WORDS.intersection(words),
        "date": _TIME_WORDS.intersection(words) - {"time"} or words == ["time"],
        "day": words[-1:] and words[-1].endswith(("day", "date")) and "per" not in words,
    }
    return frozenset(hint for hint, holds in hints.items() if holds and words)


def is_named_as_such(name: str) -> bool:
    """Whether the name alone suggests an id, a counter or a time."""
    return bool(_hints(name))


def is_named_as_code(name: str) -> bool:
    """Whether the name says that its numbers stand for things, as in `store_id` or `CaseNumber`."""
    words = names.words(name)
    return bool(words) and (words[-1] in _CODE_WORDS or words[-1].endswith(_CODE_ENDINGS))


def is_saved_index(name: str) -> bool:
    """Whether this is pandas' name for row numbers that were saved with a table."""
    return "saved index" in _hints(name)


def are_long_codes(values: NDArray[np.float64]) -> bool:
    """Whether integers are too long for a float, and repeat or have one length as codes do.

    Amounts of that size are distinct, and spread over several powers of ten.
    """
    sizes = np.abs(values[np.isfinite(values)])
    if len(sizes) == 0 or sizes.max() < EXACT_IN_A_FLOAT:
        return False
    median = np.quantile(sizes, 0.5, method="higher")
    repeat = len(np.unique(sizes)) <= len(sizes) / 2
    return bool(median >= EXACT_IN_A_FLOAT and (repeat or median > sizes.max() / 10))


def among_numbers(name: str, values: NDArray[np.float64]) -> str | None:
    """Why a column of numbers should be left out, if it should."""
    hints = _hints(name)
    if not hints and len(values) and float(values[0]) % 1 > 0:
        return None  # the usual case, settled at a glance
    values = values[~np.isnan(values)]
    if len(values) == 0 or not np.abs(values).max() < 1e19:
        return None
    are_integers = bool((values == np.rint(values)).all())
    steps = np.diff(values)
    ordered = len(values) >= _FEWEST_ROWS and bool((steps >= 0).all() or (steps <= 0).all())
    if _are_times(values, hints, are_integers, ordered):
        return TIMESTAMP
    if not are_integers or len(values) < 2:
        return None
    if "saved index" in hints:
        return ID
    if hints & {"id", "index"} and len(np.unique(values)) >= 0.9 * len(values):
        return ID
    if ordered and steps.any() and ("counter" in hints or _climbs_steadily(values, steps)):
        return COUNTER
    return ID if _never_repeats(values) else None


def among_times(distinct: pa.Array) -> str | None:
    """The same for text that spells dates or times."""
    head = distinct[:200]
    if cells.matches(head, r".*\d.*").mean() < 0.9:
        return None
    for pattern, reason in ((times.TIMESTAMP, TIMESTAMP), (times.TIME_OF_DAY, TIME_OF_DAY)):
        if cells.matches(head, pattern).mean() >= 0.9:
            return reason
    return None


def among_words(name: str, distinct: pa.Array, n_present: int) -> str | None:
    """The same for other text."""
    hints, share = _hints(name), len(distinct) / n_present
    if share > 0.5 and n_present > 1 and cells.matches(distinct[:200], UUID).all():
        return ID
    if share >= 0.9 and n_present > 1 and hints & {"id", "index", "saved index"}:
        return ID
    return ID if share >= 0.99 and n_present >= 3 * _FEWEST_ROWS else None


def _are_times(
    values: NDArray[np.float64], hints: frozenset[str], are_integers: bool, ordered: bool
) -> bool:
    low, high = values.min(), values.max()
    if times.SERIAL_DAYS[0] <= low and high <= times.SERIAL_DAYS[1]:
        # A duration or a day's total of this size would spread over more than a few years.
        named = bool(hints & {"date", "day"}) or ("time" in hints and (ordered or not are_integers))
        return named and low > 32_874 and high - low < 4000
    if low < 19_000_101:
        return False
    named = bool(hints & {"time", "day"})
    distinct = np.unique(values)
    if (named or len(distinct) >= 5) and times.compact_dates(distinct[:1000]) is not None:
        return True
    scale = times.epoch_scale(low, high)
    if scale is None or low < max(6e8 * scale, high / 2):
        return False
    return named or (ordered and are_integers and low > 1.2e9 * scale and low < high < 1.2 * low)


def _climbs_steadily(values: NDArray[np.float64], steps: NDArray[np.float64]) -> bool:
    """A counter, even a sampled one, never repeats and keeps close to a straight line."""
    if not steps.all():
        return False
    if np.median(np.abs(steps)) == 1 or (steps == steps[0]).all():
        return True
    if len(values) < 10 * _FEWEST_ROWS:
        return False
    progress = (values - values[0]) / (values[-1] - values[0])
    # The Kolmogorov-Smirnov bound that 999 in 1,000 random samples of a counter stay within.
    return bool(np.abs(progress - np.linspace(0, 1, len(values))).max() < 1.95 / len(values) ** 0.5)


def _never_repeats(values: NDArray[np.float64]) -> bool:
    """Whether n numbers in so short a range are distinct by design, as shuffled row numbers are.

    Independent draws from r values give at least n (n - 1) / 2r equal pairs on average.
    """
    n, span = len(values), np.ptp(values) + 1
    return bool(n <= span and n * (n - 1) / (2 * span) >= 12 and len(np.unique(values)) == n)
