"""What a detector is given, and what it gives back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, TypeVar

import numpy as np

from rks_monitor.batches.batch import Batch
from rks_monitor.batches.rows import Segment
from rks_monitor.counts.tails import TailCounts
from rks_monitor.detectors.row_tests import RowTests
from rks_monitor.faults import Fault
from rks_monitor.profiles.period import Period
from rks_monitor.reference.selection import Selection
from rks_monitor.slices.places import Place
from rks_monitor.slices.predicates import Predicate

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Anomaly(Fault):
    """A fault as its detector found it. The policy decides what follows from it.

    Attributes
    ----------
    sentence : str
        For a report's `reason`. Unless it is `outright`, the policy ends the sentence.
    outright : bool
        A break, which needs no test and waits for no persistence.
    faint : bool
        It may be a side effect of another fault, or chance.
    effect_upper : float
        An upper confidence bound for its own effect.
    segment : tuple or None
        Set if it was found only there.
    where : tuple of Condition or None
        The rows at fault, if the detector knows them; empty for every row. Unless it is
        `outright`, that only serves where the search finds nothing.
    place : Place or None
        What the report says of its rows. A detector leaves it unset.
    advice : str
        A note for the report.
    """

    sentence: str
    outright: bool = False
    faint: bool = False
    effect_upper: float = math.inf
    segment: Segment | None = None
    where: Predicate | None = None
    place: Place | None = None
    advice: str = ""

    @classmethod
    def continuing(cls, fault: Fault, *, outright: bool = False) -> Anomaly:
        """For an earlier fault of which a batch shows nothing."""
        sentence = "The batch cannot show whether an earlier fault has ended" + "." * outright
        fields = replace(fault, postponed=False, muted=False, began=None).to_dict()
        return cls(**fields, sentence=sentence, outright=outright)


@dataclass(frozen=True, kw_only=True)
class Case:
    """One period of a batch, or a batch that has no periods, with its past.

    Attributes
    ----------
    batch, whole : Batch
        This period's rows, and those of the batch that they came in.
    at : datetime or None
        The time that the caller gave the batch.
    start : datetime64
        Where its period begins.
    period : Period or None
        Its profile. A batch that is empty, unreadable or stale has none.
    tails : TailCounts or None
        Counts of every row, where its sample is not all of them.
    starts : list of datetime64
        Those of all the periods that are judged in the batch. They share `alpha`.
    tests : RowTests
        Permutation tests of its rows, run on request.
    """

    batch: Batch
    whole: Batch
    at: datetime | None
    start: np.datetime64
    period: Period | None
    tails: TailCounts | None
    starts: list[np.datetime64]
    past: Selection
    tests: RowTests
    _shared: dict[Any, Any] = field(default_factory=dict)

    @property
    def n_periods(self) -> int:
        return len(self.starts)

    @property
    def is_calibrated(self) -> bool:
        """Whether past periods say what is unusual, in place of the tests of rows."""
        return self.period is not None and self.past.can_calibrate

    def shared(self, analyse: Callable[[Case], T]) -> T:
        """An analysis that a detector and the report both need, run once."""
        if analyse not in self._shared:
            self._shared[analyse] = analyse(self)
        return self._shared[analyse]
