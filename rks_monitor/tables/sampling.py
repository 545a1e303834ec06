"""A seeded sample of a table, its row count and its fingerprint, in flat memory.

Each row gets a random key from its position, and the sample is the rows with the smallest
keys. So it does not depend on how the table is cut up, and a smaller one lies inside a larger.
With the setting `key`, a batch's rows get theirs from that, so that snapshots share their sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import names
from rks_monitor.tables.conform import labels
from rks_monitor.tables.hashing import Bits, Digest, hash_text, hash_texts, scramble
from rks_monitor.tables.source import Source, stacked
from rks_monitor.tables.typed import Column

Side = Literal["reference", "batch"]

# Fewer groups than this leave a permutation test little to permute, so large ones are thinned.
_FEWEST_GROUPS = 200
_TIES = np.uint64(2**24 - 1)


@dataclass(frozen=True)
class Sample:
    """Some of a table's rows, in the table's order.

    Attributes
    ----------
    n_rows : int
        Rows in the whole table.
    positions : ndarray
        Where each row of `frame` stands in the table.
    """

    frame: pd.DataFrame
    n_rows: int
    positions: NDArray[np.int64]
    _keys: Bits
    _digest: Digest | None

    @property
    def complete(self) -> bool:
        """Whether this is the whole table."""
        return len(self.frame) == self.n_rows

    def _smallest(self, size: int) -> Sample:
        if len(self._keys) <= size:
            return self
        return self._where(self._keys <= np.partition(self._keys, size - 1)[size - 1])

    def _where(self, wanted: NDArray[np.bool_]) -> Sample:
        return self._take(np.flatnonzero(wanted))

    def _take(self, rows: NDArray[np.intp]) -> Sample:
        frame = self.frame.take(rows).reset_index(drop=True)
        return replace(self, frame=frame, positions=self.positions[rows], _keys=self._keys[rows])


def sample(
    source: Source,
    size: int,
    settings: ComparisonSettings,
    *,
    side: Side,
    fingerprint: bool = False,
) -> Sample:
    """Draw at most `size` rows, each with the same chance, in one pass.

    With ``settings.groups``, a table past `size` takes two more passes, and gives whole groups
    (thinned evenly if they are large); a group has the same luck on both sides. The source
    remembers its largest sample, so ask for that first. With `fingerprint`, the same pass
    answers a later call of `fingerprint`.
    """
    salt = _salt(settings, side)
    by_key = getattr(settings, "key", ()) if side == "batch" else ()
    salt ^= hash_text(repr(by_key)) if by_key else 0
    key = ("groups", settings.groups, salt, size)
    if key in source.memo:
        return source.memo[key]
    drawn = source.memo.get(("sample", salt))
    if drawn is None or (len(drawn.frame) < size and not drawn.complete):
        digest = fingerprint and "digest" not in source.memo
        drawn = source.memo["sample", salt] = _draw(
            source, size, salt, settings if by_key else None, digest=digest
        )
        if digest:
            source.memo["digest"] = drawn._digest
    if drawn.n_rows <= size or settings.groups not in drawn.frame.columns:
        return drawn._smallest(size)
    source.memo[key] = _draw_groups(source, size, salt, settings)
    return source.memo[key]


def remember(
    source: Source, frame: pd.DataFrame, n_rows: int, size: int, settings: ComparisonSettings
) -> None:
    """Give a reference the sample that was once drawn from it for `size`, which saves a pass."""
    salt = _salt(settings, "reference")
    drawn = replace(_keyed(frame, 0, salt), n_rows=n_rows)  # its positions are its own
    if settings.groups in frame.columns:
        source.memo["groups", settings.groups, salt, size] = drawn
    else:
        source.memo["sample", salt] = drawn


def fingerprint(source: Source) -> str:
    """64 hex digits that change with any cell or name, but not with the order of rows."""
    if "digest" not in source.memo:
        source.memo["digest"] = source.fold(lambda frame, _: Digest.of(frame), Digest.__add__)
    return source.memo["digest"].hex()


def group_keys(frame: pd.DataFrame, start: int, settings: ComparisonSettings) -> Bits:
    """A random key for each row's group. A row with no group is a group of its own."""
    assert settings.groups is not None
    column = labels(frame, settings.groups, settings)
    bits = np.append(hash_texts(column.categories), np.uint64(0))[column.values]
    alone = np.flatnonzero(column.missing())
    bits[alone] = start + alone
    return scramble(bits, hash_text(f"{settings.seed} groups"))


