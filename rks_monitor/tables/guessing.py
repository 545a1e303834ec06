"""Guessing from a reference's column which kind it is, and how it is written."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from rks_monitor.errors import InputError, quoted
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import (
    booleans,
    cells,
    decimals,
    durations,
    identifiers,
    names,
    numbers,
    precision,
    times,
    units,
    vectors,
)
from rks_monitor.tables.arrow import TEXT
from rks_monitor.tables.columns import Raw, as_arrow, as_floats, holds_numbers
from rks_monitor.tables.kinds import ANY_VALUE, read_column
from rks_monitor.tables.schema import ColumnSpec, Form

Declared = Literal["categorical", "numeric"] | None

_POSTAL = re.compile(r"(?i)(^|[\W_])(zip|plz|fips|(zip|post|postal)[\W_]?code)\d?$")
_MOST_STRAY_WORDS = 0.05
_FEW_VALUES = 10  # so few numbers beside a word are a scale, such as 1, 2, 3, "4+"
_MIXED = 1 / 3  # the share of categories that are numbers
_SURVEYED = 200  # cells that are looked at before all are parsed
_EXACT_DIGITS = 15  # a float holds every integer that has no more
_MOST_DIGITS = 300  # a float holds no number that has many more
_POSTAL_DIGITS = range(5, 8)
_FIRST_UNSPACED = "\u0e00"  # Thai. Most scripts from here on put no spaces between words.


@dataclass(frozen=True)
class Guess:
    """How a column would be tested, and why it is better left out, if it is."""

    spec: ColumnSpec
    reason: str | None = None
    note: str | None = None


def guess_kind(name: str, raw: Raw, declared: Declared, settings: ComparisonSettings) -> Guess:
    """`declared` is the kind that the settings give the column, if any."""
    guess = _guess(name, raw, declared, settings)
    if guess.spec.kind != "categorical" or guess.reason or holds_numbers(raw):
        return guess
    array = as_arrow(raw)
    spelt = decimals.spellings(_texts(array, settings)) if cells.is_text(array) else ()
    if len(spelt) > decimals.MOST:
        return guess
    return replace(guess, spec=replace(guess.spec, decimals=spelt))


def _guess(name: str, raw: Raw, declared: Declared, settings: ComparisonSettings) -> Guess:
    if declared == "categorical" or (declared is None and _POSTAL.search(name)):
        spec = _categorical(name, _distinct(as_arrow(raw), settings)[0])
        return Guess(spec, note=_doubtful_missing(spec, as_arrow(raw), settings))
    if holds_numbers(raw):
        values = as_floats(raw, settings)[0]
        is_exact = (
            raw.dtype.kind in "iu" if isinstance(raw, np.ndarray) else types.is_integer(raw.type)
        )
        if is_exact and not declared and _are_long_codes(name, values):
            return _of_words(name, as_arrow(raw), settings)
        return _of_numbers(ColumnSpec(name, "numeric"), values, declared)
    assert not isinstance(raw, np.ndarray)
    kind = raw.type
    if raw.null_count == len(raw):
        return _of_numbers(ColumnSpec(name, "numeric"), np.empty(0), declared)
    if types.is_timestamp(kind) or types.is_date(kind):
        return Guess(ColumnSpec(name, "numeric", form="time"), identifiers.TIMESTAMP)
    if types.is_duration(kind):
        return Guess(ColumnSpec(name, "numeric", form="duration"))
    if declared and types.is_boolean(kind):
        return Guess(ColumnSpec(name, "numeric"))
    if types.is_large_list(kind) and (guess := _of_lists(name, raw)):
        return guess
    if kind == TEXT or types.is_time(kind) or (declared and types.is_dictionary(kind)):
        text = cells.cleaned(raw.cast(TEXT), settings, cells.NUMBER_MISSING)
        if guess := _of_numeric_text(name, text, declared, settings):
            return guess
    guess = _of_words(name, raw, settings)
    if not declared or guess.spec.form == "time":
        return guess
    if guess.spec.form in ("boolean", "empty") or guess.spec.truths:
        return Guess(ColumnSpec(name, "numeric"))
    example = _distinct(raw, settings)[0][-1]
    raise InputError(
        f"`numeric` names column {name!r}, which holds text such as {quoted([example])}. "
        "Convert it to numbers, or take it out of `numeric`."
    )


def _of_numbers(spec: ColumnSpec, values: NDArray[np.float64], declared: Declared) -> Guess:
    if not declared and (len(values) == 0 or (np.isnan(values[0]) and np.isnan(values).all())):
        return Guess(ColumnSpec(spec.name, "categorical", form="empty"))
    return Guess(spec, identifiers.among_numbers(spec.name, values))


def _are_long_codes(name: str, values: NDArray[np.float64]) -> bool:
    if not identifiers.are_long_codes(values):
        return False
    return identifiers.among_numbers(name, values) != identifiers.TIMESTAMP


def _of_lists(name: str, lists: pa.Array) -> Guess | None:
    widths = np.setdiff1d(vectors.lengths(lists), [0])
    return Guess(ColumnSpec(name, "vector", int(widths[0]))) if len(widths) == 1 else None


def _of_numeric_text(
    name: str, text: pa.Array, declared: Declared, settings: ComparisonSettings
) -> Guess | None:
    """Text that stands for numbers, durations or lists of numbers."""
    text = text.drop_null()
    head = text[:: max(len(text) // _SURVEYED, 1)]
    if len(text) == 0 or cells.matches(head, r"(?s).*([\pN]|(?i:inf)).*").mean() < 0.5:
        return None
    lists = vectors.from_text(text)
    if lists is not None and not np.logical_or(*numbers.readings(head)).all():  # (12) is a debt
        return _of_lists(name, lists)
    if (unit := units.common_unit(head)) and durations.have_several_units(text):
        unit = ""  # or the few slow rows among 950ms would be words
    if unit:
        text, head = (units.without_unit(part, unit) for part in (text, head))
    elif guess := _of_durations(name, text, head, declared):
        return guess
    if not declared and _are_codes(name, text):
        return None
    if not declared and not unit and _are_versions(name, text, head):
        return None
    form, values = _best_reading(text, head, settings)
    words = numbers.words(text, values)
    if len(words) > (0.5 if declared else _MOST_STRAY_WORDS) * len(text):
        return None
    if len(words) and not declared and len(np.unique(values)) <= _FEW_VALUES:
        return None
    spec = ColumnSpec(name, "numeric", form=form, stray_words=len(words) > 0, unit=unit)
    guess = _of_numbers(spec, as_floats(values, settings)[0], declared)
    return replace(guess, note=_stray_words_note(name, text.take(words)))


def _of_durations(name: str, text: pa.Array, head: pa.Array, declared: Declared) -> Guess | None:
    """Under `numeric`, a time of day is one too: the time since midnight."""
    if cells.matches(head, r".*[:A-Za-z].*").mean() < 0.5:
        return None
    are_durations = durations.are_durations(name, head) or durations.have_several_units(text)
    if not are_durations and not (declared and durations.are_unmistakable(head)):
        return None
    words = text.take(numbers.words(text, durations.seconds(text)))
    if len(words) > (0.5 if declared else _MOST_STRAY_WORDS) * len(text):
        return None
    spec = ColumnSpec(name, "numeric", form="duration", stray_words=len(words) > 0)
    if are_durations and durations.has_minutes_first(name, text):
        note = (
            f"In column {name!r}, a duration such as 4:31 is read as minutes and seconds. "
            "If it is hours and minutes, write 4:31:00."
        )
        return Guess(replace(spec, form="m:ss"), note=note)
    return Guess(spec, note=_stray_words_note(name, words))


def _stray_words_note(name: str, words: pa.Array) -> str | None:
    if len(words) == 0:
        return None
    examples = quoted(words.unique().to_pylist(), 3)
    return f"Column {name!r} has words among its numbers ({examples}); they count as missing."


def _are_versions(name: str, text: pa.Array, head: pa.Array) -> bool:
    """Prices from two writers have both 3.1 and 3.10 too, but they repeat far less."""
    if not cells.matches(head, r"[0-9.]+").all():
        return False
    distinct = text.unique()[: decimals.MOST + 1].to_pylist()
    return len(distinct) <= max(len(text) / 10, _FEW_VALUES) and decimals.are_versions(
        name, distinct
    )


def _are_codes(name: str, text: pa.Array) -> bool:
    """Digits with leading zeros, or of one length and repeating as postal codes do."""
    if numbers.has_leading_zeros(text):
        return True
    short, long = pc.min_max(pc.binary_length(text)).as_py().values()
    if long > _EXACT_DIGITS and cells.matches(text, r"-?[0-9]+(\.0)?").all():
        return long > _MOST_DIGITS or _are_long_codes(name, numbers.parse(text))
    if short != long or long not in _POSTAL_DIGITS:
        return False
    if not pc.all(pc.ascii_is_decimal(text)).as_py():
        return False
    return len(text.unique()) < 0.9 * len(text)


def _best_reading(
    text: pa.Array, head: pa.Array, settings: ComparisonSettings
) -> tuple[Form, NDArray[np.float64]]:
    point, comma = (reading.mean() for reading in numbers.readings(head))
    if max(point, comma) < 0.4:
        return "plain", np.full(len(text), np.nan)
    values = numbers.parse(text)
    by_comma = comma > point or (comma == point and settings.decimal == ",")
    if not np.isnan(values).any() and not by_comma:
        return "plain", values
    formatted = numbers.parse(text, "," if by_comma else ".")
    if np.array_equal(formatted, values, equal_nan=True):
        return "plain", values
    return "comma" if by_comma else "point", formatted


def _of_words(name: str, array: pa.Array, settings: ComparisonSettings) -> Guess:
    categories, n_present = _distinct(array, settings)
    spec = _categorical(name, categories)
    if not categories:
        return Guess(spec)
    distinct = pa.array(categories, TEXT)
    undated = cells.NUMBER_MISSING | times.ENDLESS
    dated = pa.array([text for text in categories[:_SURVEYED] if text not in undated], TEXT)
    if len(dated) and (reason := identifiers.among_times(dated)):
        is_time = reason == identifiers.TIMESTAMP
        return Guess(ColumnSpec(name, "numeric", form="time") if is_time else spec, reason)
    if _is_free_text(categories, n_present):
        return Guess(ColumnSpec(name, "text"))
    reason = identifiers.among_words(name, distinct, n_present)
    note = _doubtful_missing(spec, array, settings)
    if spec.form == "plain" and _are_mixed(categories):
        spec = replace(spec, form="mixed")
    return Guess(spec, reason, note)


def _are_mixed(categories: Sequence[str]) -> bool:
    """Whether so many are numbers that a file's reader may take the column for numbers."""
    surveyed = categories[:_SURVEYED]
    if all(map(str.isdigit, surveyed)) or not re.search("[0-9]", "".join(surveyed)):
        return False
    point, comma = numbers.readings(pa.array(surveyed, TEXT))
    return bool((point | comma).mean() >= _MIXED)


