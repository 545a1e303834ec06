"""Deciding from the reference which columns to monitor, and as what kind."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from rks_monitor import limits
from rks_monitor.errors import InputError, quoted
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import (
    cells,
    identifiers,
    names,
    nested,
    numbers,
    precision,
    times,
    vectors,
    watching,
)
from rks_monitor.tables.arrow import TEXT
from rks_monitor.tables.columns import Raw, as_arrow, as_floats, holds_numbers, raw_columns
from rks_monitor.tables.kinds import read_column
from rks_monitor.tables.schema import ColumnSpec, Form, Schema

Declared = Literal["categorical", "numeric"] | None

_POSTAL = re.compile(r"(?i)(^|[\W_])(zip|plz|fips|(zip|post|postal)[\W_]?code)\d?$")
_MOST_STRAY_WORDS = 0.05
_UNKNOWN_THINNING = 100  # what a sample is taken for if the size of its table is not given


@dataclass(frozen=True)
class _Guess:
    """How a column would be tested, and why it is better left out, if it is."""

    spec: ColumnSpec
    reason: str | None = None
    note: str | None = None


def infer_schema(
    frame: pd.DataFrame, settings: ComparisonSettings, *, n_rows: int | None = None
) -> Schema:
    """Type the reference, or a sample that keeps the order of its `n_rows` rows."""
    raws, order, notes = _read(frame, settings)
    declared = _declared(order, settings)
    asked = _asked(order, settings)
    named = set(names.locate(settings.columns or (), order).values())
    left_out, unknown = _set_aside(order, asked, named, settings)
    notes += unknown
    guesses = [
        _guess(name, raws[name], declared.get(name), settings)
        for name in order
        if name not in left_out
    ]
    skipped = _skipped(guesses, named | declared.keys())
    kept = [guess for guess in guesses if guess.spec.name not in skipped]
    if skipped:
        notes.append(_left_out_note(skipped))
    if texts := [guess.spec.name for guess in kept if guess.spec.kind == "text"]:
        notes.append(f"Free text is tested only by its length and missing values: {quoted(texts)}.")
    notes += [guess.note for guess in kept if guess.note]
    specs = tuple(_completed(guess.spec, raws[guess.spec.name], settings) for guess in kept)
    _check_size(specs)

    if n_rows is None:
        n_rows = len(frame) * (_UNKNOWN_THINNING if len(frame) >= settings.max_rows else 1)
    watched = tuple(
        watching.learn(name, holds, as_arrow(raws[name]), n_rows, settings)
        for name, holds in (skipped | dict.fromkeys(texts, watching.FREE_TEXT)).items()
        if not identifiers.is_saved_index(name)
    )
    all_names = tuple(dict.fromkeys([*frame.columns, *order]))
    return Schema(specs, left_out | skipped, tuple(notes), all_names, watched)


def _read(
    frame: pd.DataFrame, settings: ComparisonSettings
) -> tuple[dict[str, Raw], list[str], list[str]]:
    """The columns that may be tested, all the names with nested ones as their parts, and notes."""
    available = frame.columns.tolist()
    unread = set().union(*names.covered(settings.exclude, available).values())
    if settings.columns is not None:
        paths = [path for name in settings.columns for path in (name, *names.parents(name))]
        unread |= set(available).difference(*names.covered(paths, available).values())
    as_they_are = (*settings.categorical, *settings.numeric, *settings.structural_columns())
    whole = set(names.locate(as_they_are, available).values())
    unread |= set(names.locate(settings.structural_columns(), available).values()).difference(
        names.locate(settings.columns or (), available).values()
    )
    columns = raw_columns(frame, [name for name in available if name not in unread])
    raws: dict[str, Raw] = {}
    order, notes = [], []
    for name in available:
        if name in unread:
            order.append(name)
            continue
        raw = next(columns)
        parts, told = ({name: raw}, []) if name in whole else nested.split(name, raw, settings)
        parts = {part: raw for part, raw in parts.items() if part == name or part not in frame}
        order += [part for part in parts if part not in raws]
        raws |= parts
        notes += told
    return raws, order, notes


def _asked(order: Sequence[str], settings: ComparisonSettings) -> set[str]:
    found = names.covered(settings.columns or (), order)
    for name in settings.columns or ():
        if name not in found:
            names.require(name, order, "columns")
    return set().union(*found.values())


def _completed(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> ColumnSpec:
    """With what it takes to read a batch's noise and absent keys."""
    is_number = spec.kind == "numeric" and spec.form != "time"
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


