"""Tokens, such as ``private:3fa1:9c0e5d27b41f86aa``, which stand for private values.

The middle part marks the secret, so that tokens of two secrets are never compared.
"""

from __future__ import annotations

import hashlib
import logging
import os
import re
from dataclasses import dataclass, field
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import cells, keys
from rks_monitor.tables.arrow import TEXT

_log = logging.getLogger("rks_monitor")

VARIABLE = "RKS_MONITOR_SECRET"
NO_SECRET = "none"
_TOKEN = re.compile(rf"private:([0-9a-f]{{4}}|{NO_SECRET}):[0-9a-f]{{16}}")
_SHORTEST_SECRET = 16
# What some writers add to a value and others drop: a number's plus, a time's T, and midnight.
_RESPELT = {
    r"^\+([0-9]+)$": r"\1",
    r"^([0-9]{4}-[0-9]{2}-[0-9]{2})T([0-9]{2}:)": r"\1 \2",
    r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00(\.0+)?$": r"\1",
}


@dataclass(frozen=True)
class Secret:
    key: bytes = field(repr=False)
    mark: str


def secret() -> Secret | None:
    """The environment's. It is no setting, since settings are stored with every report."""
    text = os.environ.get(VARIABLE, "").strip()
    return _stretched(text) if text else None


@lru_cache(maxsize=4)
def _stretched(text: str) -> Secret:
    """Slowly, since whoever has the store can try one secret after another."""
    if len(text) < _SHORTEST_SECRET:
        _log.warning("%s is short enough to guess. Use 32 random characters.", VARIABLE)
    derived = hashlib.pbkdf2_hmac("sha256", os.fsencode(text), b"rks-monitor", 200_000)
    return Secret(derived[:30], derived[30:].hex())


def mark_in(text: str) -> str | None:
    """The mark of a token's secret, or None for any other text.

    >>> mark_in("private:3fa1:9c0e5d27b41f86aa"), mark_in("private room")
    ('3fa1', None)
    """
    found = _TOKEN.fullmatch(text)
    return found[1] if found else None


def mark_of(column: object) -> str | None:
    """The same for a column, going by its first value."""
    if not isinstance(column, pa.Array) or not cells.is_text(column):
        return None
    first = column.drop_null()[:1] if column.null_count else column[:1]
    return mark_in("".join(first.to_pylist()))


class Tokeniser:
    """Gives equal values one token, however they were written. Missing values stay missing.

    With no secret, a token says only which value of this column came first, second and so on,
    so there is nothing to guess from. `salt` then keeps other tables from having the same tokens.

    Attributes
    ----------
    has_met_values : bool
        Whether it was given anything but tokens, which it leaves as they are.
    """

    def __init__(self, secret: Secret | None, salt: bytes, settings: ComparisonSettings) -> None:
        self._settings = settings
        self._hash = hashlib.blake2b(key=secret.key if secret else salt, digest_size=8)
        self._prefix = f"private:{secret.mark if secret else NO_SECRET}:"
        self._numbers: dict[str, str] | None = None if secret else {}
        self.has_met_values = False

    def __call__(self, array: pa.Array) -> pa.Array:
        if array.type == TEXT and cells.matches(array.drop_null(), _TOKEN.pattern).all():
            return array
        if pa.types.is_dictionary(array.type):  # its order may be that of the values
            array = array.cast(TEXT)
        codes, labels = cells.categories(array, self._settings)
        texts = pa.array(labels, TEXT)
        for pattern, plain in _RESPELT.items():
            texts = pc.replace_substring_regex(texts, pattern, plain)
        tokens = [text and self._token(text) for text in keys.plain(texts).tolist()]
        return pa.array(tokens, TEXT).take(pa.array(codes, mask=codes < 0))

    def _token(self, text: str) -> str:
        if text.startswith("private:") and mark_in(text):
            return text
        self.has_met_values = True
        if self._numbers is not None:
            text = self._numbers.setdefault(text, str(len(self._numbers)))
        hashed = self._hash.copy()
        hashed.update(text.encode())
        return self._prefix + hashed.hexdigest()