def _doubtful_missing(
    spec: ColumnSpec, array: pa.Array, settings: ComparisonSettings
) -> str | None:
    """A note on a missing value that may be a category: None among words, NA among codes."""
    if spec.form != "plain":
        return None
    labels = set(filter(None, cells.categories(array, settings, cells.SURE_MISSING)[1]))
    others = labels - cells.DOUBTFUL_MISSING
    if "None" in labels and all(label[0].isupper() for label in others):
        word = "None"
    elif "NA" in labels and all(len(label) == 2 and label.isupper() for label in others):
        word = "NA"
    else:
        return None
    return (
        f"In column {spec.name!r}, {word!r} counts as missing. If it is a category, read a change "
        "in the missing values as a change in its share."
    )


def _texts(array: pa.Array, settings: ComparisonSettings) -> list[str | None]:
    codes, texts = cells.distinct_texts(array, settings)
    return [texts[code] for code in np.unique(codes[codes >= 0]).tolist()]


def _distinct(array: pa.Array, settings: ComparisonSettings) -> tuple[list[str], int]:
    """The categories that occur, in the order of their first rows, and the rows that have one."""
    codes, labels = cells.categories(array, settings)
    counts = np.bincount(codes[codes >= 0], minlength=len(labels)).tolist()
    used = [(label, count) for label, count in zip(labels, counts, strict=True) if label and count]
    return list(dict(used)), sum(count for _, count in used)


