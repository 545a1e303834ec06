"""Columns that look like personal data, by their values or by their names and values together."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa

from rks_monitor.errors import InputError
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import cells, names, nested, tokens
from rks_monitor.tables.arrow import plain
from rks_monitor.tables.columns import as_arrow
from rks_monitor.tables.private import Paths

_SURVEYED, _TRIED = 200, 50  # rows, and their distinct values
_MOST = 0.6  # of a column's distinct values; real ones have typos and placeholders
_FEWEST_DISTINCT = 10  # a column with fewer, each in many rows, holds kinds and not people
_SHORTEST_CARD = 10**12

_WORD = r"[^\W\d_]+(?:['\u2019.-][^\W\d_]*)*"
_CAPITALISED = rf"(?![a-z]){_WORD}"
_FULL_NAME = rf"{_CAPITALISED},?(?: {_WORD}){{0,3}} {_CAPITALISED}"
_STREET = "st|street|ave|avenue|rd|road|blvd|boulevard|lane|ln|drive|dr|way|court|ct|place"
_NUMBER = "(?: ?(?:number|num|no|nr|nbr))?"
_PERSON = (
    "user|customer|client|guest|patient|employee|member|person|contact|passenger|student|"
    "holder|cardholder|owner|recipient|buyer|driver|applicant|cust|payer|payee|beneficiary"
)
_WHICH = "home|work|office|billing|shipping|delivery|primary|secondary|cell|mobile|[0-9]"
_PART = "first|last|full|given|family|middle|maiden"
_CARD = r"[2-6](?:[ -]?[0-9]){12,18}"  # with the first digits of the large networks

# What a column holds, and values that show it under any name.
_BY_VALUES = {
    "email addresses": r"(?s).*?[^\s@]@[\w-]+(?:\.[\w-]+)*\.[^\W\d]{2,}(?![\w@]).*",
    "card numbers": _CARD,
    "account numbers": r"[A-Z]{2}\d\d ?[A-Z0-9]{4}(?: ?\d){7}[A-Z0-9 ]{0,26}",
    "identity numbers": r"\d{3}-\d\d-\d{4}",
    "phone numbers": r"\+\d(?:[ ()-]{0,2}\d){9,14}|(?:\(\d{3}\) ?|\d{3}[-.])\d{3}[-.]\d{4}",
    "street addresses": rf"(?is)\d+\w? (?:\S+ ){{1,4}}(?:{_STREET})\b.*",
}
# What it holds, the end of its name, and values that bear the name out.
_BY_NAME = [
    (
        "phone numbers",
        f"(?:(?:tele|cell)?phone|telefono?|tel|mobile|fax|msisdn){_NUMBER}",
        r"[+(]{0,2}\d(?:[ ()./-]{0,2}\d){6,19}(?: ?(?:x|ext\.?) ?\d+)?",
    ),
    ("card numbers", f"(?:(?:credit)?card|cc|pan){_NUMBER}", r"[\d*xX -]{12,23}"),
    ("account numbers", f"(?:account|acct?|iban){_NUMBER}", r"(?i)[A-Z -]*(?:\d[A-Z -]*){6,}"),
    (
        "identity numbers",
        f"(?:ssn|passport|national id|tax id|social security){_NUMBER}",
        r"\D*(?:\d\D*){6,}",
    ),
    ("IP addresses", "ip(?: ?addr(?:ess)?)?", r"(?:\d{1,3}\.){3}\d{1,3}|[0-9a-f]*:[0-9a-f:]+"),
    ("street addresses", "(?:address|addr|street)(?: ?line)?", r"(?s)(?=.*[^\W\d_]).* .*"),
    (
        "names",
        f"(?:{_PART}|sur|fore|f|l|billing|{_PERSON}) ?(?:name|nm)|name (?:{_PART}|on card)",
        rf"{_WORD}.*",
    ),
    ("names", f"^name|{_PERSON}", _FULL_NAME),
]


def likely_personal(frame: pd.DataFrame, settings: ComparisonSettings) -> dict[str, str]:
    """What each such column or field seems to hold, unless it is private already."""
    private, found = Paths(settings.private), {}
    for name, array in _candidates(frame.iloc[:: len(frame) // _SURVEYED + 1], settings):
        is_open = not private.cover(name) and not tokens.mark_of(array)
        if is_open and (kind := _kind(name, array, settings)):
            found[name] = kind
    return found


def _candidates(
    frame: pd.DataFrame, settings: ComparisonSettings
) -> Iterator[tuple[str, pa.Array]]:
    for name, dtype in zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True):
        if dtype.kind in "bmM" or (dtype.kind == "f" and not _suggested(name)):
            continue
        is_plain = dtype.kind in "iu" and not _suggested(name)
        if is_plain and not (frame[name] > _SHORTEST_CARD).any():
            continue
        with suppress(InputError):  # a column that cannot be read may be excluded
            for part, raw in nested.split(name, plain(frame[name]), settings)[0].items():
                if not pa.types.is_large_list((array := as_arrow(raw)).type):
                    yield part, array


def _kind(name: str, array: pa.Array, settings: ComparisonSettings) -> str | None:
    codes, labels = cells.categories(array, settings)
    distinct = [label[:200] for at in np.unique(codes[codes >= 0]) if (label := labels[at])]
    are_many = len(distinct) >= min(_FEWEST_DISTINCT, np.count_nonzero(codes >= 0) / 2)
    some = distinct[:_TRIED]
    for kind, pattern in (*_BY_VALUES.items(), *(_suggested(name) if are_many else ())):
        fitting = list(filter(re.compile(pattern).fullmatch, some))
        if pattern == _CARD:
            fitting = list(filter(_has_check_digit, fitting)) if are_many else []
        elif pattern == _FULL_NAME:  # things end in a word for what they are, as hotels do
            endings = Counter(text.split()[-1] for text in fitting)
            fitting = [text for text in fitting if endings[text.split()[-1]] <= len(some) / 3]
        most = _MOST / 3 if kind == "email addresses" else _MOST  # nothing else looks like one
        if fitting and len(fitting) >= most * len(some):
            return kind
    return None


@lru_cache(maxsize=8192)
def _suggested(name: str) -> list[tuple[str, str]]:
    """
    >>> [len(_suggested(name)) for name in ("homePhone2", "phone_type", "iphone")]
    [1, 0, 0]
    """
    words = " ".join(names.words(name))
    return [
        (kind, values)
        for kind, end, values in _BY_NAME
        if re.search(rf"\b(?:{end})(?: ?(?:{_WHICH}))*$", words)
    ]


def _has_check_digit(number: str) -> bool:
    """Luhn's, which one in ten other numbers has by chance."""
    digits = [int(digit) for digit in reversed(number) if digit.isdigit()]
    return (sum(digits[::2]) + sum(sum(divmod(2 * digit, 10)) for digit in digits[1::2])) % 10 == 0
