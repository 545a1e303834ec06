"""Keys that two writers spell differently, as 001000 and 1000."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Keys = NDArray[np.object_]  # text; a key of several columns is a JSON list of texts

_HEX = "-?".join(f"([0-9a-fA-F]{{{n}}})" for n in (8, 4, 4, 4, 12))
_UUID = rf'(^|")\{{?{_HEX}\}}?("|$)'
_PADDED = r'(^|")0+([0-9]+(?:"|$))'


class Spellings:
    """Finds the stored key that a key stands for, where only one can be meant."""

    def __init__(self) -> None:
        self._by_plain: dict[str, str | None] = {}

    def learn(self, stored: Keys) -> None:
        bares = plain(stored)
        differ = bares != stored
        for bare, spelt in zip(bares[differ], stored[differ], strict=True):
            self._by_plain[bare] = spelt if self._by_plain.get(bare, spelt) == spelt else None

    def candidates(self, keys: Keys) -> Iterable[Keys]:
        """Other ways to write each key: without its padding, or with the stored keys' own."""
        yield plain(keys)
        if self._by_plain:
            found = pd.Series(keys, dtype=object).map(self._by_plain).to_numpy(dtype=object)
            yield np.where(pd.isna(found), keys, found)


def plain(keys: Keys | pa.Array) -> Keys:
    """Integers without leading zeros, and UUIDs in lower case with hyphens."""
    text = pc.replace_substring_regex(pa.array(keys, pa.large_string()), _PADDED, r"\1\2")
    hyphenated = pc.replace_substring_regex(text, _UUID, r"\1\2-\3-\4-\5-\6\7")
    text = pc.if_else(pc.match_substring_regex(text, _UUID), pc.utf8_lower(hyphenated), text)
    return text.to_numpy(zero_copy_only=False)
