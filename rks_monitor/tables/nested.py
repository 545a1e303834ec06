"""Columns from the insides of dicts, structs, maps and lists.

A frame keeps such a column whole, and `plain` spells its cells as JSON, so every source and the
store give the same parts. A part's name says how to compute it:

- ``user.age`` is a field, and ``user.n_keys`` the number of keys.
- ``tags.length`` is a list's length, and ``tags[]`` one of its elements.
- ``tags[].has(sale)`` and ``sizes[].mean`` sum up all the elements.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from rks_monitor import limits
from rks_monitor.errors import InputError, quoted
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import cells, identifiers, literals, names, vectors
from rks_monitor.tables.arrow import TEXT, from_cells
from rks_monitor.tables.columns import Raw, as_arrow, raw_columns
from rks_monitor.tables.elements import STATISTICS, Elements

_MOST_RARE_KEYS = 20  # with more, the keys are data, such as ids, and not names of fields
_RARE_SHARE = 0.01
_MOST_INTEGER_KEYS = 100  # with more, pairs of integers are points and not a map's entries


class _OtherStructureError(Exception):
    """The values are not of the kind that a name asks for."""


class _Node:
    """The values at one path. Inside a list, `rows` gives the row that each belongs to."""

    def __init__(
        self,
        name: str,
        values: list[Any],
        rows: NDArray[np.intp] | None,
        n_rows: int,
        settings: ComparisonSettings,
    ) -> None:
        self.name, self.values, self.rows, self.n_rows = name, values, rows, n_rows
        self.settings = settings
        self.fields_read: dict[str, _Node] = {}

    def part(self, name: str) -> pa.Array | None:
        """The column of this name, or None if no value has a key that it needs."""
        rest = name[len(self.name) :]
        if not rest and self.rows is None:
            return self._array
        if self.lists is not None and rest.startswith("[]"):
            return self._items.part(name)
        is_length = names.is_within(name, f"{self.name}.length")
        if self.lists is not None and is_length and "length" not in self.keys:
            return self._sizes("length", self.lists).part(name)
        for path in reversed([*names.parents(name), name]):
            if len(path) > len(self.name) and (key := path[len(self.name) + 1 :]) in self.keys:
                return self._field(key).part(name)
        if self.dicts is not None and names.is_within(name, f"{self.name}.n_keys"):
            return self._sizes("n_keys", self.dicts).part(name)
        if self.rows is not None and (summary := self._elements.summary(rest)) is not None:
            return summary
        if self.dicts is None or rest.startswith("[]"):
            raise _OtherStructureError
        return None

    def part_names(self, wanted: Collection[str], notes: list[str]) -> Iterator[str]:
        """The columns that describe these values."""
        has_integer_keys = self.lists is not None and all(map(str.isdigit, self.keys))
        if self.keys and not (has_integer_keys and len(self.keys) > _MOST_INTEGER_KEYS):
            yield from self._field_names(wanted, notes)
        elif self.lists and any(self.lists) and not self._is_vector():
            yield from self._sizes("length", self.lists).part_names(wanted, notes)
            yield from self._items.part_names(wanted, notes)
        elif self.rows is None:
            yield self.name
        else:
            is_numeric = self.name not in wanted and self._holds_quantities()
            suffixes = [*(STATISTICS if is_numeric else [""]), *self._elements.flags()]
            yield from (self.name + suffix for suffix in suffixes)

    @cached_property
    def dicts(self) -> list[dict[str, Any] | None] | None:
        """The values as dicts, if all are dicts or the entries of maps."""
        values = self._containers
        if values is None or list not in set(map(type, values)):
            return values
        try:
            return [_as_dict(value) if isinstance(value, list) else value for value in values]
        except _OtherStructureError:
            return None

    @cached_property
    def lists(self) -> list[list[Any] | None] | None:
        values = self._containers
        return None if values is None or dict in set(map(type, values)) else values

    @cached_property
    def keys(self) -> Counter[str]:
        return Counter(chain.from_iterable(filter(None, self.dicts or ())))

    @cached_property
    def _containers(self) -> list[Any] | None:
        kinds = set(map(type, self.values)) - {type(None)}
        if kinds == {str}:
            return literals.parse(self.values, self.name)
        if kinds <= {dict, list}:
            return self.values
        # pandas marks a missing dict or list with NaN.
        values = [None if value != value else value for value in self.values]
        return values if set(map(type, values)) <= {dict, list, type(None)} else None

    @cached_property
    def _array(self) -> pa.Array:
        return from_cells(np.fromiter(self.values, object, len(self.values)))

    @cached_property
    def _items(self) -> _Node:
        lists = [value or () for value in self.lists or ()]
        rows = np.arange(self.n_rows) if self.rows is None else self.rows
        rows = np.repeat(rows, np.fromiter(map(len, lists), np.intp, len(lists)))
        items = list(chain.from_iterable(lists))
        return _Node(f"{self.name}[]", items, rows, self.n_rows, self.settings)

    @cached_property
    def _elements(self) -> Elements:
        assert self.rows is not None
        return Elements(self._array, self.rows, self.n_rows, self.settings)

    def _field(self, key: str) -> _Node:
        if key not in self.fields_read:
            values = [value.get(key) if value else None for value in self.dicts or ()]
            self.fields_read[key] = self._beside(key, values)
        return self.fields_read[key]

    def _sizes(self, word: str, values: list[Any]) -> _Node:
        return self._beside(word, [None if value is None else len(value) for value in values])

    def _beside(self, word: str, values: list[Any]) -> _Node:
        return _Node(f"{self.name}.{word}", values, self.rows, self.n_rows, self.settings)

    def _field_names(self, wanted: Collection[str], notes: list[str]) -> Iterator[str]:
        fewest = max(_RARE_SHARE * len(self.values), 5)
        rare = {
            key for key, count in self.keys.items() if count < min(fewest, len(self.values) / 2)
        }
        if len(rare) > _MOST_RARE_KEYS:
            notes.append(
                f"Column {self.name!r} has {len(rare):,} rare keys ({quoted(sorted(rare), 3)}). "
                "They are counted, but their values are not tested."
            )
            yield from self._sizes("n_keys", self.dicts or []).part_names(wanted, notes)
        for key in self.keys:
            if len(rare) <= _MOST_RARE_KEYS or key not in rare:
                yield from self._field(key).part_names(wanted, notes)

    def _is_vector(self) -> bool:
        widths = set(map(len, filter(None, self.lists or ())))
        return self.rows is None and len(widths) == 1 and self._items._holds_numbers()

    def _holds_numbers(self) -> bool:
        kinds = set(map(type, self.values)) - {type(None)}
        return bool(kinds) and kinds <= {int, float}

    def _holds_quantities(self) -> bool:
        """Whether these are numbers whose mean says something, unlike ids or times."""
        values = self._elements.numbers() if self._holds_numbers() else None
        if values is None or identifiers.are_long_codes(values):
            return False
        return identifiers.among_numbers(self.name, values) is None


def split(name: str, raw: Raw, settings: ComparisonSettings) -> tuple[dict[str, Raw], list[str]]:
    """A reference's column as its parts, or as itself if it has none, and notes for the user."""
    if isinstance(raw, np.ndarray):
        return {name: raw}, []
    if not _may_have_parts(raw, settings):
        return {name: raw}, _notes_on_strays(name, raw, settings)
    node = _root(name, raw, settings)
    notes: list[str] = []
    parts = list(node.part_names(settings.categorical, notes))
    if parts == [name]:
        return {name: raw}, _notes_on_strays(name, raw, settings)
    names.check_count(len(parts), f"column {name!r}")
    found = {part: _part_or_none(node, part) for part in parts}
    if unreadable := [part for part, array in found.items() if array is None]:
        notes.append(f"Not tested, since other keys give the same names: {quoted(unreadable)}.")
    return {part: array for part, array in found.items() if array is not None}, notes


