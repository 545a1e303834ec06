"""Reading one column as the kind that the reference gave it."""

from __future__ import annotations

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
    numbers,
    precision,
    times,
    units,
    vectors,
)
from rks_monitor.tables.arrow import TEXT, float_text
from rks_monitor.tables.columns import Raw, as_arrow, as_floats, holds_numbers
from rks_monitor.tables.schema import ColumnSpec
from rks_monitor.tables.typed import Column

ANY_VALUE = "(any value)"  # the one category of a column that is empty in the reference

_TRUTHS = {"boolean": ("true", "false"), "bits": ("1", "0")}
_MISSING_BY_FORM = {"regions": cells.REGION_MISSING, "mixed": cells.NUMBER_MISSING}
_MARKS: dict[str, numbers.Mark] = {"point": ".", "comma": ","}


def read_column(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> Column:
    """Raises `InputError`, with a message for the user, if the values are of another type."""
    return _READERS[spec.kind](spec, raw, settings)


def _categorical(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> Column:
    missing = _MISSING_BY_FORM.get(spec.form, cells.MISSING)
    array = as_arrow(raw)
    codes, texts = cells.distinct_texts(array, settings, missing)
    spelt = cells.labels_of(texts, settings)
    if spec.form == "mixed":
        spelt = _with_plain_numbers(spelt, settings.decimal)
    if spec.decimals:
        spelt = decimals.respelt(spelt, texts if cells.is_text(array) else None, spec.decimals)
    if spec.form == "empty":
        spelt = [label and ANY_VALUE for label in spelt]
    elif truths := _TRUTHS.get(spec.form, spec.truths):
        spelt = booleans.respelt(spelt, truths)
    elif spec.width:
        spelt = [_padded(label, spec.width) if label else None for label in spelt]
    categories = sorted({label for label in spelt if label})
    position: dict[str | None, int] = {category: at for at, category in enumerate(categories)}
    lookup = np.array([*(position.get(label, -1) for label in spelt), -1], np.int32)
    return Column(spec.name, "categorical", lookup[codes], tuple(categories))


def _with_plain_numbers(labels: list[str | None], mark: numbers.Mark | None) -> list[str | None]:
    """One spelling for 5%, 5e-2 and 0.05. A file's reader gives any of them, as other rows vary."""
    formatted = [label for label in labels if label and not label.isalnum()]
    if not formatted:
        return labels
    text = pa.array(formatted, TEXT)
    if mark is None:
        point, comma = numbers.readings(text)
        mark = "," if (comma & ~point).any() else "."
    # What a reader has already converted is in plain notation, whatever the mark.
    values = numbers.parse(text)
    values = np.where(np.isnan(values), numbers.parse(text, mark), values).tolist()
    plain: dict[str | None, str] = {
        label: float_text(value)
        for label, value in zip(formatted, values, strict=True)
        if np.isfinite(value)
    }
    return [plain.get(label, label) for label in labels]


def _padded(label: str, width: int) -> str:
    return label.lstrip("0").zfill(width) if label.isdigit() else label


def _text(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> Column:
    codes, spelt = cells.categories(as_arrow(raw), settings)
    lengths = np.array([*(len(text) if text else np.nan for text in spelt), np.nan])
    return Column(spec.name, "text", lengths[codes])


def _numeric(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> Column:
    if spec.form == "time":
        moments = times.as_times(as_arrow(raw), spec.name, settings)
        seconds = np.where(np.isnat(moments), np.nan, moments.astype(np.int64) / 1e6)
        return times.TimeColumn(spec.name, "numeric", seconds)
    if not holds_numbers(raw):
        raw = _to_numbers(spec, raw, settings)
    values, resolution = as_floats(raw, settings)
    is_integer = isinstance(raw, np.ndarray) and raw.dtype.kind in "iu"
    if spec.rounded and not is_integer:
        values = precision.without_noise(values)
    resolution = max(resolution, precision.of_saved(values))
    return Column(spec.name, "numeric", values, resolution=resolution)


def _to_numbers(
    spec: ColumnSpec, array: pa.Array, settings: ComparisonSettings
) -> NDArray[np.float64]:
    if array.null_count == len(array):
        return np.full(len(array), np.nan)
    if types.is_duration(array.type):
        return cells.in_seconds(array)
    if types.is_boolean(array.type):
        return array.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if not cells.is_text(array) and not types.is_time(array.type):
        found = "lists" if types.is_large_list(array.type) else "times"
        raise _misfit(spec, "numeric", found, "Convert it to numbers")
    text = cells.cleaned(array.cast(TEXT), settings, cells.NUMBER_MISSING)
    text = units.without_unit(text, spec.unit)
    values = _written_numbers(spec, text, settings)
    if len(words := numbers.words(text, values)):
        values = values.copy()
        values[words] = _other_quantities(spec, text, words)
        words = numbers.words(text, values)
    if len(words) > (len(text) / 2 if spec.stray_words else 0):
        found = f"text (such as {quoted([text[words[0]].as_py()])})"
        remedy = "Convert it to numbers, list the word in `missing_values`,"
        expected = f"numeric (in {spec.unit})" if spec.unit else "numeric"
        raise _misfit(spec, expected, found, remedy)
    return values


def _written_numbers(
    spec: ColumnSpec, text: pa.Array, settings: ComparisonSettings
) -> NDArray[np.float64]:
    """Text gives the numbers that a file's reader would make of it, whatever the reference had."""
    mark = _MARKS.get(spec.form) or (settings.decimal if spec.either_mark else None)
    if mark != "," and (plain := numbers.cast(text, pa.float64())) is not None:
        return plain.to_numpy(zero_copy_only=False)
    return numbers.parse(text, numbers.shown_mark(text.unique()) or mark or ".")


def _other_quantities(
    spec: ColumnSpec, text: pa.Array, positions: NDArray[np.intp]
) -> NDArray[np.float64]:
    """For the cells that are no numbers: booleans and durations, and NaN for any other word."""
    words = text.take(positions)
    truths = {"true": True, "false": False}
    if len(words) == len(text) - text.null_count:
        truths |= booleans.truths(pc.utf8_lower(words).unique()[:3].to_pylist())
    found = pc.index_in(pc.utf8_lower(words), pa.array(list(truths), TEXT)).fill_null(-1)
    values = np.array([*truths.values(), np.nan], np.float64)[found.to_numpy()]
    if spec.form in ("duration", "m:ss") or (not spec.unit and durations.are_unmistakable(words)):
        lengths = durations.seconds(words, minutes_first=spec.form == "m:ss")
        values = np.where(np.isnan(values), lengths, values)
    return values


def _vector(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> Column:
    expected = f"a list of {spec.width:,} numbers"
    lists = as_arrow(raw)
    if cells.is_text(lists):
        lists = cells.cleaned(lists.cast(TEXT), settings, cells.NUMBER_MISSING)
    if lists.null_count == len(lists):
        return Column(spec.name, "vector", np.full((len(lists), spec.width), np.nan, np.float32))
    if lists.type == TEXT:
        lists = vectors.from_text(lists)
    if lists is None or not types.is_large_list(lists.type):
        raise _misfit(spec, expected, "other values", "Convert it to such lists")
    if len(wrong := np.setdiff1d(vectors.lengths(lists), [0, spec.width])):
        raise _misfit(spec, expected, f"lists of {wrong[0]:,}", "Set a new reference")
    values = vectors.matrix(lists, spec.width)
    return Column(spec.name, "vector", values, resolution=float(np.finfo(values.dtype).eps))


def _misfit(spec: ColumnSpec, expected: str, found: str, remedy: str) -> InputError:
    return InputError(
        f"Column {spec.name!r} is {expected} in the reference but holds {found} in the batch. "
        f"{remedy} or name it in `exclude`."
    )


_READERS = {"numeric": _numeric, "categorical": _categorical, "text": _text, "vector": _vector}