def key_bits(columns: Sequence[Column], n_rows: int) -> tuple[Bits, NDArray[np.bool_]]:
    """A hash of each row's key, and whether any part of that key is known."""
    bits, known = np.zeros(n_rows, dtype=np.uint64), np.zeros(n_rows, dtype=bool)
    for column in columns:
        own = np.append(hash_texts(column.categories), np.uint64(0))[column.values]
        bits, known = scramble(bits ^ own, 0), known | ~column.missing()
    return bits, known


def by_entity(frame: pd.DataFrame, luck: Bits, settings: ComparisonSettings) -> Bits:
    """Each row's luck, such that an entity has the same in every table. Its own breaks ties."""
    spelt = names.locate(getattr(settings, "key", ()), frame.columns).values()
    bits, known = key_bits([labels(frame, name, settings) for name in spelt], len(frame))
    return np.where(known, (bits & ~_TIES) | (luck & _TIES), luck)


def first_groups(keys: Bits, most: int) -> pd.Series:
    """By key, the row counts of the groups with the smallest keys."""
    distinct, sizes = np.unique(keys, return_counts=True)
    return pd.Series(sizes[:most], index=distinct[:most])


def add_groups(one: pd.Series, other: pd.Series, most: int) -> pd.Series:
    """From `first_groups` of two pieces of a table, that of both."""
    return one.add(other, fill_value=0).sort_index().iloc[:most]


def _salt(settings: ComparisonSettings, side: Side) -> int:
    return hash_text(f"{settings.seed} {side}")


def _draw(
    source: Source, size: int, salt: int, keyed: ComparisonSettings | None, *, digest: bool
) -> Sample:
    def summarise(frame: pd.DataFrame, start: int) -> Sample:
        whole = _keyed(frame, start, salt)
        if keyed is not None:
            whole = replace(whole, _keys=by_entity(frame, whole._keys, keyed))
        return replace(whole._smallest(size), _digest=Digest.of(frame) if digest else None)

    return source.fold(summarise, partial(_merge, size))


def _keyed(frame: pd.DataFrame, start: int, salt: int) -> Sample:
    positions = np.arange(start, start + len(frame), dtype=np.int64)
    return Sample(frame, len(frame), positions, scramble(positions.view(np.uint64), salt), None)


def _merge(size: int, one: Sample, other: Sample) -> Sample:
    digest = one._digest and other._digest and one._digest + other._digest
    totals = {"n_rows": one.n_rows + other.n_rows, "_digest": digest}
    if len(one._keys) == size:
        other = other._where(other._keys < one._keys.max())
    if not len(other._keys) or not len(one._keys):
        return replace(other if len(other._keys) else one, **totals)  # type: ignore[arg-type]
    positions = np.concatenate([one.positions, other.positions])
    keys = np.concatenate([one._keys, other._keys])
    frame = stacked([one.frame, other.frame])
    kept = np.argpartition(keys, size - 1)[:size] if len(keys) > size else np.arange(len(keys))
    both = Sample(frame, one.n_rows + other.n_rows, positions, keys, digest)
    return both._take(kept[np.argsort(positions[kept])])


def _draw_groups(source: Source, size: int, salt: int, settings: ComparisonSettings) -> Sample:
    def group_sizes(frame: pd.DataFrame, start: int) -> pd.Series:
        return first_groups(group_keys(frame, start, settings), size)

    sizes = source.fold(group_sizes, partial(add_groups, most=size))
    n_fitting = int(np.searchsorted(sizes.cumsum(), size, side="right"))
    last_key = np.uint64(sizes.index[min(max(n_fitting, _FEWEST_GROUPS), len(sizes)) - 1])

    def summarise(frame: pd.DataFrame, start: int) -> Sample:
        chosen = group_keys(frame, start, settings) <= last_key
        return _keyed(frame, start, salt)._where(chosen)._smallest(size)

    return source.fold(summarise, partial(_merge, size))