def _declared(order: Sequence[str], settings: ComparisonSettings) -> dict[str, Declared]:
    categorical = {names.require(name, order, "categorical") for name in settings.categorical}
    numeric = {names.require(name, order, "numeric") for name in settings.numeric}
    if both := sorted(categorical & numeric):
        raise InputError(f"Both `categorical` and `numeric` name {quoted(both)}. Choose one.")
    return {name: "numeric" if name in numeric else "categorical" for name in categorical | numeric}


def _set_aside(
    order: Sequence[str], asked: set[str], named: set[str], settings: ComparisonSettings
) -> tuple[dict[str, str], list[str]]:
    """The columns that the settings keep out of the test, and a note on names not found."""
    structural = names.locate(settings.structural_columns(), order).values()
    left_out = {name: "it organises the rows" for name in structural if name not in named}
    if settings.columns is not None:
        left_out |= {name: "not in `columns`" for name in order if name not in asked}
    excluded = names.covered(settings.exclude, order)
    left_out |= {name: "named in `exclude`" for found in excluded.values() for name in found}
    unknown = [name for name in settings.exclude if name not in excluded]
    note = f"`exclude` names {quoted(unknown)}, which the reference does not have."
    return left_out, [note] if unknown else []


def _skipped(guesses: Sequence[_Guess], asked: set[str]) -> dict[str, str]:
    reasons = {g.spec.name: g.reason for g in guesses if g.reason and g.spec.name not in asked}
    if len(reasons) < len(guesses):
        return reasons
    # Plain numbers that are all a table has were passed in to be tested, whatever they look like.
    return {
        guess.spec.name: reasons[guess.spec.name]
        for guess in guesses
        if guess.spec != ColumnSpec(guess.spec.name, "numeric")
        or identifiers.is_named_as_such(guess.spec.name)
    }


def _left_out_note(skipped: Mapping[str, str], most: int = 8) -> str:
    listed = [f"{quoted([name])} ({reason})" for name, reason in skipped.items()]
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return (
        f"Left out, since such columns always differ: {', '.join(listed[:most])}{more}. "
        "They are still watched for missing values, repeats and form. "
        "To test one, name it in `columns`."
    )


def _check_size(specs: Sequence[ColumnSpec]) -> None:
    n_features = sum(spec.width if spec.kind == "vector" else 1 for spec in specs)
    if n_features > limits.MAX_FEATURES:
        raise InputError(
            f"The columns and the elements of their vectors add up to {n_features:,}; the limit "
            f"is {limits.MAX_FEATURES:,}. Choose fewer with `columns` or `exclude`."
        )


def _guess(name: str, raw: Raw, declared: Declared, settings: ComparisonSettings) -> _Guess:
    if declared == "categorical" or (declared is None and _POSTAL.search(name)):
        spec = _categorical(name, _distinct(as_arrow(raw), settings)[0])
        return _Guess(spec, note=_doubtful_missing(spec, as_arrow(raw), settings))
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
        return _Guess(ColumnSpec(name, "numeric", form="time"), identifiers.TIMESTAMP)
    if types.is_duration(kind) or (declared and types.is_boolean(kind)):
        return _Guess(ColumnSpec(name, "numeric"))
    if types.is_large_list(kind) and (guess := _of_lists(name, raw)):
        return guess
    if kind == TEXT or (declared and types.is_dictionary(kind)):
        text = cells.cleaned(raw.cast(TEXT), settings, cells.NUMBER_MISSING)
        if guess := _of_numeric_text(name, text, declared, settings):
            return guess
    guess = _of_words(name, raw, settings)
    if not declared or guess.spec.form == "time":
        return guess
    if guess.spec.form in ("boolean", "empty"):
        return _Guess(ColumnSpec(name, "numeric"))
    example = _distinct(raw, settings)[0][-1]
    raise InputError(
        f"`numeric` names column {name!r}, which holds text such as {quoted([example])}. "
        "Convert it to numbers, or take it out of `numeric`."
    )


def _of_numbers(spec: ColumnSpec, values: NDArray[np.float64], declared: Declared) -> _Guess:
    if not declared and (len(values) == 0 or (np.isnan(values[0]) and np.isnan(values).all())):
        return _Guess(ColumnSpec(spec.name, "categorical", form="empty"))
    return _Guess(spec, identifiers.among_numbers(spec.name, values))


