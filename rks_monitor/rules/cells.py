"""One column of one piece of a table, and the rows of it that break each clause of its rule."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rks_monitor.errors import InputError
from rks_monitor.rule_syntax import Rule, bound
from rks_monitor.settings import ComparisonSettings
from rks_monitor.stats import Floats, Indices, Mask
from rks_monitor.tables import cells, names, numbers, tokens
from rks_monitor.tables.arrow import TEXT, from_cells
from rks_monitor.tables.columns import Raw, as_arrow, as_floats, holds_numbers, raw_columns
from rks_monitor.tables.hashing import Bits, hash_texts, scramble
from rks_monitor.tables.kinds import read_column
from rks_monitor.tables.nested import Parts
from rks_monitor.tables.schema import ColumnSpec, Schema
from rks_monitor.tables.typed import Column

_SURVEYED = 1_000  # cells, to see whether a column repeats itself
_MOST_MISFITS = 200  # distinct cells that are tried alone, to find those that are no times
_MOST_DIGITS = 18
_LONGEST_BY_WORDS = 64  # bytes
_PADDING = np.zeros(8, np.uint8)
_MASKS = np.array([2 ** (8 * n_bytes) - 1 for n_bytes in range(9)], np.uint64)


def spec_for(name: str, schema: Schema, kind: str, *, of_times: bool = False) -> ColumnSpec:
    """The reference's own, if it read the column as that kind."""
    if of_times:
        return ColumnSpec(name, "numeric", form="time")
    own = (s for s in schema.columns if (s.name, s.kind) == (name, kind) and s.form != "empty")
    plain = ColumnSpec(name, "numeric") if kind == "numeric" else ColumnSpec(name, "categorical", 0)
    return next(own, plain)


def is_of_times(rule: Rule) -> bool:
    return any(isinstance(rule.get(end), str) for end in ("min", "max"))


def allowed(rule: Rule, spec: ColumnSpec, settings: ComparisonSettings) -> tuple[Any, ...]:
    """A rule's `values`, spelt as those of a column that is read by `spec`."""
    listed = from_cells(np.array(list(map(str, rule["values"])), dtype=object))
    if spec.kind == "categorical":
        return read_column(spec, listed, settings).categories
    values = numbers.parse(listed.cast(TEXT))
    return tuple(values[np.isfinite(values)].tolist())


