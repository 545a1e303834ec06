"""Users' text, counts and times, as they are written for a reader."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from rks_monitor.errors import quoted

# Control characters drive a terminal, line separators forge a line of a log, the bidirectional
# overrides reorder what follows them, and a lone surrogate cannot be encoded.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_OF_THE_TABLE = {"rows": "the rows", "duplicates": "the rows", "joint": "several columns together"}
_TIME_UNITS = {"day": 86_400, "hour": 3_600, "minute": 60, "second": 1}


def printable(value: object, most: int | None = None) -> str:
    r"""Spell out the characters that would act rather than show, and keep `most` at most.

    >>> print(printable("größe\x1b[2J\n"))
    größe\x1b[2J\n
    """
    text = str(value)
    if most is not None and len(text) > most:
        # Long names often differ only at the end.
        tail = most // 4
        text = f"{text[: most - tail - 1]}…{text[len(text) - tail :]}"
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def p_value(value: float | None) -> str:
    """Two significant figures.

    >>> [p_value(p) for p in (None, 1.0, 0.4321, 0.00826, 3e-12)]
    ['n/a', '1', '0.43', '0.0083', '3e-12']
    """
    return "n/a" if value is None else f"{value:.2g}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(names: Sequence[str], most: int = 5, longest: int = 60) -> str:
    shown = ", ".join(printable(name, longest) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def side_effects(names: Sequence[str]) -> str:
    return f"Relationships changed too, perhaps as a side effect: {listed(names)}"


def subject(incident: Mapping[str, Any]) -> str:
    """What an incident is about: its column, or else some aspect of the whole table."""
    if incident["column"] is not None:
        return incident["column"]
    aspects = {"rows": "(row count)", "duplicates": "(duplicates)", "joint": "(several columns)"}
    aspects["trend"] = aspects["duplicates"]
    return aspects.get(incident["change"], "(whole table)")


def in_a_reason(column: str | None, change: str) -> str:
    """What a reason calls an ongoing incident."""
    if column is not None:
        return quoted([column])
    return _OF_THE_TABLE.get(change, "the table")


def duration(seconds: float) -> str:
    """In the largest unit of which there are two.

    >>> [duration(seconds) for seconds in (1, 5_400, 100_000, 1_000_000)]
    ['1 second', '90 minutes', '28 hours', '12 days']
    """
    unit = next((name for name, length in _TIME_UNITS.items() if seconds >= 2 * length), "second")
    return counted(round(seconds / _TIME_UNITS[unit]), unit)


def moment(iso: str) -> str:
    """A UTC time to the minute.

    >>> moment("2013-06-01T14:30:59.5+00:00")
    '2013-06-01 14:30 UTC'
    """
    return f"{iso[:10]} {iso[11:16]} UTC"
