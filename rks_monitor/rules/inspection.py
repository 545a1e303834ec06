"""Every row of a table against the rules, in the pass that samples it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from rks_monitor.readers.hiding import with_private_of, withholding
from rks_monitor.rule_syntax import Rule
from rks_monitor.rules import repeats
from rks_monitor.rules.breaches import (
    ANY,
    MOST_POSITIONS,
    MOST_VALUES,
    Breach,
    Breaches,
    Clause,
    merged,
)
from rks_monitor.rules.cells import Cells
from rks_monitor.rules.repeats import Hashed, Spool
from rks_monitor.settings import MonitorSettings
from rks_monitor.stats import Indices, Mask
from rks_monitor.tables import names
from rks_monitor.tables.private import Paths
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import Source

T = TypeVar("T")
PartOf = Callable[[pd.DataFrame], Indices]  # which period of its batch each row is in

# In a source's memo.
_FOUND, _FOUND_IN_PRIVATE, _IN_THE_OPEN = "breaches", "private breaches", "with private values"


def rules_of(schema: Schema, settings: MonitorSettings) -> dict[str, Rule]:
    """By each column's name as the reference spells it."""
    spelt = names.locate(settings.rules or (), schema.order)
    return {spelt.get(name, name): rule for name, rule in (settings.rules or {}).items()}


def private_columns(schema: Schema, settings: MonitorSettings) -> set[str]:
    """Of those that have a rule."""
    private = Paths(with_private_of(schema, settings).private)
    return set(filter(private.meet, rules_of(schema, settings)))


def as_stored(schema: Schema, settings: MonitorSettings) -> dict[str, Any]:
    """The settings for a report, less the values that a private column may take."""
    private, stored = Paths(with_private_of(schema, settings).private), settings.to_dict()
    for name, rule in (stored["rules"] or {}).items():
        if private.meet(name) and "values" in rule:
            rule["values"] = ["(private)"]
    return stored


def inspected(
    source: Source, unhidden: Source, schema: Schema, settings: MonitorSettings
) -> Source:
    """`source`, whose next pass checks the rules too.

    Those of private columns need the values, in `unhidden`, and keep nothing but counts.
    """
    if not settings.rules:
        return source
    for stale in (_FOUND, _FOUND_IN_PRIVATE):  # another monitor may have had this source
        source.memo.pop(stale, None)
    if private_columns(schema, settings):
        source.memo[_IN_THE_OPEN] = unhidden
    return _Inspected(source, _inspectors(source, schema, settings, None)[0][1])


def breaches_in(
    source: Source, schema: Schema, settings: MonitorSettings, part_of: PartOf | None = None
) -> Breaches:
    """With `part_of`, of each period alone. That takes a pass of its own."""
    (_, public), (unhidden, private) = _inspectors(source, schema, settings, part_of)
    known = {} if part_of else source.memo
    if _FOUND not in known:
        known[_FOUND] = public.breaches(source)
    if _FOUND_IN_PRIVATE not in known:
        with withholding(with_private_of(schema, settings)):
            known[_FOUND_IN_PRIVATE] = private.breaches(unhidden)
    return known[_FOUND] | known[_FOUND_IN_PRIVATE]


class _Tally(NamedTuple):
    n_rows: int
    breaches: Breaches
    other: Any  # what the pass was made for