def _categorical(name: str, categories: Sequence[str]) -> ColumnSpec:
    spec = ColumnSpec(name, "categorical")
    if not categories:
        return replace(spec, form="empty")
    if {"true", "false"}.issuperset(categories):
        return replace(spec, form="boolean")
    if {"0", "1"}.issuperset(categories):
        return replace(spec, form="bits")
    if truths := booleans.words_of(categories):
        return replace(spec, truths=truths)
    if cells.are_regions(categories):
        return replace(spec, form="regions")
    codes = [category for category in categories if category.isascii() and category.isdigit()]
    if not any(code.startswith("0") and code != "0" for code in codes):
        return spec
    widths = {len(code) for code in codes}
    return replace(spec, width=widths.pop() if len(widths) == 1 else 0)


def _is_free_text(categories: Sequence[str], n_present: int) -> bool:
    sample = categories[:500]
    length = sum(map(len, sample)) / len(sample)
    n_words = np.mean([len(category.split()) for category in sample])
    unspaced_script = np.mean([max(category) >= _FIRST_UNSPACED for category in sample]) > 0.5
    if not (n_words >= 3 or (unspaced_script and length >= 8)):
        return False
    are_mostly_distinct = len(categories) >= 10 and len(categories) > n_present / 2
    are_many_and_long = len(categories) > 30 and length > 50
    return are_mostly_distinct or are_many_and_long


