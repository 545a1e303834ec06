"""A batch's rows beside the past's, in which the rows of a fault are looked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rks_monitor.batches.calendar import Calendar, Times
from rks_monitor.batches.rows import Rows
from rks_monitor.explain.factors import Factor, factor_of
from rks_monitor.slices.deviations import Deviations
from rks_monitor.slices.expected import Context
from rks_monitor.slices.hypotheses import Hypotheses, Hypothesis, of_members
from rks_monitor.slices.predicates import Condition, Predicate, rows_where
from rks_monitor.slices.search import Explanation, explain
from rks_monitor.slices.slicers import Slicer, slicers_of
from rks_monitor.stats import Floats, Indices, Mask
from rks_monitor.tables.schema import ColumnSpec
from rks_monitor.tables.typed import Column, TypedTable

_MOST_COLUMNS = 60  # that predict or cut; categories come first
_PHASES = 24
_FEWEST_ALIKE = 10
_NEARLY_ALL, _MOST = 0.9, 0.6
_IMPLAUSIBLE = -3.0  # nats
_MOST_ORDINARY = 0.5  # of the rows that a test of values selects
_SCALES_ALIKE = 0.8  # of the best account's gain


class Located(NamedTuple):
    """A fault's rows, among those of the batch.

    Attributes
    ----------
    cut, values : Predicate
        The slice by other columns, and the test of the faulty column's own values.
    inside : Mask
        The rows that meet both.
    clearest : Indices
        The rows that are likely at fault, the clearest first.
    is_whole : bool
        Whether the fault is in all the rows of `cut`.
    told_by : Condition or None
        What is wrong with the rows, if their values tell.
    """

    cut: Predicate
    values: Predicate
    inside: Mask
    clearest: Indices
    is_whole: bool
    told_by: Condition | None
    factor: Factor | None = None


class Scene:
    """`specs` are of the columns that may predict the faulty one, and cut the batch.

    `times` has the batch's own, and how they were read.
    """

    def __init__(
        self,
        old: Rows,
        new: Rows,
        specs: Sequence[ColumnSpec],
        times: tuple[ColumnSpec, Column] | None,
        calendar: Calendar,
    ) -> None:
        self.old, self.new, self._calendar, self.seconds = old, new, calendar, calendar.seconds
        self._sides = columns = [_columns(old), _columns(new)]
        self._time_spec = times and times[0]
        self._columns = columns[1] | ({times[0].name: times[1]} if times else {})
        usable = (s for s in specs if s.kind != "vector" and all(s.name in own for own in columns))
        self.specs = sorted(usable, key=lambda spec: spec.kind != "categorical")[:_MOST_COLUMNS]

    def both(self, name: str) -> Column:
        return Column.concat([side[name] for side in self._sides])

    def within(self, name: str, cut: Predicate) -> tuple[Column, Column]:
        """A column in the slice, and in the past's rows that are like it, or else in them all."""
        sides = self.old.table.columns[name], self.new.table.columns[name]
        new = rows_where(cut, TypedTable(self._columns, len(self.new)))
        old = alike(cut, self.old, self.new.times[new], self._calendar)
        return sides[0].take(old) if old.sum() >= _FEWEST_ALIKE else sides[0], sides[1].take(new)

    @cached_property
    def periods(self) -> Indices:
        """Of the past's rows, numbered in time order. Without periods, days stand for them."""
        return np.unique(self._calendar.starts(self.old.times), return_inverse=True)[1]

    @cached_property
    def phases(self) -> Floats:
        """How far into its period each row of both sides is."""
        return _phases(np.concatenate([self.old.times, self.new.times]), self._calendar)

    @cached_property
    def context(self) -> Context:
        hours = np.nan_to_num(self.phases * _PHASES, nan=-1).astype(np.int32)
        columns = [self.both(spec.name) for spec in self.specs]
        return self._context([*columns, Column("", "categorical", hours)])

    @cached_property
    def slicers(self) -> list[Slicer]:
        specs = [self._time_spec, *self.specs] if self._time_spec else self.specs
        return [slicer for spec in specs for slicer in slicers_of(spec, self._columns[spec.name])]

    def of_column(self, spec: ColumnSpec, *, missing: bool, by_entity: bool) -> Located | None:
        """`by_entity`, a row is compared with its own last value, as in a snapshot."""
        column = self.both(spec.name)
        of_it = Hypotheses(column, self._of_entities(column) if by_entity else self.context)
        hypotheses = list(of_it.of_missing() if missing else of_it.of_values())
        found = explain(hypotheses, self.slicers)
        factor = None
        if not missing and spec.form != "time" and of_it.logs is not None:
            factor = self._factor(column, of_it.logs, found)
        if factor is not None and factor.is_exact:
            hypotheses.insert(0, of_it.of_factor(factor.low))
            found = explain(hypotheses, self.slicers)
        if found is None:  # a whole period's level may have moved by just too much
            everywhere, none = np.ones(len(self.new), dtype=bool), np.zeros(0, dtype=np.intp)
            return factor and Located((), (), everywhere, none, True, None, factor)
        scales = factor is not None and _scales(found, hypotheses)
        return _located(found, hypotheses, spec)._replace(factor=factor if scales else None)

    def _factor(self, column: Column, logs: Deviations, found: Explanation | None) -> Factor | None:
        old, new = np.split(column.values, [len(self.old)])
        rows = np.ones(len(new), dtype=bool)
        if found is not None:
            plausible = found.inside & (found.hypothesis.log_ratios > _IMPLAUSIBLE)
            rows = plausible if found.share > _MOST else found.faulty
        is_spike = found is not None and found.hypothesis.kind == "value"
        if is_spike or np.isnan(logs.batch[rows]).all():
            return None
        clear = rows & (found.hypothesis.log_ratios > 1) if found else rows
        clear = clear if 2 * clear.sum() > rows.sum() else rows
        factor = factor_of(old, new[clear], *logs.shift(rows))
        return factor if factor and (factor.is_exact or logs.moved_alike(rows)) else None

    def of_scores(self, scores: Floats) -> Located | None:
        """Of the witness, for the rows of both sides. Its own columns must not predict it."""
        spec = ColumnSpec("", "numeric")
        categories = [self.both(one.name) for one in self.specs if one.kind == "categorical"]
        beyond = Hypotheses(Column("", "numeric", scores), self._context(categories)).beyond()
        hypotheses = list(beyond)
        found = explain(hypotheses, self.slicers)
        return found and _located(found, hypotheses, spec)

    def of_duplicates(self, are_duplicates: Mask) -> Located | None:
        hypotheses = [of_members("duplicate", are_duplicates, self._context([]))]
        found = explain(hypotheses, self.slicers)
        return found and _located(found, hypotheses, None)

    def _context(self, columns: Sequence[Column]) -> Context:
        return Context.of(columns, self.periods, len(self.old) + len(self.new))

    def _of_entities(self, column: Column) -> Context:
        """The past's first period has no last values, so it is predicted by the next one's."""
        keys = TypedTable.concat([self.old.by_key, self.new.by_key]).columns.values()
        entities = np.unique([key.values for key in keys], axis=1, return_inverse=True)[1].ravel()
        order = np.lexsort((np.append(self.periods, np.full(len(self.new), np.inf)), entities))
        same = entities[order][1:] == entities[order][:-1]
        neighbours = np.full(len(order), -1)
        of_the_past = same & (order[1:] < len(self.old))
        neighbours[order[:-1][of_the_past]] = order[1:][of_the_past]
        neighbours[order[1:][same]] = order[:-1][same]
        nothing = -1 if column.kind == "categorical" else np.nan
        last = np.where(neighbours < 0, nothing, column.values[neighbours])
        return self._context([replace(column, values=last)])


