"""What to say and to draw of a fault that a period's measures found."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rks_monitor.checks.evidence import Evidence
from rks_monitor.checks.segments import named
from rks_monitor.counts.tails import Probe
from rks_monitor.errors import quoted
from rks_monitor.explain import Description, describe, histogram, relation
from rks_monitor.explain.counted import probe_label
from rks_monitor.explain.scatter import scatter
from rks_monitor.explain.values import without_unit_hint
from rks_monitor.explain.wordings import MISSING, RELATIONS, TWINS, WORDINGS, Measure, Reading
from rks_monitor.formatting import number
from rks_monitor.periods.judgement import Judgement, Suspect
from rks_monitor.periods.layout import category_key
from rks_monitor.periods.profile import tally_keys
from rks_monitor.periods.rows import Rows, Segment
from rks_monitor.references.past import Window
from rks_monitor.tables.typed import Column

_CHARTED_PERIODS = 60
_RECENT = 3  # periods that describe a column which follows a trend
_OF_THE_BULK = (Measure.MEAN, Measure.SIZE)
_TIME = "the time"


class Account(NamedTuple):
    words: Description
    window: Window  # the rows that it was told against
    chart: dict[str, Any]  # the measure over past periods
    segment: Segment | None = None
    partners: tuple[str, ...] = ()
    histogram: dict[str, Any] | None = None
    scatter: dict[str, Any] | None = None

    @property
    def description(self) -> Description:
        where = "" if self.segment is None else f"in {named(self.segment)}: "
        return self.words._replace(summary=where + self.words.summary)


class Accounts:
    def __init__(self, evidence: Evidence, judgement: Judgement) -> None:
        self._evidence, self._judgement = evidence, judgement
        self._assessment, self._names = judgement.assessment, judgement.layout.names
        # Over a longer time than this, growth can pass for a change of unit.
        self._recently = _RECENT * evidence.batch.calendar.length

    @cached_property
    def categories(self) -> dict[int, str]:
        """The names behind the profiles' keys."""
        tables = (rows.table for rows in (self._evidence.reference, self._evidence.batch.rows))
        columns = (column for table in tables for column in table.columns.values())
        return {category_key(name): name for column in columns for name in column.categories}

    def of(self, suspect: Suspect) -> Account | None:
        if suspect.lead is None:
            return None
        if suspect.key.column is not None:
            return self.of_column(suspect.key.column, suspect.lead)
        # More rows that are duplicates are best called that.
        kinds, sizes = self._judgement.kinds, self._judgement.sizes
        doubled = np.isin(kinds, (Measure.SINGLES, Measure.FEW_SINGLES))
        doubled &= (sizes >= self._judgement.threshold / 2) & (suspect.key.topic == "rows")
        reading = self._reading(int(doubled.argmax()) if doubled.any() else suspect.lead)
        return Account(reading.description(), self._evidence.windows[0], self._chart(reading))

    def of_column(self, name: str, lead: int) -> Account:
        kind, segment = Measure(self._judgement.kinds[lead]), self._judgement.segment_of(lead)
        window = self._window(name)
        old, new = self._evidence.within(segment, window)
        both = name in old.table.columns and name in new.table.columns
        reading = self._reading(lead, name, new if both else None)
        account = Account(reading.description(), window, self._chart(reading), segment)
        if not both:
            return account
        before, after = old.table.columns[name], new.table.columns[name]
        account = account._replace(histogram=histogram(before, after))
        if kind in RELATIONS:
            return self._of_relation(account, name, lead, old, new)
        if kind == Measure.COUNTED and not self._is_unusual(
            name, *set(WORDINGS) - {kind, *RELATIONS}
        ):
            change = probe_label(self._probe(lead)).change
            return account._replace(words=account.words._replace(change=change))
        # The samples' own account is richer, but it may tell of an ordinary movement instead.
        words = describe(before, after)
        if self._is_trending(name) and window.start - window.pieces[0].start > self._recently:
            words = words._replace(summary=without_unit_hint(words.summary))
        agrees = words.change in WORDINGS[reading.measure].changes
        of_values = words.change not in ("none", "gaps") and kind not in MISSING
        if agrees or (of_values and self._is_unusual(name, *_OF_THE_BULK)):
            return account._replace(words=words)
        return account

    def _window(self, name: str) -> Window:
        """A column that follows a trend is described against its last few periods."""
        window = self._evidence.window_of(name)
        return window.latest(_RECENT) if self._is_trending(name) else window

    def _is_trending(self, name: str) -> bool:
        found = self._assessment
        means = self._about(name) & (found.measures.kinds == Measure.MEAN) & (found.parts == 0)
        return bool(found.scores.trending[-1, means].any())

    def _about(self, name: str) -> np.ndarray:
        return self._judgement.owners[0] == self._names.index(name)

    def _is_unusual(self, name: str, *kinds: Measure) -> bool:
        chosen = self._about(name) & np.isin(self._judgement.kinds, kinds)
        return bool((self._judgement.sizes[chosen] >= self._judgement.threshold).any())

    def _of_relation(self, account: Account, name: str, lead: int, old: Rows, new: Rows) -> Account:
        position = self._names.index(name)
        others = [at for at in self._judgement.owners[:, lead] if at != position]
        by_time = self._judgement.kinds[lead] == Measure.LIKENESS and not others
        pool = self._assessment.pool_of(position)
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
        calendar = self._evidence.batch.calendar
        elapsed = calendar.clock(rows.times) - calendar.clock(calendar.starts(rows.times))
        return Column("hours into the period", "numeric", elapsed / np.timedelta64(1, "h"))

    def _probe(self, measure: int) -> Probe:
        tails = self._assessment.periods[-1].tails
        assert tails is not None
        return tails.gauge[int(self._assessment.measures.parameters[measure])]

    def _reading(self, index: int, name: str | None = None, batch: Rows | None = None) -> Reading:
        found = self._assessment
        measures, scores, kind = found.measures, found.scores, Measure(found.measures.kinds[index])
        if kind in TWINS:
            kind = TWINS[kind]
            alike = (measures.owners[:, index] == measures.owners.T).all(axis=1)
            alike &= np.nan_to_num(measures.parameters) == np.nan_to_num(measures.parameters[index])
            index = int(
                (alike & (measures.kinds == kind) & (found.parts == found.parts[index])).argmax()
            )
        wording, shown = WORDINGS[kind], slice(-_CHARTED_PERIODS, None)
        expected = scores.expected[shown, index]
        ends = [expected - scores.below[-1, index], expected + scores.above[-1, index]]
        with np.errstate(over="ignore"):
            values, *bounds = (wording.plain(x) for x in (measures.values[shown, index], *ends))
        label = wording.label.format(self._subject(kind, index, name, batch))
        return Reading(
            kind, label, *map(_plain, (values, np.minimum(*bounds), np.maximum(*bounds)))
        )

    def _subject(self, kind: Measure, index: int, name: str | None, batch: Rows | None) -> str:
        """What goes into the measure's label."""
        parameter = self._assessment.measures.parameters[index]
        column, partner = self._judgement.owners[:, index]
        if kind == Measure.CATEGORY:
            return quoted([self.categories.get(int(parameter), "?")])
        if kind == Measure.COUNTED:
            return probe_label(self._probe(index)).summary
        if kind in RELATIONS:
            other = column if self._names[partner] == name else partner
            return _TIME if partner == column else quoted([self._names[other]])
        if kind in (Measure.UNSEEN, Measure.NEW_CATEGORY):
            names = self._unseen(column, batch)
            return f" ({quoted(names, 3)})" if names else ""
        return number(parameter) if np.isfinite(parameter) else ""

    def _unseen(self, column: int, batch: Rows | None) -> list[str]:
        """The batch's categories that no sound period has."""
        found = self._assessment
        new = batch.table.columns.get(self._names[column]) if batch else None
        sound = found.history.sound(found.layout)[:-1, column]
        keys = [one.whole.keys for one, fine in zip(found.periods, sound, strict=False) if fine]
        seen = {int(key) for key in np.unique(np.concatenate(keys))} if keys else set()
        names = new.categories if new is not None else ()
        own_keys = tally_keys(int(column), [category_key(name) for name in names]).tolist()
        return [name for name, key in zip(names, own_keys, strict=True) if key not in seen]

    def _chart(self, reading: Reading) -> dict[str, Any]:
        calendar, periods = self._evidence.batch.calendar, self._assessment.periods
        ends = periods[-len(reading.values)], periods[-1]
        return {
            "label": reading.label,
            "is_share": WORDINGS[reading.measure].is_share,
            "ends": [calendar.label(period.start) for period in ends],
            **{name: getattr(reading, name) for name in ("values", "low", "high")},
        }


def _plain(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]
