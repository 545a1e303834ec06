"""Bringing a frame to the kinds that a schema gives its columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from rks_monitor.errors import InputError, quoted
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import cells, names, numbers, precision, times, vectors
from rks_monitor.tables.arrow import TEXT
from rks_monitor.tables.columns import Raw, as_arrow, as_floats, holds_numbers, raw_columns
from rks_monitor.tables.schema import ColumnSpec, Schema, SchemaChange
from rks_monitor.tables.typed import Column, TypedTable

ANY_VALUE = "(any value)"  # the one level of a column that is empty in the reference

_SYNONYMS = {"boolean": {"1": "true", "0": "false"}, "bits": {"true": "1", "false": "0"}}
_MARKS: dict[str, numbers.Mark] = {"point": ".", "comma": ","}


class Conformed(NamedTuple):
    """The columns that fit the schema, those that broke it, and what else to tell the user."""

    table: TypedTable
    changes: list[SchemaChange]
    notes: list[str]


class _MisfitError(Exception):
    """A column cannot be read as the reference's kind. The message is for the user."""


def conform(frame: pd.DataFrame, schema: Schema, settings: ComparisonSettings) -> Conformed:
    """Type a frame's columns, in the schema's order. A schema break is listed, never raised."""
    found, notes = _match(frame.columns.tolist(), schema, settings)
    raws = raw_columns(frame, [found[spec.name] for spec in schema.columns if spec.name in found])
    columns, changes = {}, []
    for spec in schema.columns:
        if spec.name not in found:
            message = (
                f"Column {spec.name!r} is in the reference but missing from the batch. "
                "Restore it, or name it in `exclude`."
            )
            changes.append(SchemaChange(column=spec.name, change="missing", message=message))
            continue
        try:
            columns[spec.name] = _READERS[spec.kind](spec, next(raws), settings)
        except _MisfitError as misfit:
            changes.append(SchemaChange(column=spec.name, change="type", message=str(misfit)))
    return Conformed(TypedTable(columns, len(frame)), changes, notes)


def labels(frame: pd.DataFrame, name: str, settings: ComparisonSettings) -> Column:
    """Any column as categories, for groups and segments."""
    (raw,) = raw_columns(frame, [names.require(name, frame.columns)])
    column = _categorical(ColumnSpec(name, "categorical", width=0, form="regions"), raw, settings)
    # With no reference to go by, a batch that is all NA must not lose its one segment.
    if "NA" in column.levels and len(column.levels) > 1 and not cells.are_regions(column.levels):
        return _categorical(ColumnSpec(name, "categorical", width=0), raw, settings)
    return column


def _match(
    available: Sequence[str], schema: Schema, settings: ComparisonSettings
) -> tuple[dict[str, str], list[str]]:
    """Which of the frame's columns each of the reference's is, and notes on the differences."""
    tested = [spec.name for spec in schema.columns]
    if tuple(available) == schema.order:
        return {name: name for name in tested}, []
    if found := names.by_position(schema.order, available):
        return found, ["Only one table has column names, so columns were matched by position."]
    found = names.locate([*tested, *schema.left_out], available)
    notes = []
    if respelt := [name for name in tested if found.get(name, name) != name]:
        spellings = quoted(found[name] for name in respelt)
        notes.append(f"The batch's {spellings} stood for the reference's {quoted(respelt)}.")
    expected = names.locate((*settings.exclude, *settings.structural_columns()), available)
    known = {*found.values(), *expected.values()}
    if new := [name for name in available if name not in known]:
        notes.append(f"New in the batch, and not tested: {quoted(new)}.")
    return found, notes


def _categorical(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> Column:
    gaps = cells.REGION_GAPS if spec.form == "regions" else cells.GAPS
    codes, spelt = cells.categories(as_arrow(raw), settings, gaps)
    if spec.form == "empty":
        spelt = [label and ANY_VALUE for label in spelt]
    elif synonyms := _SYNONYMS.get(spec.form):
        spelt = [label and synonyms.get(label, label) for label in spelt]
    elif spec.width:
        spelt = [_padded(label, spec.width) if label else None for label in spelt]
    levels = sorted({label for label in spelt if label})
    position: dict[str | None, int] = {level: at for at, level in enumerate(levels)}
    lookup = np.array([*(position.get(label, -1) for label in spelt), -1], np.int32)
    return Column(spec.name, "categorical", lookup[codes], tuple(levels))


def _padded(label: str, width: int) -> str:
    return label.lstrip("0").zfill(width) if label.isdigit() else label


def _text(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> Column:
    codes, spelt = cells.categories(as_arrow(raw), settings)
    lengths = np.array([*(len(text) if text else np.nan for text in spelt), np.nan])
    return Column(spec.name, "text", lengths[codes])


def _numeric(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> Column:
    if spec.form == "time":
        try:
            moments = times.as_times(as_arrow(raw), spec.name, settings)
        except InputError as error:
            raise _MisfitError(error) from None
        seconds = np.where(np.isnat(moments), np.nan, moments.astype(np.int64) / 1e6)
        return times.TimeColumn(spec.name, "numeric", seconds)
    if not holds_numbers(raw):
        raw = _to_numbers(spec, raw, settings)
    values, resolution = as_floats(raw, settings)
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
    if array.type != TEXT and not types.is_dictionary(array.type):
        found = "lists" if types.is_large_list(array.type) else "times"
        raise _misfit(spec, "numeric", found, "Convert it to numbers")
    text = cells.cleaned(array.cast(TEXT), settings, cells.NUMBER_GAPS)
    text = numbers.without_unit(text, spec.unit)
    values = numbers.parse(text, _MARKS.get(spec.form))
    if len(words := numbers.words(text, values)):
        values = values.copy()
        values[words] = _other_quantities(text.take(words))
        words = numbers.words(text, values)
    if len(words) > (len(text) / 2 if spec.stray_words else 0):
        found = f"text (such as {quoted([text[words[0]].as_py()])})"
        remedy = "Convert it to numbers, list the word in `missing_values`,"
        expected = f"numeric (in {spec.unit})" if spec.unit else "numeric"
        raise _misfit(spec, expected, found, remedy)
    return values


def _other_quantities(text: pa.Array) -> NDArray[np.float64]:
    """Booleans and durations that were saved as text; NaN for any other word."""
    truth = pc.index_in(pc.utf8_lower(text), pa.array(["false", "true"], TEXT))
    values = truth.to_numpy(zero_copy_only=False).astype(np.float64)
    if (lasting := cells.matches(text, times.DURATION)).any():
        durations = pd.to_timedelta(text.filter(lasting).to_pylist(), errors="coerce")
        values[lasting] = durations / pd.Timedelta(seconds=1)
    return values


def _vector(spec: ColumnSpec, raw: Raw, settings: ComparisonSettings) -> Column:
    expected = f"a list of {spec.width:,} numbers"
    lists = as_arrow(raw)
    if lists.type == TEXT or types.is_dictionary(lists.type):
        lists = cells.cleaned(lists.cast(TEXT), settings, cells.NUMBER_GAPS)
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


def _misfit(spec: ColumnSpec, expected: str, found: str, remedy: str) -> _MisfitError:
    return _MisfitError(
        f"Column {spec.name!r} is {expected} in the reference but holds {found} in the batch. "
        f"{remedy} or name it in `exclude`."
    )


_READERS = {"numeric": _numeric, "categorical": _categorical, "text": _text, "vector": _vector}
