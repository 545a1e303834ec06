"""Text cells: which are missing, and one spelling for each category."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from rks_monitor import limits
from rks_monitor.errors import InputError
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.arrow import TEXT, float_text

MISSING = frozenset(
    {"", "?", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "-nan", "-NaN", "NaT", "<NA>", "None"}
    | {"NULL", "null", "Null", "(null)", "\\N", "#NA", "#N/A", "#N/A N/A", "#NULL!", "#DIV/0!"}
    | {"#VALUE!", "#REF!", "#NAME?", "#NUM!"}
)
# Among words each of these may be a real category; among numbers or dates it cannot be.
NUMBER_MISSING = MISSING | {
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "na",
    "n.a.",
    "N.A.",
    "none",
    "NONE",
}
NUMBER_MISSING |= {"missing", "Missing", "MISSING", "nil"}
# These may have been meant as categories, so a reader leaves them for typing to judge.
DOUBTFUL_MISSING = frozenset({"NA", "None"})
SURE_MISSING = MISSING - DOUBTFUL_MISSING
REGION_MISSING = MISSING - {"NA"}

_SPACES = " \t\r\n\0\u00a0\u2007\u202f\u3000\ufeff\u200b"
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)\.([0-9]+)")
_BOOLEANS = {"True": "true", "TRUE": "true", "False": "false", "FALSE": "false"}
_REGIONS = {"EU", "EMEA", "APAC", "APJ", "LATAM", "ANZ", "MEA", "MENA", "ROW", "EUW", "OCE", "OC"}


def are_regions(categories: Iterable[str | None]) -> bool:
    """Whether these are codes of world regions, among which NA is North America."""
    return not _REGIONS.isdisjoint(categories)


def trim(text: str) -> str:
    return text.strip(_SPACES)


def cleaned(
    text: pa.Array, settings: ComparisonSettings, missing: frozenset[str] = MISSING
) -> pa.Array:
    """Text without stray spaces, and with null for every spelling of a missing value."""
    text = pc.utf8_trim(text, _SPACES)
    declared = [
        trim(value) if isinstance(value, str) else float_text(float(value))
        for value in settings.missing_values
    ]
    is_missing = pc.is_in(text, pa.array([*missing, *declared], text.type))
    return pc.if_else(is_missing, None, text) if is_missing.true_count else text


def quick_pattern(pattern: str, text: pa.Array) -> str:
    """For ASCII text, without the classes of all letters and digits, which compile slowly.

    The pattern must have those classes within brackets.
    """
    if "\\p" not in pattern or pc.string_is_ascii(text).false_count:
        return pattern
    return pattern.replace(r"\pL", "a-zA-Z").replace(r"\pN", "0-9")


def matches(text: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Which cells match a pattern from end to end."""
    whole = quick_pattern(f"^(?:{pattern})$", text)
    found = pc.match_substring_regex(text, whole).fill_null(False)
    return found.to_numpy(zero_copy_only=False)


def is_text(array: pa.Array) -> bool:
    return bool(array.type == TEXT or types.is_dictionary(array.type))


def present(array: pa.Array) -> NDArray[np.bool_]:
    return array.is_valid().to_numpy(zero_copy_only=False)


def check_length(text: pa.Array, name: str) -> None:
    if text.nbytes <= limits.MAX_CELL_LENGTH:
        return
    longest = pc.max(pc.utf8_length(text)).as_py() or 0
    if longest > limits.MAX_CELL_LENGTH:
        raise InputError(
            f"Column {name!r} has a cell of {longest:,} characters; the limit is "
            f"{limits.MAX_CELL_LENGTH:,}. Shorten it, or name the column in `exclude`."
        )


def categories(
    array: pa.Array, settings: ComparisonSettings, missing: frozenset[str] = MISSING
) -> tuple[NDArray[np.int32], list[str | None]]:
    """Each row's position in a list of labels, which may repeat. None or -1 is missing."""
    codes, texts = distinct_texts(array, settings, missing)
    return codes, labels_of(texts, settings)


def distinct_texts(
    array: pa.Array, settings: ComparisonSettings, missing: frozenset[str] = MISSING
) -> tuple[NDArray[np.int32], list[str | None]]:
    """The same with the cells as they are written, before one spelling is chosen for each."""
    if types.is_null(array.type):
        return np.full(len(array), -1, np.int32), []
    if types.is_float16(array.type):
        array = pa.array(array.to_numpy(zero_copy_only=False).astype(np.float32), from_pandas=True)
    elif types.is_large_list(array.type):
        array = pa.array([str(row) if row else None for row in array.to_pylist()], TEXT)
    encoded = array if types.is_dictionary(array.type) else array.dictionary_encode()
    codes = encoded.indices.fill_null(-1).to_numpy().astype(np.int32, copy=False)
    return codes, cleaned(_texts(encoded.dictionary), settings, missing).to_pylist()


def labels_of(texts: list[str | None], settings: ComparisonSettings) -> list[str | None]:
    labels = [text and _label(text) for text in texts]
    if declared := {float_text(value) for value in sentinels(settings)}:
        labels = [None if label in declared else label for label in labels]
    return labels


def sentinels(settings: ComparisonSettings) -> list[float]:
    """The numbers among `missing_values`, which a command line gives as text."""
    found = []
    for value in settings.missing_values:
        try:
            found.append(float(value))
        except (ValueError, OverflowError):
            continue
    return found


def _texts(values: pa.Array) -> pa.Array:
    kind = values.type
    if types.is_floating(kind):
        return pa.array([float_text(value) for value in values.to_pylist()], TEXT)
    if types.is_timestamp(kind):
        text = values.cast(pa.timestamp(kind.unit)).cast(TEXT)
        return pc.replace_substring_regex(text, r"( 00:00:00)?\.0+$| 00:00:00$", "")
    if types.is_time(kind):
        return pc.replace_substring_regex(values.cast(TEXT), r"\.0+$", "")
    if types.is_duration(kind):
        return pa.array([f"{seconds:.15g}" for seconds in in_seconds(values)], TEXT)
    return values.cast(TEXT)


def in_seconds(durations: pa.Array) -> NDArray[np.float64]:
    ticks = durations.cast(pa.int64()).to_numpy(zero_copy_only=False)
    return ticks / {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[durations.type.unit]


def _label(text: str) -> str:
    if not text.isascii():
        return unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    if "." in text and (number := _DECIMAL.fullmatch(text)):
        is_integer = not number[2].strip("0") and number[1] != "0"
        return text.partition(".")[0] if is_integer else float_text(float(text))
    return _BOOLEANS.get(text, text)