def alike(cut: Predicate, past: Rows, times: Times, calendar: Calendar) -> Mask:
    """The past's rows in a slice whose rows have these `times`. A time means that time of day."""
    columns = _columns(past)
    others = tuple(one for one in cut if one.spec.form != "time" and one.column in columns)
    rows = rows_where(others, TypedTable(columns, len(past)))
    if len(others) < len(cut) and not np.isnat(times).all():
        old, new = (_phases(one, calendar) for one in (past.times, times))
        rows &= (old >= np.nanmin(new)) & (old <= np.nanmax(new))
    return rows


def _columns(rows: Rows) -> dict[str, Column]:
    return {**rows.by_segment.columns, **rows.table.columns}


def _phases(times: Times, calendar: Calendar) -> Floats:
    return (times - calendar.starts(times)) / calendar.length


def _located(
    found: Explanation, hypotheses: Sequence[Hypothesis], spec: ColumnSpec | None
) -> Located:
    own, cut, inside, faulty = found.hypothesis, found.predicate, found.inside, found.faulty
    clearest = np.flatnonzero(faulty)[np.argsort(-own.log_ratios[faulty], kind="stable")]
    # Where single values tell the faulty rows, even a few others are worth leaving out.
    is_whole = bool(found.share > _NEARLY_ALL)
    if own.members is not None and own.test is not None and own.kind != "beyond":
        is_whole = bool(own.members[inside].all())
    told_by = own if is_whole else _telling(found, hypotheses)
    if spec is None or told_by is None or told_by.test is None or told_by.members is None:
        return Located(cut, (), inside, clearest, is_whole, None)
    test = Condition(spec=spec, **told_by.test)
    if spec.secret and not test.missing:
        return Located(cut, (), inside, clearest, is_whole, None)
    if is_whole:
        return Located(cut, (), inside, clearest, True, test)
    # A category goes with those of other columns under any name, and is in no slice for that.
    if spec.kind == "categorical" and test.values:
        cut, inside = (), np.ones_like(inside)
    inside = inside & told_by.members
    return Located(cut, (test,), inside, clearest[inside[clearest]], False, test)


def _telling(found: Explanation, hypotheses: Sequence[Hypothesis]) -> Hypothesis | None:
    """The test of values that comes nearest to the faulty rows, if it is near."""
    best, nearest = None, _MOST_ORDINARY
    for one in (found.hypothesis, *hypotheses):
        if one.members is not None and one.test is not None:
            selected = one.members & found.inside
            overlap = (selected & found.faulty).sum() / max((selected | found.faulty).sum(), 1)
            if one is found.hypothesis:
                overlap += _MOST_ORDINARY / 2
            if overlap > nearest:
                best, nearest = one, overlap
    return best


def _scales(found: Explanation, hypotheses: Sequence[Hypothesis]) -> bool:
    """Whether one factor accounts for the faulty rows about as well as anything does."""
    scaled = (one.log_ratios[found.faulty].sum() for one in hypotheses if one.kind == "scaled")
    return max(scaled, default=0) >= _SCALES_ALIKE * found.hypothesis.log_ratios[found.faulty].sum()
