"""A frame with tokens in place of the values of its private columns and fields."""

from __future__ import annotations

import difflib
import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from rks_monitor.errors import InputError, quoted
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import cells, literals, names, outputs
from rks_monitor.tables.arrow import TEXT, from_cells, plain
from rks_monitor.tables.hashing import Digest
from rks_monitor.tables.nested import Parts
from rks_monitor.tables.tokens import Secret, Tokeniser

Slot = tuple[Any, Any]  # a dict and a key, or a list and a position


class Hidden(NamedTuple):
    """`replaced` are the columns that held values, and not only tokens."""

    frame: pd.DataFrame
    replaced: list[str]
    notes: list[str]


class Paths:
    """Some names of columns or fields, under any spelling."""

    def __init__(self, wanted: Sequence[str]) -> None:
        lineages = [names.lineage(name) for name in wanted]
        self._own = {lineage[-1] for lineage in lineages}
        self._outer = {path for lineage in lineages for path in lineage[:-1]}

    def cover(self, name: str) -> bool:
        """Whether this is one of them, or lies inside one."""
        return not self._own.isdisjoint(names.lineage(name))

    def lie_in(self, name: str) -> bool:
        return names.lineage(name)[-1] in self._outer

    def meet(self, name: str) -> bool:
        return self.cover(name) or self.lie_in(name)


def hide(
    frame: pd.DataFrame,
    settings: ComparisonSettings,
    secret: Secret | None,
    *,
    order: Sequence[str] = (),
    start: int = 0,
) -> Hidden:
    """`order` are the reference's columns, and `start` is where the frame begins in its table."""
    if not settings.private:
        return Hidden(frame, [], [])
    private, available = Paths(settings.private), frame.columns.tolist()
    named = {name: name for name in available}
    named |= {theirs: ours for ours, theirs in names.by_position(order, available).items()}
    lost = [name for name in settings.private if _has(order, name)]
    lost = [name for name in lost if not _has(list(named.values()), name)]
    known = Paths([*order, *settings.structural_columns()])
    new = [n for n in available if lost and not known.meet(named[n]) and not outputs.is_output(n)]
    chosen = [name for name in available if name in new or private.meet(named[name])]
    rest = "" if secret else Digest.of(frame.drop(columns=chosen)).hex()
    frame, replaced = frame.copy(deep=False), []
    for name in chosen:
        salt = hashlib.sha256(ascii((rest, start, chosen.index(name))).encode()).digest()
        tokenise, array = Tokeniser(secret, salt, settings), plain(frame[name])
        if name in new or private.cover(named[name]):
            array = tokenise(array)
        else:
            array = _with_fields_hidden(array, named[name], private, tokenise, settings)
        frame[name] = array.to_pandas().set_axis(frame.index)
        replaced += [name] * tokenise.has_met_values
    if len(new) > max(len(available) / 2, 1):  # a row of data may have been taken for the header
        numbered = {name: f"column {available.index(name) + 1}" for name in new}
        frame, new = frame.rename(columns=numbered), list(numbered.values())
    note = f"The private {quoted(lost)} is missing, so the new {quoted(new)} is private too."
    return Hidden(frame, replaced, [note] if new else [])


def require_private_columns(frame: pd.DataFrame, settings: ComparisonSettings) -> None:
    """A misspelt name would leave the column that it means in the open."""
    available, parts = frame.columns.tolist(), Parts(frame, settings)
    for name in settings.private:
        try:
            if any(map(Paths([name]).cover, available)) or parts.get(name) is not None:
                continue
        except InputError:  # cells of another structure are hidden whole
            continue
        others = [one for one in available if one not in settings.private]
        close = difflib.get_close_matches(name, others, n=1)
        if name not in settings.exclude or (close and not names.parents(name)):
            advice = "Check its name, or if only batches have it, name it in `exclude` too."
            advice = f"Did you mean {close[0]!r}?" if close and not names.parents(name) else advice
            raise InputError(f"There is no column {name!r}, which `private` names. {advice}")


def _has(columns: Sequence[str], name: str) -> bool:
    return any(map(Paths([name]).meet, columns))


def _with_fields_hidden(
    array: pa.Array, name: str, private: Paths, tokenise: Tokeniser, settings: ComparisonSettings
) -> pa.Array:
    """As JSON. Whatever has not the structure that the names expect becomes one token."""
    if not cells.is_text(array):
        return tokenise(array)
    codes, texts = cells.distinct_texts(array, settings)
    values = [(literals.parse([text], name) or [text])[0] for text in texts]
    slots = [slot for at in range(len(values)) for slot in _slots(values, at, name, private)]
    found = np.fromiter((holder[key] for holder, key in slots), object, len(slots))
    for (holder, key), token in zip(slots, tokenise(from_cells(found)).to_pylist(), strict=True):
        holder[key] = token
    spelt = [json.dumps(one) if isinstance(one, dict | list) else one for one in values]
    return pa.array(spelt, TEXT).take(pa.array(codes, mask=codes < 0))


def _slots(holder: Any, key: Any, path: str, private: Paths) -> Iterator[Slot]:
    """Where the private values are in ``holder[key]``, whose name is `path`."""
    value = holder[key]
    if value is None or not private.meet(path):
        return
    if private.cover(path):
        yield holder, key
    elif isinstance(value, dict) and not private.meet(f"{path}[]"):
        for field in value:
            yield from _slots(value, field, f"{path}.{field}", private)
    elif isinstance(value, list) and private.meet(f"{path}[]"):
        for at in range(len(value)):
            yield from _slots(value, at, f"{path}[]", private)
    else:
        yield holder, key