def _are_long_codes(name: str, values: NDArray[np.float64]) -> bool:
    if not identifiers.are_long_codes(values):
        return False
    return identifiers.among_numbers(name, values) != identifiers.TIMESTAMP


def _of_lists(name: str, lists: pa.Array) -> _Guess | None:
    widths = np.setdiff1d(vectors.lengths(lists), [0])
    return _Guess(ColumnSpec(name, "vector", int(widths[0]))) if len(widths) == 1 else None


def _of_numeric_text(
    name: str, text: pa.Array, declared: Declared, settings: ComparisonSettings
) -> _Guess | None:
    """Text that stands for numbers, durations or lists of numbers."""
    text = text.drop_null()
    head = text[:: max(len(text) // 200, 1)]
    if len(text) == 0 or cells.matches(head, r"(?s).*(\pN|(?i:inf)).*").mean() < 0.5:
        return None
    if (lists := vectors.from_text(text)) is not None:
        return _of_lists(name, lists)
    if cells.matches(text, times.DURATION).all():
        return _Guess(ColumnSpec(name, "numeric"))
    if unit := numbers.common_unit(head):
        text, head = (numbers.without_unit(part, unit) for part in (text, head))
    if not declared and _are_codes(name, text):
        return None
    form, values = _best_reading(text, head, settings)
    words = numbers.words(text, values)
    if len(words) > (0.5 if declared else _MOST_STRAY_WORDS) * len(text):
        return None
    if len(words) and not declared and len(np.unique(values)) <= 10:
        return None  # a scale such as 1, 2, 3, "4+"
    spec = ColumnSpec(name, "numeric", form=form, stray_words=len(words) > 0, unit=unit)
    guess = _of_numbers(spec, as_floats(values, settings)[0], declared)
    if len(words) == 0:
        return guess
    examples = quoted(text.take(words).unique().to_pylist(), 3)
    note = f"Column {name!r} has words among its numbers ({examples}); they count as missing."
    return replace(guess, note=note)


def _are_codes(name: str, text: pa.Array) -> bool:
    """Digits with leading zeros, or of one length and repeating as postal codes do."""
    if numbers.has_leading_zeros(text):
        return True
    short, long = pc.min_max(pc.binary_length(text)).as_py().values()
    if long > 15 and cells.matches(text, r"-?[0-9]+(\.0)?").all():
        return long > 300 or _are_long_codes(name, numbers.parse(text))
    if long < 5 or not pc.all(pc.ascii_is_decimal(text)).as_py():
        return False
    return bool(short == long <= 7 and len(text.unique()) < 0.9 * len(text))


def _best_reading(
    text: pa.Array, head: pa.Array, settings: ComparisonSettings
) -> tuple[Form, NDArray[np.float64]]:
    point, comma = (reading.mean() for reading in numbers.readings(head))
    if max(point, comma) < 0.4:
        return "plain", np.full(len(text), np.nan)
    values = numbers.parse(text)
    if not np.isnan(values).any():
        return "plain", values
    by_comma = comma > point or (comma == point and settings.decimal == ",")
    formatted = numbers.parse(text, "," if by_comma else ".")
    if np.isnan(formatted).sum() == np.isnan(values).sum():
        return "plain", values
    return "comma" if by_comma else "point", formatted


def _of_words(name: str, array: pa.Array, settings: ComparisonSettings) -> _Guess:
    categories, n_present = _distinct(array, settings)
    spec = _categorical(name, categories)
    if not categories:
        return _Guess(spec)
    distinct = pa.array(categories, TEXT)
    dated = pa.array(
        [category for category in categories[:200] if category not in cells.NUMBER_MISSING], TEXT
    )
    if len(dated) and (reason := identifiers.among_times(dated)):
        is_time = reason == identifiers.TIMESTAMP
        return _Guess(ColumnSpec(name, "numeric", form="time") if is_time else spec, reason)
    if _is_free_text(categories, n_present):
        return _Guess(ColumnSpec(name, "text"))
    reason = identifiers.among_words(name, distinct, n_present)
    return _Guess(spec, reason, _doubtful_missing(spec, array, settings))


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
    unspaced_script = np.mean([max(category) >= "\u0e00" for category in sample]) > 0.5
    if not (n_words >= 3 or (unspaced_script and length >= 8)):
        return False
    return len(categories) >= 10 and (
        len(categories) > n_present / 2 or (length > 50 and len(categories) > 30)
    )
