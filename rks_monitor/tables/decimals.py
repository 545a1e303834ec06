"""Categories that look like decimals: 3.10 is a version beside 3.9, and 3.1 beside 3.25."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from rks_monitor.tables.arrow import float_text

MOST = 200  # different ones. More are quantities.

_DECIMAL = re.compile(r"-?(?:0|[1-9][0-9]*)\.([0-9]+)")
_VERSION = re.compile(r"(?:0|[1-9][0-9]{0,3})(?:\.[0-9]{1,3})?")
_NAMED = re.compile(r"(?i)version|release|(^|[\W_])(ver|icd|section|clause|chapter)($|[\W_\d])")
# The readers write 1.234 so, to show that its point is not one between thousands.
_PADDED = re.compile(r"-?[0-9]+\.[0-9]{3}0")


def spelling(text: str | None) -> str | None:
    """A cell as it is written, if it is a decimal that is no integer."""
    found = _DECIMAL.fullmatch(text or "")
    if found is None or not found[1].strip("0"):
        return None
    return found[0][:-1] if _PADDED.fullmatch(found[0]) else found[0]


def spellings(texts: Iterable[str | None]) -> tuple[str, ...]:
    return tuple(sorted(set(filter(None, map(spelling, texts)))))


def zeros_count(spelt: Collection[str]) -> bool:
    """Whether a last zero is meant. A writer that pads numbers gives them all as many places."""
    fewest = min(map(_places, spelt), default=0)
    return any(text.endswith("0") and _places(text) > fewest for text in spelt)


def may_be_versions(name: str, distinct: Collection[str]) -> bool:
    """Whether floats would lose something that tells these cells apart."""
    if len(distinct) > MOST or not all(map(_VERSION.fullmatch, distinct)):
        return False
    spelt = spellings(distinct)
    return zeros_count(spelt) or (_is_named(name) and any(text.endswith("0") for text in spelt))


def are_versions(name: str, distinct: Collection[str]) -> bool:
    """Whether, beyond that, the name says so, or both 3.1 and 3.10 occur."""
    if not may_be_versions(name, distinct):
        return False
    spelt = spellings(distinct)
    return _is_named(name) or len(set(map(float, spelt))) < len(spelt)


def respelt(
    labels: list[str | None], texts: list[str | None] | None, known: tuple[str, ...]
) -> list[str | None]:
    """Labels by value, as the reference's `known` decimals spell them, or as their own `texts` do.

    There are no `texts` for floats, which have lost their spelling.
    """
    by_value = {float_text(float(text)): text for text in sorted(known, key=len, reverse=True)}
    written = [spelling(text) for text in texts] if texts else [None] * len(labels)
    is_strict = zeros_count(known) or zeros_count(set(filter(None, written)))
    own = set(known)
    return [
        label and (text if text and (is_strict or text in own) else by_value.get(label, label))
        for label, text in zip(labels, written, strict=True)
    ]


def _places(text: str) -> int:
    return len(text.partition(".")[2])


def _is_named(name: str) -> bool:
    return bool(_NAMED.search(name)) and "conversion" not in name.lower()
