"""The past periods that a new one is judged by, and what was wrong in each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rks_monitor.faults import Fault, FaultKey, Subject, Topic, held_by
from rks_monitor.profiles.layout import Layout
from rks_monitor.profiles.period import Period
from rks_monitor.stats import Mask

_FEWEST_OF_AN_ERA = 5  # periods


class PastPeriod(NamedTuple):
    """One that is not `in_reference` is there only to show what an open incident looks like."""

    period: Period
    faults: tuple[Fault, ...] = ()
    in_reference: bool = True

    def held(self) -> set[Subject] | None:
        return held_by(self.faults) if self.in_reference else None


@dataclass(frozen=True)
class History:
    """Periods in time order. Each subject is judged by the latest `size` that are sound in it.

    `renewals` has, for a subject whose change was accepted, where each new normal began.
    """

    past: Sequence[PastPeriod] = ()
    size: int = 0
    renewals: Mapping[Subject, Sequence[np.datetime64]] = field(default_factory=dict)

    @property
    def periods(self) -> list[Period]:
        return [one.period for one in self.past if one.in_reference]

    def sound(self, layout: Layout, but: Topic | None = None, *, shown_too: bool = False) -> Mask:
        """(N, subjects), with a last row for the new period. Faults of one topic may not count.

        With `shown_too`, a period can be sound without being in the reference.
        """
        sound = np.ones((len(self.past) + 1, layout.n_subjects), dtype=bool)
        for row, one in zip(sound, self.past, strict=False):
            faults = tuple(fault for fault in one.faults if fault.topic != but)
            held = PastPeriod(one.period, faults, one.in_reference or shown_too).held()
            if held is None:
                row[:] = False
                continue
            positions = (layout.position(subject) for subject in held)
            row[[at for at in positions if at is not None]] = False
        return sound

    def latest(self, sound: Mask | np.bool_) -> Mask:
        """Of each column of `sound`, the last `size` past periods and the new one."""
        sound = np.asarray(sound)
        return sound & (sound[::-1].cumsum(axis=0)[::-1] <= self.size + 1)

    def eras(self, layout: Layout) -> np.ndarray:
        """(N, subjects): 0 since the last renewal, 1 in the era that lends its record, else 2.

        That is the longest of the earlier ones, or all of them if each is too short to have one.
        """
        starts = np.array([one.period.start for one in self.past])
        eras = np.zeros((len(starts) + 1, layout.n_subjects), dtype=np.intp)
        for subject, renewals in self.renewals.items():
            if (position := layout.position(subject)) is not None:
                later = (starts[:, None] < np.unique(renewals)).sum(axis=1)
                lengths = np.bincount(later[later > 0], minlength=1)
                lends = (later == lengths.argmax()) | (lengths.max() < _FEWEST_OF_AN_ERA)
                eras[:-1, position] = np.where(later == 0, 0, np.where(lends, 1, 2))
        return eras

    def run_of(self, key: FaultKey) -> list[int]:
        """The positions of the latest periods in a row that had this fault."""
        run: list[int] = []
        for index in reversed(range(len(self.past))):
            if any(fault.key == key for fault in self.past[index].faults):
                run.append(index)
            elif run:
                break
        return run[::-1]
