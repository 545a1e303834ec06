"""The limit on nesting, checked without recursion before any library recurses into a value."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from rks_monitor import limits
from rks_monitor.errors import InputError

_CONTAINERS = (dict, list, tuple, set, frozenset, np.ndarray)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def too_deep(subject: str) -> InputError:
    return InputError(
        f"{subject} has values nested more than {limits.MAX_NESTING} deep, which is the limit. "
        "Flatten them, or remove them from the table."
    )


def check_schema(schema: pa.Schema) -> None:
    for field in schema:
        kinds = [field.type]
        for _ in range(limits.MAX_NESTING + 1):
            kinds = [inner for kind in kinds for inner in _inner_types(kind)]
            if not kinds:
                break
        else:
            raise too_deep(f"Column {field.name!r}")


def check_cells(cells: Collection[Any], subject: str) -> None:
    """A list that holds itself is too deep as well."""
    holders: list[Any] = [cells]
    for _ in range(limits.MAX_NESTING + 1):
        if not any(issubclass(kind, _CONTAINERS) for kind in set(map(type, _contents(holders)))):
            return
        inner = {id(cell): cell for cell in _contents(holders) if isinstance(cell, _CONTAINERS)}
        holders = list(inner.values())
    raise too_deep(subject)


def check_records(text: bytes, subject: str) -> None:
    """For JSON objects that are each a row, and so one level deeper than their cells."""
    if b"\\" in text:
        text = re.sub(rb"(?s)\\.", b"", text)
    marks = np.frombuffer(text.translate(None, _NOT_STRUCTURE), np.uint8)
    marks = marks[~np.logical_xor.accumulate(marks == ord('"'))]
    opens = (marks == ord("[")) | (marks == ord("{"))
    closes = (marks == ord("]")) | (marks == ord("}"))
    depths = np.cumsum(opens.view(np.int8) - closes.view(np.int8), dtype=np.int32)
    if depths.max(initial=0) > limits.MAX_NESTING + 1:
        raise too_deep(subject)


def _inner_types(kind: pa.DataType) -> list[pa.DataType]:
    while isinstance(kind, pa.BaseExtensionType | pa.DictionaryType):
        kind = kind.value_type if isinstance(kind, pa.DictionaryType) else kind.storage_type
    if pa.types.is_map(kind):
        return [kind.key_type, kind.item_type]
    return [kind.field(at).type for at in range(kind.num_fields)]


def _contents(holders: Iterable[Any]) -> Iterable[Any]:
    return chain.from_iterable(map(_items, holders))


def _items(holder: Any) -> Iterable[Any]:
    if isinstance(holder, np.ndarray):
        return holder.flat if holder.dtype == object else ()
    return holder.values() if isinstance(holder, dict) else holder
