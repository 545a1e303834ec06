"""Hashes of rows that are the same in every process, however a table is cut into pieces."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Bits = NDArray[np.uint64]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MISSING = np.float64(np.nan).view(np.uint64)


def scramble(bits: Bits, salt: int) -> Bits:
    """One-to-one and evenly spread: the SplitMix64 generator, read at these positions."""
    mixed = bits * _GOLDEN + np.uint64(salt)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def hash_text(text: str) -> int:
    digest = hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def hash_texts(texts: Any) -> Bits:
    cells = np.asarray(texts, dtype=object)
    try:
        return pd.util.hash_array(cells, categorize=False)
    except UnicodeEncodeError:
        return pd.util.hash_array(np.array([*map(ascii, cells)], dtype=object), categorize=False)


@dataclass(frozen=True)
class Digest:
    """Rows summed up so that their order, and the order of the columns, make no difference."""

    names: frozenset[str]
    total: int

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Digest:
        rows, spare = np.zeros((2, len(frame)), dtype=np.uint64)
        for name in sorted(frame.columns):
            rows ^= _cell_bits(frame[name])
            rows *= _GOLDEN
            rows ^= np.right_shift(rows, np.uint64(29), out=spare)
        return cls(frozenset(frame.columns), int(scramble(rows, 0).sum()))

    def __add__(self, other: Digest) -> Digest:
        return Digest(self.names | other.names, (self.total + other.total) % 2**64)

    def hex(self) -> str:
        return hashlib.sha256(ascii((sorted(self.names), self.total)).encode()).hexdigest()


def _cell_bits(column: pd.Series) -> Bits:
    """Equal numbers get equal bits in any dtype, since one NaN turns a piece's ints to floats."""
    kind = column.dtype.kind
    if kind in "fiub":
        return _number_bits(column)
    if kind in "Mm":
        nanoseconds = np.timedelta64(1, column.dt.unit) // np.timedelta64(1, "ns")
        ticks = column.to_numpy(dtype=f"{kind}8[{column.dt.unit}]").view(np.uint64)
        return np.where(column.isna(), _MISSING, ticks * np.uint64(nanoseconds))
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists and arrays cannot be looked up
        return _object_bits(column.to_numpy(dtype=object))
    return np.append(_object_bits(np.asarray(distinct, dtype=object)), _MISSING)[codes]


def _number_bits(column: pd.Series) -> Bits:
    plain = isinstance(column.dtype, np.dtype)
    values = column.to_numpy(np.float64) if plain else column.to_numpy(np.float64, na_value=np.nan)
    bits = values.view(np.uint64)
    if (missing := np.isnan(values)).any():
        bits = np.where(missing, _MISSING, bits)
    if column.dtype.kind in "iu" and (huge := np.abs(values) >= 2.0**53).any():
        bits = bits.copy()
        bits[huge] = column[huge].to_numpy(dtype=f"{column.dtype.kind}8").view(np.uint64)
    return bits


def _object_bits(cells: NDArray[np.object_]) -> Bits:
    if pd.api.types.infer_dtype(cells, skipna=False) == "string":
        return hash_texts(cells)
    bits = np.array([_one_cell(cell) for cell in cells], dtype=np.uint64)
    texts = np.array([isinstance(cell, str) for cell in cells], dtype=bool)
    bits[texts] = hash_texts(cells[texts])
    return bits


def _one_cell(cell: Any) -> int:
    if isinstance(cell, list | tuple) or (hasattr(cell, "__array__") and np.ndim(cell)):
        try:
            return hash_text(np.asarray(cell, dtype=np.float64).tobytes().decode("latin-1"))
        except (TypeError, ValueError):
            return hash_text(ascii(list(cell)))
    if pd.isna(cell) is True:
        return int(_MISSING)
    if isinstance(cell, float | np.floating | np.bool_) or (
        isinstance(cell, int | np.integer) and abs(int(cell)) < 2**53
    ):
        return int(np.float64(cell).view(np.uint64))
    return hash_text(str(cell))
