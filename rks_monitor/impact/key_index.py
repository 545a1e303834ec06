"""Which batches can hold some keys, known without reading their rows.

A batch's line in the index has the range of each column that may be a key, which settles it for
ids that rise. For the others, a small object beside the report has the keys' hashes.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rks_monitor.impact.texts import as_texts
from rks_monitor.store import Entry, Store
from rks_monitor.tables import keys, names
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import Source

_MOST_COLUMNS = 4
_LONGEST_KEY = 99  # characters
_SERIAL = re.compile(r"\d\d[A-Z]{0,8}[\d_-]+|\d\d[a-z]{1,8}[_-]\d+")  # with its length before it
_ANY = ["0", "a"]  # every key is between these, since it begins with a digit


class KeyIndex(NamedTuple):
    """By column: its first and last keys, and the hashes of all."""

    ranges: dict[str, list[str]]
    hashes: dict[str, str]

    @classmethod
    def of(cls, frame: pd.DataFrame, schema: Schema, key: Sequence[str]) -> KeyIndex:
        named = names.locate(key, frame.columns).values()
        tested = {spec.name for spec in schema.columns}
        index = cls({}, {})
        for name in sorted(frame, key=lambda name: (name not in named, name in tested)):
            if pd.api.types.infer_dtype(frame[name]) not in ("string", "integer"):
                continue
            if name not in named and 2 * frame[name].nunique() <= len(frame):
                continue
            own = _sortable(frame[name])
            if len(own) and len(own[-1]) < 2 + _LONGEST_KEY:
                ends = [own[0], own[-1]]
                # The log outlives a prune, so it gets no name and no address.
                index.ranges[name] = ends if all(map(_SERIAL.fullmatch, ends)) else _ANY
                index.hashes[name] = base64.b64encode(_hashes(own).tobytes()).decode()
            if len(index.ranges) == _MOST_COLUMNS:
                break
        return index


def holders(
    store: Store, entries: Sequence[Entry], labels: Source, on: Sequence[str]
) -> list[Entry]:
    """The batches that may have a key of these labels. Any that has no index may."""
    ranges = {e: e.summary["keys"] for e in entries if "keys" in e.objects}
    unlikely = {e: names.locate(on, own) for e, own in ranges.items()}
    for frame in labels.frames() if any(unlikely.values()) else ():
        wanted = {
            n: _sortable(frame[spelt]) for n, spelt in names.locate(on, frame.columns).items()
        }
        for entry, indexed in list(unlikely.items()):
            within = {
                spelt: _between(wanted[name], *ranges[entry][spelt])
                for name, spelt in indexed.items()
                if name in wanted
            }
            if all(map(len, within.values())) and _has_some(store, entry, within.items()):
                del unlikely[entry]
    return [entry for entry in entries if not unlikely.get(entry)]


def _has_some(store: Store, entry: Entry, wanted: Iterable[tuple[str, keys.Keys]]) -> bool:
    stored: dict[str, Any] = {}
    for name, own in wanted:
        stored = stored or store.extra(entry, "keys") or {}
        if not np.isin(np.frombuffer(base64.b64decode(stored[name]), "<u4"), _hashes(own)).any():
            return False
    return True


def _sortable(column: pd.Series) -> keys.Keys:
    """The distinct keys in one spelling and in order, each behind its length: 9 is before 10."""
    texts = as_texts(column.drop_duplicates())
    plain = keys.plain(texts[pd.notna(texts)])
    return np.array(sorted({f"{min(len(key), _LONGEST_KEY):02d}{key}" for key in plain}), object)


def _between(ordered: keys.Keys, first: str, last: str) -> keys.Keys:
    return ordered[ordered.searchsorted(first) : ordered.searchsorted(last, "right")]


def _hashes(texts: keys.Keys) -> np.ndarray:
    return pd.util.hash_array(texts, categorize=False).astype("<u4")
