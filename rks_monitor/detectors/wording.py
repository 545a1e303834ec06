"""What to say and to draw of a fault that a period's measures found."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rks_monitor.batches.rows import Rows, Segment
from rks_monitor.counts.tails import MISSING, ZERO, Probe
from rks_monitor.detectors.attribution import Attribution, Suspect
from rks_monitor.detectors.row_tests import RowTests
from rks_monitor.detectors.segments import named
from rks_monitor.errors import quoted
from rks_monitor.explain import Description, describe, histogram, relation
from rks_monitor.explain.counted import probe_label
from rks_monitor.explain.scatter import scatter
from rks_monitor.formatting import number
from rks_monitor.measures import MEASURES
from rks_monitor.measures.base import Measure
from rks_monitor.measures.collect import ScoredMeasures
from rks_monitor.measures.counted import rare_rows
from rks_monitor.measures.numbers import mean, size
from rks_monitor.measures.relations import dependence
from rks_monitor.measures.steps import common_step
from rks_monitor.measures.table import few_unique_rows, unique_rows
from rks_monitor.profiles.layout import category_key
from rks_monitor.profiles.profile import tally_keys
from rks_monitor.reference.window import Window
from rks_monitor.slices.predicates import Condition, Predicate
from rks_monitor.tables.typed import Column

_CHARTED_PERIODS = 60
_RECENT = 3  # periods that describe a column which follows a trend
_OF_THE_BULK = (mean, size)
_TIME = "the time"


class Reading(NamedTuple):
    """One measure over past periods and, last, the batch, in its own units."""

    measure: Measure
    label: str
    values: list[float | None]
    low: list[float | None]  # of the usual range, in each period
    high: list[float | None]

    def description(self) -> Description:
        if not self.measure.units.is_quoted:
            return Description(self.measure.changes[0], self.label)
        figure = self.measure.units.figure
        now, low, high = self.values[-1], self.low[-1], self.high[-1]
        summary = f"{self.label}: {'unknown' if now is None else figure(now)}"
        if low is not None and high is not None:
            summary += f", where {' to '.join(dict.fromkeys([figure(low), figure(high)]))} is usual"
        return Description(self.measure.changes[0], summary)


class Particulars(NamedTuple):
    """What the label of the measurement at `position` can quote, when it speaks of `column`."""

    found: ScoredMeasures
    position: int
    column: str | None
    batch: Rows | None
    categories: dict[int, str]

    @property
    def value(self) -> str:
        return number(self.found.measures.parameters[self.position])

    @property
    def category(self) -> str:
        key = int(self.found.measures.parameters[self.position])
        return quoted([self.categories.get(key, "?")])

    @property
    def probe(self) -> str:
        return probe_label(_probe(self.found, self.position)).summary

    @property
    def partner(self) -> str:
        one, other = (
            self.found.layout.names[at] for at in self.found.measures.owners[:, self.position]
        )
        return _TIME if one == other else quoted([one if other == self.column else other])

    @property
    def unseen(self) -> str:
        """The batch's categories that no sound period has, in brackets."""
        found, column = self.found, int(self.found.measures.owners[0, self.position])
        sound = found.history.sound(found.layout)[:-1, column]
        keys = [one.whole.keys for one, fine in zip(found.periods, sound, strict=False) if fine]
        new = self.batch.table.columns.get(found.layout.names[column]) if self.batch else None
        names = np.array(new.categories if new is not None else (), dtype=object)
        own = tally_keys(column, [category_key(name) for name in names])
        names = names[~np.isin(own, np.concatenate([own[:0], *keys]))]
        return f" ({quoted(names, 3)})" if len(names) else ""


def _probe(found: ScoredMeasures, position: int) -> Probe:
    tails = found.periods[-1].tails
    assert tails is not None
    return tails.gauge[int(found.measures.parameters[position])]


class Account(NamedTuple):
    words: Description
    window: Window  # the rows that it was told against
    chart: dict[str, Any]  # the measure over past periods
    segment: Segment | None = None
    partners: tuple[str, ...] = ()
    histogram: dict[str, Any] | None = None
    scatter: dict[str, Any] | None = None
    where: Predicate | None = None  # the rows that a count of every row found

    @property
    def description(self) -> Description:
        where = "" if self.segment is None else f"in {named(self.segment)}: "
        return self.words._replace(summary=where + self.words.summary)