class Parts:
    """Computes the parts of a frame's nested columns by their names.

    `whole` names the columns that are known to have no parts, as "a" has none beside "a.1".
    """

    def __init__(
        self, frame: pd.DataFrame, settings: ComparisonSettings, whole: Collection[str] = ()
    ) -> None:
        self._frame, self._settings, self._whole = frame, settings, whole
        self._roots: dict[str, _Node] = {}
        self.columns_read: set[str] = set()

    def has_parent(self, name: str) -> bool:
        return self._parent(name) is not None

    def is_parent_empty(self, name: str) -> bool:
        """Whether the column that `get` looked in for a name holds nothing at all."""
        parent = self._parent(name)
        return parent is not None and all(cell is None for cell in self._roots[parent[0]].values)

    def get(self, name: str) -> pa.Array | None:
        """None if no cell has the key. Cells of another structure raise `InputError`."""
        if (parent := self._parent(name)) is None:
            return None
        path, column = parent
        if path not in self._roots:
            self.columns_read.add(column)
            (raw,) = raw_columns(self._frame, [column])
            self._roots[path] = _root(path, as_arrow(raw), self._settings)
        try:
            return self._roots[path].part(name)
        except _OtherStructureError:
            raise InputError(
                f"Column {column!r} does not hold the lists or fields that it holds in the "
                f"reference, so {name!r} cannot be read. Convert it, or name it in `exclude`."
            ) from None

    def keys_not_read(self) -> list[str]:
        """The names of the keys beside those that were asked for."""
        found, nodes = [], list(self._roots.values())
        while nodes:
            node = nodes.pop()
            if node.fields_read:
                found += [f"{node.name}.{key}" for key in node.keys if key not in node.fields_read]
            nodes += node.fields_read.values()
        return sorted(found)

    def _parent(self, name: str) -> tuple[str, str] | None:
        """The longest start of a name that is a column, and how the frame spells that."""
        paths = [path for path in names.parents(name) if path not in self._whole]
        found = {path: path for path in paths if path in self._frame}
        found = found or (names.locate(paths, self._frame.columns) if paths else {})
        return max(found.items(), key=lambda pair: len(pair[0]), default=None)