def leaves_mark_open(spec: ColumnSpec) -> bool:
    """Not with a unit: a file's reader leaves such text alone, whatever other columns show."""
    return spec.kind == "numeric" and spec.form == "plain" and not spec.unit


def recovered(
    spec: ColumnSpec, categories: Sequence[str], raw: Raw | None, settings: ComparisonSettings
) -> ColumnSpec:
    """How to read a column of which only the kind and the commonest categories are known."""
    if spec.kind == "categorical":
        if list(categories) == [ANY_VALUE]:
            return replace(spec, form="empty")
        found = _categorical(spec.name, categories)
        form = "mixed" if found.form == "plain" and _are_mixed(categories) else found.form
        form = "regions" if "NA" in categories else form
        return replace(found, form=form, decimals=decimals.spellings(categories))
    if spec.kind != "numeric" or raw is None or holds_numbers(raw):
        return spec
    try:
        found = guess_kind(spec.name, raw, "numeric", settings).spec
    except InputError:  # `conform` will say what is wrong
        return spec
    return found if found.kind == "numeric" else spec


def completed(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> ColumnSpec:
    """With what it takes to read a batch's noise, decimal mark and absent keys."""
    is_number = spec.kind == "numeric" and spec.form != "time"
    if leaves_mark_open(spec):
        spec = replace(spec, either_mark=True)
    if is_number and precision.is_rounded(_plain_numbers(spec, raw, settings)):
        spec = replace(spec, rounded=True)
    if names.parents(spec.name):
        spec = replace(spec, missing_share=as_arrow(raw).null_count / max(len(raw), 1))
    return spec


def _plain_numbers(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> NDArray[np.float64]:
    if holds_numbers(raw):
        return as_floats(raw, settings)[0]
    try:
        return read_column(spec, raw, settings).values
    except InputError:  # the reference itself does not fit, which `conform` will say
        return np.empty(0)
