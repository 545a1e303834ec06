"""The keys by which labels find the stored rows of batches."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from datetime import tzinfo

import numpy as np
import pandas as pd

from rks_monitor.errors import InputError, quoted
from rks_monitor.impact.texts import Texts, as_texts
from rks_monitor.store import Entry, Store
from rks_monitor.tables import names, tokens
from rks_monitor.tables.arrow import plain
from rks_monitor.tables.keys import Spellings

# The key columns that hold times, each with its zone if it has one.
Zones = dict[str, tzinfo | None]

_EXAMPLES = 200


class StoredKeys:
    """The keys of some batches' stored rows, and how they are spelt.

    Attributes
    ----------
    hashes : dict
        For each batch that has the columns `on`, those of its keys.
    distinct, copies : ndarray
        The distinct hashes, and how many rows have each.
    """

    def __init__(self, store: Store, entries: Iterable[Entry], on: Sequence[str]) -> None:
        self.on, self._spellings = on, Spellings()
        self.hashes: dict[Entry, np.ndarray] = {}
        self.examples: Texts = np.empty(0, object)
        zones = []
        for entry in entries:
            frame = store.sample(entry)
            if frame is not None and (keys := keys_of(frame, on)) is not None:
                keys = keys[pd.notna(keys)]
                self._spellings.learn(keys)
                self.hashes[entry] = pd.util.hash_array(keys)
                self.examples = np.concatenate([keys[:_EXAMPLES], self.examples[:_EXAMPLES]])
                zones.append(_zones(frame, on))
        # Each stored key is written in its own batch's zone, so only a common one can be used.
        self._times = zones[0] if len(set(map(str, zones))) == 1 else {}
        every = np.concatenate([np.empty(0, np.uint64), *self.hashes.values()])
        self.distinct, self.copies = np.unique(every, return_counts=True)

    def in_stored_zones(self, keys: Texts) -> Texts:
        """With their times as the batches have them. A key that holds no such time is None."""
        if not self._times:
            return keys
        parts = [(key,) if len(self.on) == 1 else json.loads(key) for key in keys]
        frame = pd.DataFrame(parts, columns=list(self.on), dtype=object)
        for name, zone in self._times.items():
            parsed = pd.to_datetime(frame[name], errors="coerce", format="ISO8601", utc=True)
            frame[name] = parsed.dt.tz_convert(zone)
        respelt = keys_of(frame, self.on)
        assert respelt is not None
        return respelt

    def matching(self, keys: pd.Series) -> pd.DataFrame:
        """Those that a stored row has: each one's `key` as it is stored, and its `hash`."""
        spelt = keys.to_numpy(dtype=object, copy=True)
        is_exact = self._has(spelt)
        found, left = is_exact.copy(), np.flatnonzero(~is_exact)
        for others in self._spellings.candidates(spelt[left]):
            fit = self._has(others) & ~found[left]
            spelt[left[fit]], found[left[fit]] = others[fit], True
        matched = pd.DataFrame({"key": spelt[found]}, keys.index[found], dtype=object)
        return matched.assign(hash=pd.util.hash_array(spelt[found]), is_exact=is_exact[found])

    def look_like(self, keys: Texts) -> bool:
        """Whether a batch that is yet to come may have some of these keys."""
        forms = [set(map(_form, filter(None, side))) for side in (self.examples, keys)]
        return bool(forms[1]) and (not forms[0] or not forms[0].isdisjoint(forms[1]))

    def contrast(self, keys: Texts) -> str:
        """Some keys of each side, which show it if they are written differently."""
        stored, given = (quoted(side[:3]) or "nothing" for side in (self.examples, keys))
        told = f"Keys are like {stored} in the checked rows, and like {given} in the labels."
        marks = {tokens.mark_in(key) for key in (*self.examples[:1], *keys[:1])} - {None}
        return f"The batches had another {tokens.VARIABLE}, or none." if len(marks) > 1 else told

    def _has(self, keys: Texts) -> np.ndarray:
        return pd.Index(pd.util.hash_array(keys)).isin(self.distinct)


def keys_of(frame: pd.DataFrame, on: Sequence[str]) -> Texts | None:
    """None if the table lacks one of the columns."""
    found = names.locate(on, list(frame.columns))
    if len(found) < len(on):
        return None
    parts = [as_texts(frame[found[name]]) for name in on]
    if len(parts) == 1:
        return parts[0]
    keys = (None if None in key else json.dumps(key) for key in zip(*parts, strict=True))
    return np.array(list(keys), dtype=object)


def require_secret(frame: pd.DataFrame, on: Sequence[str]) -> None:
    """Tokens that were made with none say nothing of a row in another table."""
    for name in names.locate(on, list(frame.columns)).values():
        if tokens.mark_of(plain(frame[name].dropna()[:1])) == tokens.NO_SECRET:
            raise InputError(
                f"The key {name!r} is private, so labels can be matched only with the secret. "
                f"Set {tokens.VARIABLE}, as it was when the batches were checked."
            )


def _form(key: str) -> str:
    """
    >>> _form("ORD-1000"), _form("a7f3"), _form("1000")
    ('x-x', 'x', '9')
    """
    if mark := tokens.mark_in(key):
        return mark
    return "9" if key.isdigit() else re.sub(r"[^\W_]+", "x", key)


def _zones(frame: pd.DataFrame, on: Sequence[str]) -> Zones:
    columns = {name: frame[spelt] for name, spelt in names.locate(on, list(frame.columns)).items()}
    return {name: cells.dt.tz for name, cells in columns.items() if cells.dtype.kind == "M"}
