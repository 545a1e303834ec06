"""The setting `rules`, checked and brought to plain values. No message quotes a listed value."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any

from rks_monitor import limits

Rule = Mapping[str, Any]
CLAUSES = ("required", "unique", "min", "max", "values", "pattern")
_EXAMPLE = "{price: {min: 0}, order_id: {required: true, unique: true}}"


def parse_rules(rules: Any) -> dict[str, dict[str, Any]] | None:
    """Raises `ValueError`, with a sentence on each rule that is wrong."""
    if not isinstance(rules, Mapping | None):
        raise ValueError(f"Setting 'rules' should give each column its rule, as in {_EXAMPLE}")
    parsed, problems = {}, []
    for column, rule in (rules or {}).items():
        try:
            parsed[str(column)] = _rule(rule)
        except ValueError as error:
            problems.append(f"The rule for column {str(column)!r:.80} is wrong: {error}")
    if problems:
        raise ValueError(". ".join(problems[:5]))
    return parsed or None


def bound(value: float | str) -> float:
    """A `min` or a `max` as a number. A time is in seconds since 1970, by default of UTC."""
    if not isinstance(value, str):
        return value
    time = datetime.fromisoformat(value)
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def _rule(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise ValueError("write it as a mapping, such as {min: 0}")
    rule = {}
    for name, value in given.items():
        if name not in _READERS:
            close = difflib.get_close_matches(str(name), _READERS, n=1, cutoff=0.5)
            advice = f"write {close[0]!r}, or another of" if close else "choose from"
            raise ValueError(f"there is no {name!r:.40}; {advice} {', '.join(_READERS)}")
        try:
            if value is not None:
                rule[name] = _READERS[name](_plain(value))
        except ValueError as error:
            raise ValueError(f"{name!r} should be {error}") from None
    if "min" in rule and "max" in rule:
        if isinstance(rule["min"], str) != isinstance(rule["max"], str):
            raise ValueError("one of 'min' and 'max' is a time, and the other a number")
        if bound(rule["min"]) > bound(rule["max"]):
            raise ValueError("'min' is above 'max', so no row can keep it. Swap them")
    if not rule.keys() & set(CLAUSES):
        raise ValueError(f"it asks for nothing. Give one of {', '.join(CLAUSES)}")
    return {name: value for name, value in rule.items() if value is not False}


def _plain(value: Any) -> Any:
    if isinstance(value, date):
        return value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else value


def _truth(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


def _limit(value: Any) -> float | str:
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
        with suppress(ValueError):
            if isinstance(value, str) and math.isfinite(bound(value)):
                return value
    if not _is_number(value):
        raise ValueError("a finite number, or a time such as 2024-01-31")
    return value


def _values(given: Any) -> list[Any]:
    is_list = isinstance(given, list | tuple | set | frozenset | range)
    if not is_list or not 0 < len(given) <= limits.MAX_RULE_VALUES:
        raise ValueError(f"a list of 1 to {limits.MAX_RULE_VALUES:,} values")
    values = list(
        map(_plain, sorted(given, key=str) if isinstance(given, set | frozenset) else given)
    )
    if not all(isinstance(value, str | bool) or _is_number(value) for value in values):
        raise ValueError("text and numbers. Missing values pass, unless 'required' is true")
    return values


def _pattern(pattern: Any) -> str:
    import pyarrow as pa
    import pyarrow.compute as pc

    if not isinstance(pattern, str) or not 0 < len(pattern) <= limits.MAX_PATTERN_LENGTH:
        raise ValueError(f"text of 1 to {limits.MAX_PATTERN_LENGTH:,} characters")
    try:
        for form in (pattern, f"^(?:{pattern})$"):
            pc.match_substring_regex(pa.array([""]), form)
    except (pa.ArrowInvalid, UnicodeError) as error:
        reason = str(error).removeprefix("Invalid regular expression: ").partition(":")[0]
        raise ValueError(
            f"a regular expression in RE2's syntax, which has no look-around and no "
            f"back-references ({reason})"
        ) from None
    return pattern


def _share(value: Any) -> float:
    if not _is_number(value) or not 0 <= value < 1:
        raise ValueError("a share of the rows, at least 0 and below 1, such as 0.01")
    return value


_READERS: dict[str, Callable[[Any], Any]] = {
    "required": _truth,
    "unique": _truth,
    "min": _limit,
    "max": _limit,
    "values": _values,
    "pattern": _pattern,
    "tolerance": _share,
}