class Cells:
    """Read as the reference's column was. A column that the piece lacks is all missing."""

    def __init__(self, name: str, raw: Raw, schema: Schema, settings: ComparisonSettings) -> None:
        self._name, self._raw, self._schema, self._settings = name, raw, schema, settings
        self._is_numeric = any((s.name, s.kind) == (name, "numeric") for s in schema.columns)

    @classmethod
    def of(
        cls, name: str, frame: pd.DataFrame, schema: Schema, settings: ComparisonSettings
    ) -> Cells:
        columns = frame.columns.tolist()
        spelt = names.locate([name], columns) or names.by_position(schema.order, columns)
        raw = None
        with suppress(InputError):  # a cell that is too long, or of another structure
            if name in spelt:
                (raw,) = raw_columns(frame, [spelt[name]])
            else:
                raw = Parts(frame, settings).get(name)
        return cls(name, pa.nulls(len(frame)) if raw is None else raw, schema, settings)

    def breaches(self, rule: Rule) -> Iterator[tuple[str, Mask]]:
        """Of each clause but `unique`. A missing value breaks only `required`."""
        if "required" in rule:
            yield "required", self.missing
        if self._is_blank:
            return
        if "min" in rule or "max" in rule:
            values = self._ordered(rule)
            if "min" in rule:  # what is no number breaks the first of the two
                yield "min", ~(values >= self._as_stored(bound(rule["min"]))) & ~self.missing
            if "max" in rule:
                highest = self._as_stored(bound(rule["max"]))
                is_beyond = values > highest if "min" in rule else ~(values <= highest)
                yield "max", is_beyond & ~self.missing
        if "values" in rule:
            yield "values", ~self._is_listed(rule) & ~self.missing
        if "pattern" in rule:
            yield "pattern", ~self._matches(rule["pattern"]) & ~self.missing

    def has_order(self, rule: Rule) -> bool:
        """False if the column has values, and none that the rule's bounds can be compared with."""
        return self._is_blank or not np.isnan(self._ordered(rule)).all()

    @property
    def _is_blank(self) -> bool:
        """Tokens say nothing of the values that they stand for."""
        return bool(self.missing.all() or tokens.mark_of(self._raw))

    def _ordered(self, rule: Rule) -> Floats:
        return self._times() if is_of_times(rule) else self._numbers

    @cached_property
    def missing(self) -> Mask:
        raw = self._raw
        if holds_numbers(raw):
            is_whole = isinstance(raw, np.ndarray) and raw.dtype.kind in "iu"
            if is_whole and not self._settings.missing_values:
                return np.zeros(len(raw), dtype=bool)
            return np.isnan(self._numbers)
        return ~cells.present(self.written)

    @cached_property
    def written(self) -> pa.Array:
        """Text without stray spaces and with nulls for missing values; anything else as it is."""
        array = as_arrow(self._raw)
        if not cells.is_text(array):
            return array
        form = spec_for(self._name, self._schema, "categorical").form
        missing = cells.NUMBER_MISSING if self._is_numeric or form == "mixed" else cells.MISSING
        missing = cells.REGION_MISSING if form == "regions" else missing
        if array.type == TEXT and 2 * len(array[:_SURVEYED].unique()) > _SURVEYED:
            return cells.cleaned(array, self._settings, missing)
        encoded = array.dictionary_encode()
        labels = cells.cleaned(encoded.dictionary.cast(TEXT), self._settings, missing)
        is_kept = labels.is_valid().take(encoded.indices) if labels.null_count else True
        codes = pc.if_else(is_kept, encoded.indices, None)
        return pa.DictionaryArray.from_arrays(codes, labels.fill_null(""))

    def shown(self, rows: Indices, most: int) -> list[Any]:
        """The first few distinct values of some rows."""
        return plain_values(self.written.take(rows), most)

    def hashes(self) -> Bits:
        """Equal for equal values, whether a piece has them as integers, floats or text."""
        array = self.written
        if pa.types.is_integer(array.type):
            return scramble(array.fill_null(0).to_numpy().astype(np.int64).view(np.uint64), 0)
        if pa.types.is_floating(array.type):
            values = np.nan_to_num(self._numbers)
            is_whole = (values == np.rint(values)) & (np.abs(values) < 2**63)
            whole = np.where(is_whole, values, 0).astype(np.int64)
            return scramble(np.where(is_whole, whole, values.view(np.int64)).view(np.uint64), 0)
        if pa.types.is_large_list(array.type):
            return hash_texts(list(map(str, array.to_pylist())))
        text = array.cast(TEXT).fill_null("")
        bits = _text_hashes(text)
        is_digits = pc.ascii_is_decimal(text)
        if is_digits.true_count:
            rows = np.flatnonzero(cells.matches(text, f"0|[1-9][0-9]{{0,{_MOST_DIGITS - 1}}}"))
            bits[rows] = scramble(text.take(rows).cast(pa.uint64()).to_numpy(), 0)
        return bits

    @cached_property
    def _numbers(self) -> Floats:
        if holds_numbers(self._raw):
            return as_floats(self._raw, self._settings)[0]
        try:
            return self._read("numeric").values
        except InputError:
            if not cells.is_text(self.written):
                return np.full(len(self._raw), np.nan)
            return numbers.parse(self.written.cast(TEXT), self._settings.decimal or ".")

    def _times(self) -> Floats:
        spec = spec_for(self._name, self._schema, "numeric", of_times=True)
        with suppress(InputError):
            return read_column(spec, self._raw, self._settings).values
        encoded = self.written.dictionary_encode()
        times = _readable_times(encoded.dictionary, spec, self._settings, [_MOST_MISFITS])
        return np.append(times, np.nan)[encoded.indices.fill_null(-1).to_numpy()]

    def _read(self, kind: str) -> Column:
        is_encoded = kind == "categorical" and pa.types.is_dictionary(self.written.type)
        raw = self.written if is_encoded else self._raw
        return read_column(spec_for(self._name, self._schema, kind), raw, self._settings)

    def _as_stored(self, number: Any) -> Any:
        """A float32 column has 0.1 as a number that is a little more."""
        is_narrow = as_arrow(self._raw[:0]).type == pa.float32()
        with np.errstate(over="ignore"):
            return np.float64(np.float32(number)) if is_narrow else number

    def _is_listed(self, rule: Rule) -> Mask:
        spec = spec_for(self._name, self._schema, "numeric" if self._is_numeric else "categorical")
        values = allowed(rule, spec, self._settings)
        if self._is_numeric:
            return np.isin(self._numbers, self._as_stored(np.array(values)))
        return self._read("categorical").codes_in(values, -1) >= 0

    def _matches(self, pattern: str) -> Mask:
        """By RE2, whose time is linear in a cell's length."""
        array = self.written
        labels: Sequence[Any] | pa.Array = array
        codes = None
        if pa.types.is_dictionary(array.type):
            labels, codes = array.dictionary, array.indices.fill_null(-1).to_numpy()
        elif array.type != TEXT:
            column = self._read("categorical")
            labels, codes = pa.array(column.categories, TEXT), column.values
        found = pc.match_substring_regex(labels, f"^(?:{pattern})$").fill_null(False)
        matches = found.to_numpy(zero_copy_only=False)
        return matches if codes is None else np.append(matches, False)[codes]


def plain_values(array: pa.Array, most: int) -> list[Any]:
    """The first few distinct ones, as numbers or text."""
    if not pa.types.is_large_list(array.type):
        array = array.unique()
    values = array[:most].to_pylist()
    return [one if type(one) in (int, float, str) else str(one) for one in values]


def _text_hashes(text: pa.Array) -> Bits:
    """Eight bytes at a time from Arrow's buffer, since making Python's strings is far slower."""
    _, offsets, data = text.cast(pa.large_string()).buffers()
    edges = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    padded = np.append(np.frombuffer(data or b"", np.uint8)[edges[0] : edges[-1]], _PADDING)
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))  # one begins at every byte
    starts, lengths = edges[:-1] - edges[0], np.diff(edges)
    bits = scramble(lengths.astype(np.uint64), 1)
    for at in range(0, min(lengths.max(initial=0), _LONGEST_BY_WORDS), 8):
        word = words[np.minimum(starts + at, len(words) - 1)] & _MASKS[(lengths - at).clip(0, 8)]
        bits = np.where(lengths > at, scramble(bits ^ word, 1), bits)
    if len(long := np.flatnonzero(lengths > _LONGEST_BY_WORDS)):
        bits[long] = hash_texts(text.take(long).to_numpy(zero_copy_only=False))
    return bits


def _readable_times(
    array: pa.Array, spec: ColumnSpec, settings: ComparisonSettings, tries: list[int]
) -> Floats:
    """By halves, since one cell that is no time spoils the reading of all. NaN for such a cell."""
    with suppress(InputError):
        return read_column(spec, array, settings).values
    tries[0] -= 1
    if len(array) == 1 or tries[0] < 0:
        return np.full(len(array), np.nan)
    halves = array[: len(array) // 2], array[len(array) // 2 :]
    return np.concatenate([_readable_times(half, spec, settings, tries) for half in halves])