@dataclass(frozen=True)
class _Inspector:
    """It holds only plain values, since a cluster sends it to its executors."""

    rules: Mapping[str, Rule]
    schema: Schema
    settings: MonitorSettings
    part_of: PartOf | None
    is_private: bool = False

    def breaches(self, source: Source) -> Breaches:
        return self.beside(source, lambda *_: None, lambda *_: None)[0] if self.rules else {}

    def beside(
        self,
        source: Source,
        summarise: Callable[[pd.DataFrame, int], T],
        merge: Callable[[T, T], T],
    ) -> tuple[Breaches, T]:
        """The breaches, and the result of another fold, from one pass."""
        unique = [name for name, rule in self.rules.items() if "unique" in rule]
        with ExitStack() as stack:
            spools = {n: stack.enter_context(closing(Spool())) for n in unique if not source.remote}
            tally = source.fold(partial(self._tally, spools, summarise), partial(_added, merge))
            found = tally.breaches
            for name in unique:
                pieces = spools.get(name) or _Rehashed(source, partial(self._rehashed, name))
                found |= repeats.repeats(pieces, tally.n_rows, name, by_part=bool(self.part_of))
        if source.remote:  # its rows have no order
            found = {key: replace(breach, positions=()) for key, breach in found.items()}
        return found, tally.other

    def _tally(
        self,
        spools: Mapping[str, Spool],
        summarise: Callable[[pd.DataFrame, int], Any],
        frame: pd.DataFrame,
        start: int,
    ) -> _Tally:
        found: Breaches = {}
        parts = self.part_of(frame) if self.part_of else None
        for name, rule in self.rules.items():
            cells = Cells.of(name, frame, self.schema, self.settings)
            masks = {clause: mask for clause, mask in cells.breaches(rule) if mask.any()}
            if masks:
                masks[ANY] = reduce(np.logical_or, masks.values())
            for clause, mask in masks.items():
                shown = None if self.is_private or clause in ("required", ANY) else cells
                found |= dict(_breaches(Clause(name, clause), mask, parts, start, shown))
            if name in spools:
                spools[name].add(self._hashed(cells, parts, start))
        return _Tally(len(frame), found, summarise(frame, start))

    def _rehashed(self, name: str, frame: pd.DataFrame, start: int) -> Hashed:
        cells = Cells.of(name, frame, self.schema, self.settings)
        return self._hashed(cells, self.part_of(frame) if self.part_of else None, start)

    def _hashed(self, cells: Cells, parts: Indices | None, start: int) -> Hashed:
        hashes = cells.hashes()
        if parts is not None:
            hashes = hashes & ~repeats.PART | parts.astype(np.uint64)
        hashes[cells.missing] = repeats.NO_VALUE
        return Hashed(start, hashes, None if self.is_private else lambda: cells.written)


def _inspectors(
    source: Source, schema: Schema, settings: MonitorSettings, part_of: PartOf | None
) -> list[tuple[Source, _Inspector]]:
    """For the columns that are not private, and for those that are."""
    rules, private = rules_of(schema, settings), private_columns(schema, settings)
    public = {name: rule for name, rule in rules.items() if name not in private}
    others = {name: rule for name, rule in rules.items() if name in private}
    return [
        (source, _Inspector(public, schema, settings, part_of)),
        (
            source.memo.get(_IN_THE_OPEN, source),
            _Inspector(others, schema, settings, part_of, True),
        ),
    ]


def _breaches(
    clause: Clause, mask: Mask, parts: Indices | None, start: int, cells: Cells | None
) -> Iterator[tuple[Clause, Breach]]:
    rows = np.flatnonzero(mask)
    for part in [0] if parts is None else np.unique(parts[rows]).tolist():
        own = rows if parts is None else rows[parts[rows] == part]
        positions = tuple((own[:MOST_POSITIONS] + start).tolist())
        values = () if cells is None else tuple(cells.shown(own, MOST_VALUES + 1))
        yield clause._replace(part=part), Breach(len(own), positions, values)


def _added(merge: Callable[[Any, Any], Any], one: _Tally, other: _Tally) -> _Tally:
    breaches = merged(one.breaches, other.breaches)
    return _Tally(one.n_rows + other.n_rows, breaches, merge(one.other, other.other))


class _Rehashed(NamedTuple):
    source: Source
    hashed: Callable[[pd.DataFrame, int], Hashed]

    def fold(self, summarise: Callable[[Hashed], T], merge: Callable[[T, T], T]) -> T:
        hashed = self.hashed
        return self.source.fold(lambda frame, start: summarise(hashed(frame, start)), merge)


class _Inspected(Source):
    def __init__(self, source: Source, inspector: _Inspector) -> None:
        super().__init__(source.label)
        self.remote, self.notes, self.memo = source.remote, source.notes, source.memo
        self._source, self._inspector = source, inspector
        self._is_done = False

    def frames(self) -> Iterator[pd.DataFrame]:
        return self._source.frames()

    def fold(self, summarise: Callable[[pd.DataFrame, int], T], merge: Callable[[T, T], T]) -> T:
        if self._is_done:
            return self._source.fold(summarise, merge)
        self.memo[_FOUND], result = self._inspector.beside(self._source, summarise, merge)
        self._is_done = True
        return result