class Wording:
    def __init__(self, tests: RowTests, attribution: Attribution) -> None:
        self._tests, self._attribution = tests, attribution
        self._found, self._names = attribution.found, attribution.layout.names

    @cached_property
    def categories(self) -> dict[int, str]:
        """The names behind the profiles' keys."""
        tables = (rows.table for rows in (self._tests.reference, self._tests.batch.rows))
        columns = (column for table in tables for column in table.columns.values())
        return {category_key(name): name for column in columns for name in column.categories}

    def of(self, suspect: Suspect) -> Account | None:
        if suspect.lead is None:
            return None
        if suspect.key.column is not None:
            return self.of_column(suspect.key.column, suspect.lead)
        # More rows that are duplicates are best called that.
        sizes = self._attribution.sizes
        doubled = self._found.measures.of(unique_rows, few_unique_rows)
        doubled &= (sizes >= self._attribution.threshold / 2) & (suspect.key[1:] == ("rows", 1))
        reading = self._reading(int(doubled.argmax()) if doubled.any() else suspect.lead)
        return Account(reading.description(), self._tests.windows[0], self._chart(reading))

    def of_column(self, name: str, lead: int) -> Account:
        kind, segment = self._attribution.kinds[lead], self._attribution.segment_of(lead)
        window = self._window(name)
        old, new = self._tests.within(segment, window)
        both = name in old.table.columns and name in new.table.columns
        reading = self._reading(lead, name, new if both else None)
        account = Account(reading.description(), window, self._chart(reading), segment)
        if not both:
            return account
        before, after = old.table.columns[name], new.table.columns[name]
        account = account._replace(histogram=histogram(before, after))
        if kind.about == "relation":
            return self._of_relation(account, name, lead, old, new)
        if kind == rare_rows and not self._is_unusual(
            name, *(m for m in MEASURES if m is not kind and m.about != "relation" and not m.twin)
        ):
            probe = _probe(self._found, lead)
            words = account.words._replace(change=probe_label(probe).change)
            return account._replace(words=words, where=self._counted_rows(probe))
        if kind.reads == "steps" and kind is not common_step:
            return account
        # The samples' own account is richer, but it may tell of an ordinary movement instead.
        words = describe(before, after, with_factor=False)
        agrees = words.change in reading.measure.changes
        of_values = words.change not in ("none", "gaps") and kind.about != "missing"
        if agrees or (of_values and self._is_unusual(name, *_OF_THE_BULK)):
            return account._replace(words=words)
        return account

    def _counted_rows(self, probe: Probe) -> Predicate | None:
        spec = next(one for one in self._tests.batch.schema.columns if one.name == probe.column)
        tests: dict[str, dict[str, Any]] = {
            "above": {"above": probe.parameters},
            "below": {"below": probe.parameters},
            MISSING: {"missing": True},
            ZERO: {"values": (0.0,)},
        }
        is_plain = probe.what in tests and not probe.is_residual
        if not is_plain or (spec.kind != "numeric" and probe.what != MISSING):
            return None
        return (Condition(spec=spec, **tests[probe.what]),)

    def _window(self, name: str) -> Window:
        """A snapshot is described against the last one, and a trend against its last few."""
        window = self._tests.window_of(name)
        if self._found.steps is not None:
            return window.latest(1)
        return window.latest(_RECENT) if self._is_trending(name) else window

    def _is_trending(self, name: str) -> bool:
        found = self._found
        means = self._about(name) & (found.measures.kinds == mean) & (found.parts == 0)
        return bool(found.scores.trending[-1, means].any())

    def _about(self, name: str) -> np.ndarray:
        return self._attribution.owners[0] == self._names.index(name)

    def _is_unusual(self, name: str, *kinds: Measure) -> bool:
        chosen = self._about(name) & self._found.measures.of(*kinds)
        return bool((self._attribution.sizes[chosen] >= self._attribution.threshold).any())

    def _of_relation(self, account: Account, name: str, lead: int, old: Rows, new: Rows) -> Account:
        position = self._names.index(name)
        others = [at for at in self._attribution.owners[:, lead] if at != position]
        by_time = self._attribution.kinds[lead] == dependence and not others
        pool = self._found.pool_of(position)
        if not others and not by_time and pool is not None and pool.regression is not None:
            others = pool.regression.partners(position)
        tested = old.table.columns.keys() & new.table.columns.keys()
        partners = tuple(self._names[at] for at in others if self._names[at] in tested)
        if by_time:
            words = Description("relation", f"its relationship to {_TIME} changed")
            sides = [[rows.table.columns[name], self._hours(rows)] for rows in (old, new)]
        elif partners:
            words = relation(partners)
            sides = [[rows.table.columns[n] for n in (name, partners[0])] for rows in (old, new)]
        else:
            return account._replace(words=relation(()))
        return account._replace(words=words, partners=partners, scatter=scatter(*sides))

    def _hours(self, rows: Rows) -> Column:
        calendar = self._tests.batch.calendar
        elapsed = calendar.clock(rows.times) - calendar.clock(calendar.starts(rows.times))
        return Column("hours into the period", "numeric", elapsed / np.timedelta64(1, "h"))

    def _reading(self, index: int, name: str | None = None, batch: Rows | None = None) -> Reading:
        found = self._found
        measures, scores, kind = found.measures, found.scores, found.measures.kinds[index]
        if kind.twin is not None:
            kind = kind.twin
            alike = (measures.owners[:, index] == measures.owners.T).all(axis=1)
            alike &= np.nan_to_num(measures.parameters) == np.nan_to_num(measures.parameters[index])
            index = int((alike & measures.of(kind) & (found.parts == found.parts[index])).argmax())
        shown = slice(-_CHARTED_PERIODS, None)
        expected = scores.expected[shown, index]
        ends = [expected - scores.below[-1, index], expected + scores.above[-1, index]]
        with np.errstate(over="ignore"):
            values, *bounds = (kind.units.plain(x) for x in (measures.values[shown, index], *ends))
        label = kind.label.format(Particulars(found, index, name, batch, self.categories))
        return Reading(
            kind, label, *map(_plain, (values, np.minimum(*bounds), np.maximum(*bounds)))
        )

    def _chart(self, reading: Reading) -> dict[str, Any]:
        calendar, periods = self._tests.batch.calendar, self._found.periods
        ends = periods[-len(reading.values)], periods[-1]
        return {
            "label": reading.label,
            "is_share": reading.measure.units.is_share,
            "ends": [calendar.label(period.start) for period in ends],
            **{name: getattr(reading, name) for name in ("values", "low", "high")},
        }


def _plain(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]
