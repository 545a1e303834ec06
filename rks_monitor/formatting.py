"""Numbers, percentages and summaries, as they are written for a reader."""

from __future__ import annotations

import math
from datetime import UTC, datetime, timedelta

_LONGEST_SUMMARY = 300  # characters, in the store's index and in a notice


def percent(share: float) -> str:
    """Never rounded to 0% or 100%, which would be another claim.

    >>> [percent(share) for share in (0, 0.00004, 0.0213, 0.5, 0.9996, 1)]
    ['0%', '0.004%', '2.1%', '50%', 'over 99.9%', '100%']
    """
    if share in (0, 1):
        return f"{share:.0%}"
    if share < 0.001:
        return f"{100 * share:.1g}%" if share >= 1e-6 else "under 0.0001%"
    if share > 0.999:
        return "over 99.9%"
    return f"{share:.0%}" if 0.1 <= share <= 0.99 else f"{share:.1%}"


def percent_beside(share: float, other: float) -> str:
    """With enough digits to tell it from the other share."""
    if share == 0:
        return percent(share)
    smallest = min(share, abs(share - other) or share)
    return f"{share:.{min(max(-1 - math.floor(math.log10(smallest)), 1), 7)}%}"


def number(value: float, step: float = 0) -> str:
    """Three significant digits, or as many as it takes to show a difference of `step`."""
    size = abs(value)
    if size == 0 or not math.isfinite(size):
        return f"{size and value:g}"
    finest = min(size / 100, step / 10) if step > 0 else size / 100
    digits = min(max(_magnitude(size) - _magnitude(finest) + 1, 3), 15)
    if not 1e-4 <= size < 1e15:
        return f"{value:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - _magnitude(size), 0)}f}"
    text = text.rstrip("0").rstrip(".") if "." in text else text
    return text.replace(",", "") if size < 10_000 else text


def tick(value: float, step: float | None = None) -> str:
    """On an axis: four significant figures, or as many as tell apart values `step` apart.

    >>> [tick(x) for x in (0, 0.123456, 123456.7, 2.5e-9)], tick(1000.002, step=0.001)
    (['0', '0.1235', '123,500', '2.5e-09'], '1,000.002')
    """
    digits = 4
    if step and value:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(step) + 1e-9) + 1
    rounded = float(f"{value:.{min(max(digits, 1), 15)}g}")
    return f"{rounded:,.15g}" if abs(rounded) < 1e10 else f"{value:.{min(max(digits, 1), 15)}g}"


def moment(seconds: float, step: float = 0) -> str:
    try:
        time = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)
    except OverflowError:
        return number(seconds)
    return time.strftime("%Y-%m-%d" if step > 864_000 else "%Y-%m-%d %H:%M:%S")


def shortened(summary: str) -> str:
    return summary if len(summary) <= _LONGEST_SUMMARY else f"{summary[: _LONGEST_SUMMARY - 3]}..."


def _magnitude(size: float) -> int:
    return math.floor(math.log10(max(size, 5e-324)))
