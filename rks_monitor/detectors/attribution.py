"""Which faults a period's scores point to: those that are new, and those that go on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from rks_monitor.batches.rows import Segment
from rks_monitor.detectors.base import Case
from rks_monitor.explain.order import blame_order
from rks_monitor.faults import Fault, FaultKey, Subject, Topic, is_stale
from rks_monitor.measures.collect import ScoredMeasures
from rks_monitor.measures.columns import missing_alone
from rks_monitor.measures.joint import rks_degree
from rks_monitor.measures.numbers import size
from rks_monitor.measures.segments import segment_mean
from rks_monitor.measures.table import few_unique_rows, row_count, unique_rows
from rks_monitor.stats import Floats, Mask, median
from rks_monitor.timeseries.calibration import Calibration, level_for

# In multiples of the threshold of a period that comes alone.
_MARGINAL = 1.4  # below it, a new fault is not held back
_FAINT = 1.6  # below it, a new fault may be chance, or the side effect of an open incident
_UNMISTAKABLE = 2.0  # from it, a column is at fault even though its normal has grown stale
_GROSS = 3.0  # from it, a period is at fault however many others its batch has
_ANOTHER = 2.0  # how far from an incident's own periods another fault in its column lies
_STILL_FAULTY = 0.6  # the least that a measure of an open incident must reach for it to go on

_SIGNATURE = 3  # measures that show whether an incident goes on
_FEWEST_OF_AN_INCIDENT = 5  # periods from which its own variation is known
_OWN_EVIDENCE = 2.0  # how much more a column's own change counts for blame than a relation's
_BEYOND_THRESHOLD = 0.1  # how much the logarithm of a relation's score adds to its blame
_SEGMENT_TIE = 0.999  # a segment's scores are scaled by this, so that the whole period wins a tie
_MORE_ROWS = 0.5  # the score of the row count from which duplicates suggest a second load


@dataclass(frozen=True)
class Suspect:
    """A fault, and the position of the measure that shows it best; None if none can tell."""

    key: FaultKey
    lead: int | None
    score: float
    marginal: bool = False


class Attribution:
    """One period against its history. `sizes` are its scores, and `found` has all the rest."""

    def __init__(self, case: Case) -> None:
        assert case.period is not None
        history, new, settings = case.past.history, case.period, case.batch.settings
        self.layout = layout = case.past.baseline.layout
        self._n_judged, calendar = case.n_periods, case.whole.calendar
        muted = case.past.isolated
        self._open = [
            fault
            for fault in case.past.standing
            if fault.topic in ("values", "missing", "rows", "joint") and not is_stale([fault])
            if layout.position(Subject.of(fault)) is not None
        ]
        self._muted = np.array([*(name in muted for name in layout.names), False, False])
        self._held = self._subjects([fault for fault in self._open if not fault.marginal])
        broken = self._subjects([fault for fault in self._open if fault.change == "relation"])
        self._broken = (broken & self._held)[: layout.table]
        apart = (self._muted | self._held)[: layout.table]
        key = np.isin(layout.names, settings.key)
        self.found = found = ScoredMeasures(
            history, new, layout, calendar, settings.degrees, apart, self._broken, key
        )
        self.kinds, self.owners = found.measures.kinds, found.measures.owners
        self.of_relations = found.measures.having("about", "relation")
        self._of_missing = found.measures.having("about", "missing")

        self._of_steps = found.measures.having("reads", "steps")
        # Rows that are lost and rows that come twice are two faults.
        more_rows = (self.kinds == row_count) & (found.scores.signed[-1] > 0)
        self._table_step = np.array([kind.step for kind in self.kinds]) + more_rows

        # A column that takes one new value on the first of a month is the calendar's.
        last_two = found.periods[-2:]
        months = calendar.clock(np.array([one.start for one in last_two])).astype("datetime64[M]")
        single = np.array([one.whole.ties == 1 for one in last_two]).all(axis=0)
        self._with_the_month = single & (months[0] != months[1])

        silenced = self._muted[self.owners].any(axis=0) & self.of_relations
        # Whether a value is missing alone depends on the columns that are set apart too.
        if any((period.whole.missing[apart, 0] > 0).any() for period in found.periods):
            silenced |= (self.kinds == missing_alone) & ~self._held[self.owners[0]]
        sizes = np.where(silenced, 0, np.nan_to_num(np.abs(found.scores.signed)))  # (N, K)
        # A muted column is still judged alone, so that its faults are not learnt.
        self._with_muted = sizes[-1].copy()
        sizes[:, self._muted[self.owners[0]]] = 0
        self.sizes: Floats = sizes[-1]
        past = np.where(found.usable, sizes, 0).max(axis=1)[found.window][:-1]
        unheard = set(map(Subject, muted))
        held = [(one.held() or set()) - unheard for one in history.past[-len(past) :]]
        n_faulty = sum(bool(now - before) for before, now in pairwise([set(), *held]))
        self.calibration = Calibration.fit(past, n_faulty)
        self.n_periods = len(past)
        self.level = level_for(settings.alpha, self.n_periods)
        alone, shared = (self.calibration.threshold(self.level / n) for n in (1, case.n_periods))
        # A batch's periods share the level for a new fault. All else is as if each came alone.
        self.threshold, self._unit = min(shared, _GROSS * alone), alone
        # Whatever its score, a tenfold change or a sharp measure's alarm is no matter of chance.
        factors = np.abs(found.measures.values[-1] - found.scores.expected[-1])
        plain = ((self.kinds == size) & (factors >= np.log(10))) | found.measures.having("sharp")
        self._strengths = np.where(
            plain & (self._with_muted >= alone),
            np.fmax(self._with_muted, _FAINT * alone),
            self._with_muted,
        )

    def p_value(self, score: float) -> float:
        return min(self._n_judged * self.calibration.p_value(score), 1.0)

    @property
    def score(self) -> float:
        return float(self.sizes.max())

    def is_faint(self, suspect: Suspect) -> bool:
        """Where rows are lost or doubled, it takes more for a column to be at fault by itself."""
        if suspect.key.column and any(one.key.topic == "rows" for one in self.suspects):
            return suspect.score < _GROSS * _UNMISTAKABLE * self._unit
        return bool(self._strengths[self._of(suspect.key)].max(initial=0) < _FAINT * self._unit)

    def segment_of(self, measure: int) -> Segment | None:
        part = self.found.parts[measure]
        return self.found.segments[part - 1] if part else None

    def column_scores(self, among: Mask | bool = True) -> Floats:
        """Each subject's highest score, in the measures that it has a part in."""
        highest = np.zeros(self.layout.n_subjects)
        for owners in self.owners:
            np.maximum.at(highest, owners, np.where(among, self.sizes, 0))
        return highest

    @cached_property
    def blame(self) -> list[int]:
        """The columns that are not muted, most to blame first. Open incidents have no say."""
        related = self._free & self.of_relations
        own = self.column_scores(self._free & ~related)
        # A broken relation implicates two columns. The culprit also changed alone, or broke more.
        evidence = (_OWN_EVIDENCE * own) ** 2
        # Columns that are tied exactly, as by a sum, break alike however much each one changed.
        capped = np.minimum(self.sizes, self.threshold) + _BEYOND_THRESHOLD * np.log1p(self.sizes)
        for end, counts in enumerate((related, related & (self.owners[0] != self.owners[1]))):
            np.add.at(evidence, self.owners[end], np.where(counts, capped, 0) ** 2 / 2)
        order = blame_order(own >= self.threshold, own, evidence)
        return [int(at) for at in order if at < self.layout.table and not self._muted[at]]

    @property
    def unusual_but_muted(self) -> list[str]:
        """The muted columns that would be at fault on their own."""
        unusual = np.abs(self.found.scores.signed[-1]) >= self.threshold
        owners = np.unique(self.owners[0, unusual & ~self.of_relations])
        return [self.layout.names[at] for at in owners if self._muted[at]]

    @cached_property
    def suspects(self) -> list[Suspect]:
        """New faults, most to blame first, and then those of open incidents."""
        going_on = [suspect for fault in self._open for suspect in self._going_on(fault)]
        found = [*self._new(), *self._in_columns_apart(going_on), *going_on]
        by_key: dict[FaultKey, Suspect] = {}
        lasting = {suspect.key for suspect in going_on}
        found = [replace(one, marginal=False) if one.key in lasting else one for one in found]
        for suspect in found:  # a key that comes twice keeps its first evidence, in the later place
            by_key[suspect.key] = by_key.pop(suspect.key, suspect)
        return list(by_key.values())

    @cached_property
    def _free(self) -> Mask:
        """The measures that no open incident has a part in."""
        return ~(self._held[self.owners[0]] | self._held[self.owners[1]])

    def _subjects(self, faults: Sequence[Fault]) -> Mask:
        positions = [self.layout.position(Subject.of(fault)) for fault in faults]
        return np.isin(np.arange(self.layout.n_subjects), np.array(positions, dtype=np.intp))

    def _of(self, key: FaultKey) -> Mask:
        """The measures that speak of a fault's column and topic."""
        position = self.layout.position(Subject.of(key))
        others_held = self._held & (np.arange(len(self._held)) != position)
        about = (self.owners == position).any(axis=0) & ~others_held[self.owners].any(axis=0)
        if key.topic == "rows":
            return about & (self._table_step == key.step)
        return about & (self._of_missing == (key.topic == "missing"))

    def _clearest(self, among: Mask) -> tuple[int, float]:
        """The position of the measure that scores highest, and that score."""
        sizes = np.where(among, self._with_muted, 0)
        # A change of unit in every segment sets them apart too, so plain measures come first.
        plain = np.where(self.kinds == segment_mean, 0, sizes)
        sizes = plain if plain.max() >= self.threshold else sizes
        # A segment is named only where the whole period does not show the fault as well.
        lead = np.where(self.found.parts == 0, sizes, _SEGMENT_TIE * sizes).argmax()
        return int(lead), float(sizes.max())

    def _suspect(self, key: FaultKey, among: Mask) -> Suspect:
        lead, score = self._clearest(among)
        return Suspect(key, lead, score, marginal=self._is_learnt(key, among))

    def _is_learnt(self, key: FaultKey, among: Mask) -> bool:
        """A fault that barely alarms is, and in a snapshot so is any step that is not gross."""
        steps, position = self.found.steps, self.layout.position(Subject.of(key))
        is_marginal = bool(self._strengths[among].max(initial=0) < _MARGINAL * self._unit)
        if steps is None or position is None or self._is_reloaded:
            return is_marginal
        return not steps.is_gross(position, key.topic) or (is_marginal and key.topic != "missing")

    def _new(self) -> Iterator[Suspect]:
        """One fault upsets many measures, so each kind of measure gives way to plainer ones."""
        unusual = self._free & (self.sizes >= self.threshold)
        of_columns = unusual & (self.owners[0] < self.layout.table)
        alone = of_columns & ~self.of_relations
        named = np.unique(self.owners[0, alone]) if alone.any() else self._culprit(of_columns)
        going_on = [f.step for f in self._open if f.topic == "rows" and not f.marginal]
        of_table = self._of_table(any_column=len(named) > 0) & ~np.isin(self._table_step, going_on)
        if of_table.any():  # lost or doubled rows upset relations too, and some shares a little
            named = np.unique(self.owners[0, alone & (self.sizes >= _UNMISTAKABLE * self._unit)])
        for column in self.blame:
            if column in named:
                yield self._new_in(column, alone if alone.any() else True)
        joint = unusual & (self.kinds == rks_degree)
        if of_table.any():
            step = int(self._table_step[self._clearest(of_table)[0]])
            yield self._suspect(FaultKey(None, "rows", step), of_table & (self._table_step == step))
        elif joint.any() and not len(named):
            yield self._suspect(FaultKey(None, "joint"), joint)

    @cached_property
    def _is_reloaded(self) -> bool:
        """Rows also become equal when a column gets stuck, but then there are no more of them."""
        more_rows = self.found.scores.signed[-1, self.kinds == row_count][0] > _MORE_ROWS
        return bool(more_rows and self.sizes[self.kinds == few_unique_rows][0] >= self.threshold)

    def _of_table(self, *, any_column: bool) -> Mask:
        """The unusual measures of the whole table that no column's fault explains."""
        of_table = (self.sizes >= self.threshold) & (self.owners[0] == self.layout.table)
        may_be_stuck = any_column or (self._held | self._muted)[: self.layout.table].any()
        if may_be_stuck and not self._is_reloaded:
            of_table &= (self.kinds != few_unique_rows) & (self.kinds != unique_rows)
        return of_table

    def _new_in(self, column: int, among: Mask | bool) -> Suspect:
        """A column's new fault, as the clearest of its measures `among` the given ones shows it."""
        about = (self.owners == column).any(axis=0) & self._free
        lead, score = self._clearest(about & among)
        topic: Topic = "missing" if self._of_missing[lead] else "values"
        key = FaultKey(self.layout.names[column], topic)
        is_learnt = self._is_learnt(key, about)
        return Suspect(key, lead, score, marginal=bool(is_learnt or self._with_the_month[column]))

    def _culprit(self, broken: Mask) -> np.ndarray:
        """The one column most to blame for these broken relations, if there are any."""
        ends = self.owners[:, broken]
        return np.array([column for column in self.blame if column in ends][:1], dtype=np.intp)

    def _going_on(self, fault: Fault) -> Iterator[Suspect]:
        """An incident goes on while its column differs from its old normal in the same way."""
        if fault.marginal:  # it was learnt, and is judged afresh
            return
        about, signed = self._of(fault.key), self.found.scores.signed
        run, position = (
            self.found.history.run_of(fault.key),
            self.layout.position(Subject.of(fault)),
        )
        if self.found.steps and fault.column is not None and position is not None:
            if run and self.found.steps.has_stayed(position, fault.topic, run[0]):
                yield Suspect(fault.key, None, 0.0)
            return
        about &= ~self._of_steps
        typical = np.where(about, np.nan_to_num(median(signed[run])), 0) if run else 0 * self.sizes
        signature = np.argsort(-np.abs(typical), kind="stable")[:_SIGNATURE]
        least = min(np.abs(typical).max() / 2, _UNMISTAKABLE * self._unit)
        signature = signature[np.abs(typical[signature]) > least]
        now = signed[-1, signature] * np.sign(typical[signature])
        bars = np.clip(np.sqrt(np.abs(typical[signature])), _STILL_FAULTY * self._unit, self._unit)
        suspect = self._suspect(fault.key, about)
        may_be_stale = len(signature) and len(run) >= _FEWEST_OF_AN_INCIDENT
        if (now >= bars).any():
            yield Suspect(fault.key, int(signature[np.nanargmax(now)]), suspect.score)
        elif (about.any() or fault.topic != "rows") and np.isnan(signed[-1, about]).all():
            yield Suspect(fault.key, None, 0.0)
        elif suspect.score >= (_UNMISTAKABLE if may_be_stale else 1) * self._unit:
            yield Suspect(fault.key, suspect.lead, suspect.score)

    def _in_columns_apart(self, going_on: list[Suspect]) -> Iterator[Suspect]:
        """A column that is muted, or has an open incident, can still go grossly wrong."""
        keys = [suspect.key for suspect in going_on]
        alone = ~self.of_relations
        for column in np.flatnonzero((self._held | self._muted)[: self.layout.table]):
            name = self.layout.names[column]
            for topic in ("missing", "values"):
                steps = [key for key in keys if key[:2] == (name, topic)]
                key = max(steps, default=FaultKey(name, topic))
                if steps:
                    about = self._of(key) & self._unlike_its_incident(key)
                    key = key._replace(step=key.step + 1)
                else:
                    about = self._of(key) & alone
                    # Values that moved to other rows took their missing ones along.
                    about &= (self.kinds != missing_alone) | ~self._broken[column]
                suspect = self._suspect(key, about)
                if suspect.score >= _UNMISTAKABLE * self._unit and not suspect.marginal:
                    yield suspect

    def _unlike_its_incident(self, key: FaultKey) -> Mask:
        """The measures that have left an incident's own range, and not towards the normal."""
        found = self.found
        run = found.history.run_of(key)
        # An outage that began during its first period takes all of its second.
        if len(run) < (2 if key.topic == "missing" else _FEWEST_OF_AN_INCIDENT):
            return np.zeros(len(self.kinds), dtype=bool)
        values, scores = found.measures.values, found.scores
        centre = median(values[run[-_FEWEST_OF_AN_INCIDENT:]])
        own = np.fmax.reduce(np.abs(values[run] - centre), axis=0)
        reach = np.fmax(own, np.fmax(scores.below[-1], scores.above[-1])) + scores.floor[-1]
        away = (values[-1] - centre) * found.measures.weights[-1] * np.sign(scores.signed[-1])
        return found.measures.having("unitless") & (away >= _ANOTHER * self._unit * reach)