def _part_or_none(node: _Node, name: str) -> pa.Array | None:
    try:
        return node.part(name)
    except _OtherStructureError:
        return None


def _may_have_parts(array: pa.Array, settings: ComparisonSettings) -> bool:
    """A quick look, which spares plain text and embeddings from being taken apart."""
    if array.type == TEXT:
        text = cells.cleaned(array, settings).drop_null()
        if len(text) == 0 or not text[0].as_py().startswith(literals.OPENINGS):
            return False
        is_map = cells.matches(text[:1], r"\[\[\d+, [^,]+\]\]").all()  # with one entry
        # Reading a vector drops the brackets around it, however many they are.
        is_deep = pc.starts_with(text, "[" * (limits.MAX_NESTING + 1)).true_count
        if is_map or is_deep or (array := vectors.from_text(text)) is None:
            return True
    return types.is_large_list(array.type) and len(np.setdiff1d(vectors.lengths(array), [0])) > 1


def _notes_on_strays(name: str, array: pa.Array, settings: ComparisonSettings) -> list[str]:
    """A note if a few plain values keep a column of lists or dicts from being taken apart."""
    if array.type != TEXT:
        return []
    text = cells.cleaned(array, settings).drop_null()
    opens = cells.matches(text, r"(?s)[\[{].*")
    if opens.all() or opens.mean() < 0.5:
        return []
    if literals.parse([text[int(opens.argmax())].as_py()], name) is None:
        return []
    stray = quoted([text[int(opens.argmin())].as_py()])
    return [
        f"Column {name!r} has values such as {stray} among its lists or dicts, so their contents "
        "are not tested. Convert such values, or list them in `missing_values`."
    ]


def _root(name: str, array: pa.Array, settings: ComparisonSettings) -> _Node:
    if array.type == TEXT or types.is_dictionary(array.type):
        array = cells.cleaned(array.cast(TEXT), settings)
    return _Node(name, array.to_pylist(), None, len(array), settings)


def _as_dict(entries: list[Any]) -> dict[str, Any]:
    """A map as Arrow gives it, in pairs, or as records of a key and a value."""
    found = {}
    for entry in entries:
        if isinstance(entry, dict) and entry.keys() == {"key", "value"}:
            entry = [entry["key"], entry["value"]]
        if not (isinstance(entry, list) and len(entry) == 2 and type(entry[0]) in (str, int)):
            raise _OtherStructureError
        found[str(entry[0])] = entry[1]
    if len(found) < len(entries):
        raise _OtherStructureError
    return found
