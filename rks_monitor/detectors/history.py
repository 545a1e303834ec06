"""A period that is unusual among past periods, and not merely different from them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from rks_monitor.comparison.projection import placed
from rks_monitor.detectors.attribution import Attribution, Suspect
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.detectors.segments import most_of_all
from rks_monitor.detectors.witness import PeriodWitness, period_witness
from rks_monitor.detectors.wording import Account, Wording
from rks_monitor.errors import quoted
from rks_monitor.measures.joint import rks_degree


def detect(case: Case) -> Iterator[Anomaly]:
    if case.is_calibrated:
        found = case.shared(AmongPeriods)
        yield from (found.anomaly(suspect, account) for suspect, account in found.accounts)


class AmongPeriods:
    """What a period's measures show, and the words for it."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self.attribution = Attribution(case)
        self.wording = Wording(case.tests, self.attribution)
        self.accounts = [(one, self.wording.of(one)) for one in self.attribution.suspects]
        self.explained = [
            pair for pair in self.accounts if pair[0].key.column not in case.past.isolated
        ]
        self.among = f"among the {self.attribution.n_periods} past periods"

    @cached_property
    def witness(self) -> PeriodWitness | None:
        """Of the RKS degree that stands out most."""
        found, batch = self.attribution.found, self._case.whole
        degrees = np.flatnonzero(found.measures.of(rks_degree))
        if found.pool is None or not len(degrees):
            return None
        degree = int(found.measures.parameters[degrees[self.attribution.sizes[degrees].argmax()]])
        categories = self.wording.categories
        witness = period_witness(found.pool, degree, batch.rows.table, categories, batch.settings)
        positions = None if batch.source.remote else batch.positions
        return witness._replace(details=placed(witness.details, positions))

    def anomaly(self, suspect: Suspect, account: Account | None) -> Anomaly:
        column, topic, step = suspect.key
        if account is None:
            fault = next(f for f in self._case.past.standing if f.key == suspect.key)
            if self.attribution.found.steps is None:
                return Anomaly.continuing(fault)
            return replace(Anomaly.continuing(fault), sentence="An earlier change has stayed")
        change, summary = account.description
        if column is not None:
            sentence = f"The batch is unusual {self.among}, {most_of_all(column)}"
        elif topic == "rows":
            sentence = f"The batch is unusual {self.among}, in {summary}"
        else:
            heaviest = quoted(self.witness.heaviest()) if self.witness else "several columns"
            summary = f"some rows lie far out along {heaviest}"
            sentence = (
                f"No column is unusual alone, but the RKS witness is, {self.among}: {summary}"
            )
        return Anomaly(
            column=column,
            topic=topic,
            step=step,
            change=change,
            summary=summary,
            marginal=suspect.marginal,
            faint=self.attribution.is_faint(suspect),
            sentence=sentence,
            segment=account.segment,
            where=account.where,
            effect_upper=self._effect_upper(suspect, account),
        )

    def _effect_upper(self, suspect: Suspect, account: Account) -> float:
        tests, column = self._case.tests, suspect.key.column
        # The test of rows says nothing of their number, nor of one entity's step.
        if suspect.key.topic == "rows" or self.attribution.found.steps:
            return math.inf
        if column is None:
            return tests.effect_upper(set(self.attribution.layout.names) - tests.past.isolated)
        return tests.effect_upper({column, *account.partners}, account.segment)
