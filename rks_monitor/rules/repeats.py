"""The repeated values of a column, exactly and in flat memory.

Equal values have equal hashes, so the hashes can be searched a range at a time. A local table's
hashes wait in a temporary file, so that it is read only once. A cluster computes them again.
"""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from rks_monitor.rules.breaches import MOST_POSITIONS, MOST_VALUES, Breach, Breaches, Clause, merged
from rks_monitor.rules.cells import plain_values
from rks_monitor.tables.hashing import Bits

T = TypeVar("T")

MOST_HELD = 2**22  # hashes, about
PART = np.uint64(2**10 - 1)  # in a batch of several periods, these bits of a hash say which
NO_VALUE = np.uint64(2**64 - 1)  # the hash of a missing value, which no range holds
_IN_MEMORY = 2**24  # bytes


class Hashed(NamedTuple):
    """One piece of a column. `values` reads them, unless they are private."""

    start: int
    hashes: Bits
    values: Callable[[], pa.Array] | None


class Pieces(Protocol):
    def fold(self, summarise: Callable[[Hashed], T], merge: Callable[[T, T], T]) -> T: ...


class Spool:
    """Pieces in a file that has no name, and so is gone when it is closed."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._pieces: list[tuple[int, int, int, int]] = []
        self._lock = threading.Lock()

    def add(self, piece: Hashed) -> None:
        values = pa.BufferOutputStream()
        if piece.values is not None:
            batch = pa.record_batch([piece.values()], ["values"])
            with pa.ipc.new_stream(values, batch.schema) as writer:
                writer.write_batch(batch)
        with self._lock:
            offset, size = self._file.tell(), self._file.write(piece.hashes.data)
            self._pieces.append((piece.start, offset, size, self._file.write(values.getvalue())))

    def fold(self, summarise: Callable[[Hashed], T], merge: Callable[[T, T], T]) -> T:
        return reduce(merge, map(summarise, self._read()))

    def close(self) -> None:
        self._file.close()

    def _read(self) -> Iterator[Hashed]:
        for start, offset, size, more in self._pieces:
            values = partial(self._values, offset + size, more) if more else None
            yield Hashed(start, np.frombuffer(self._bytes(offset, size), np.uint64), values)

    def _values(self, offset: int, size: int) -> pa.Array:
        return pa.ipc.open_stream(self._bytes(offset, size)).read_next_batch().column(0)

    def _bytes(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(size)


def repeats(pieces: Pieces, n_rows: int, column: str, *, by_part: bool) -> Breaches:
    """A value's first row is no breach, but is among the rows that are shown."""
    mask = PART if by_part else np.uint64(0)
    n_ranges = -(-max(n_rows, 1) // MOST_HELD)
    edges = [np.uint64(int(NO_VALUE) * at // n_ranges) for at in range(n_ranges + 1)]
    counts, examples = np.zeros(int(mask) + 1, np.int64), np.empty(0, np.uint64)
    for low, high in pairwise(edges):
        held = pieces.fold(partial(_within, low, high, mask), _joined)
        again = _again(np.concatenate(held.hashes))
        counts += held.n_dropped + np.bincount((again & mask).astype(int), minlength=len(counts))
        examples = _few(np.concatenate([examples, again, *held.examples]), mask)
    if not len(examples):
        return {}
    found = pieces.fold(partial(_located, examples, mask, column), merged)
    return {key: Breach(int(counts[key.part]), b.positions, b.values) for key, b in found.items()}


class _Held(NamedTuple):
    """A piece whose hashes crowd into one range drops its own repeats, and counts them by part."""

    hashes: list[Bits]
    n_dropped: np.ndarray
    examples: list[Bits]


def _within(low: np.uint64, high: np.uint64, mask: np.uint64, piece: Hashed) -> _Held:
    hashes = piece.hashes.compress(piece.hashes - low < high - low)
    again = hashes[:0]
    if len(hashes) > 1.5 * len(piece.hashes) * float(high - low) / float(NO_VALUE):
        again = _again(hashes)
        hashes = hashes[np.append(True, hashes[1:] != hashes[:-1])]
    n_dropped = np.bincount((again & mask).astype(int), minlength=int(mask) + 1)
    return _Held([hashes], n_dropped, [_few(again, mask)])


def _joined(one: _Held, other: _Held) -> _Held:
    return _Held(
        one.hashes + other.hashes, one.n_dropped + other.n_dropped, one.examples + other.examples
    )


def _again(hashes: Bits) -> Bits:
    """Each but the first of equal ones. It sorts `hashes` in place."""
    hashes.sort()
    return hashes[1:][hashes[1:] == hashes[:-1]]


def _few(hashes: Bits, mask: np.uint64) -> Bits:
    """Of each part, one more than can be listed."""
    distinct = np.unique(hashes)
    ordered = distinct[np.argsort(distinct & mask, kind="stable")]
    parts = ordered & mask
    return ordered[np.arange(len(parts)) - parts.searchsorted(parts) <= MOST_VALUES]


def _located(wanted: Bits, mask: np.uint64, column: str, piece: Hashed) -> Breaches:
    rows = np.flatnonzero(np.isin(piece.hashes, wanted))
    parts = piece.hashes[rows] & mask
    values = piece.values() if piece.values and len(rows) else None
    return {
        Clause(column, "unique", int(part)): Breach(
            0,
            tuple((own[:MOST_POSITIONS] + piece.start).tolist()),
            () if values is None else tuple(plain_values(values.take(own), MOST_VALUES + 1)),
        )
        for part in np.unique(parts)
        for own in [rows[parts == part]]
    }
