"""The slice that best explains a fault, if any does better than rows drawn at random.

Each account pairs a hypothesis with the rows that it befell: all of them, some at random, or a
share of one slice. They are compared by likelihood, less the cost of naming the slice. That is a
description of an alarm, and no test: it has no say in whether there is one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rks_monitor.slices.hypotheses import Hypothesis
from rks_monitor.slices.predicates import Predicate
from rks_monitor.slices.slicers import Slicer
from rks_monitor.stats import Floats, Indices, Mask

# n rows, H hypotheses. Gains and costs are logarithms of likelihood ratios.

_SHARES = np.array([0.001, 0.004, 0.015, 0.04, 0.08, 0.15, 0.25, 0.35, 0.5, 0.65, 0.8, 0.92, 0.99])
_SHARES_OF_A_SLICE = (0.98, 0.6, 0.25)
_MOST_HYPOTHESES, _MOST_PARENTS = 8, 3
_MARGIN = 3.0  # by which a slice must beat rows at random
_LEAST_GAIN = 6.0
_SECOND_CONDITION = 4.0  # what it costs, beyond the choice of it
_LEFT_OUTSIDE = 0.15  # of a slice's gain: the most that its hypothesis may gain outside it
_TIE = 0.02  # of the gain, within which the plainer hypothesis is taken


class Explanation(NamedTuple):
    """`share` of the rows `inside` the predicate are at fault. An empty one holds them all."""

    hypothesis: Hypothesis
    predicate: Predicate
    inside: Mask
    share: float
    gain: float

    @property
    def faulty(self) -> Mask:
        """The rows that are more likely at fault than not."""
        odds = self.hypothesis.log_ratios + np.log(self.share / (1 - self.share))
        return self.inside & (odds > 0)


class _Slice(NamedTuple):
    gain: float
    column: int  # of the gains: a hypothesis at a share
    rows: Indices
    slicers: tuple[Slicer, ...]
    predicate: Predicate


def explain(hypotheses: Sequence[Hypothesis], slicers: Sequence[Slicer]) -> Explanation | None:
    """None if no hypothesis explains anything."""
    if not hypotheses:
        return None
    ratios = np.exp(np.array([one.log_ratios for one in hypotheses]).T)  # (n, H)
    gains, shares = _at_random(ratios)
    plainest = int(np.argmax(gains >= gains.max() - _TIE * abs(gains.max())))
    everywhere = np.ones(len(ratios), dtype=bool)
    best = Explanation(hypotheses[plainest], (), everywhere, shares[plainest], gains.max())

    kept = np.sort(np.argsort(-gains, kind="stable")[:_MOST_HYPOTHESES])
    in_a_slice = np.hstack([_gains(ratios[:, kept], share) for share in _SHARES_OF_A_SLICE])
    found = _best_slice(in_a_slice, slicers)
    if found is not None and found.gain > max(best.gain, _LEAST_GAIN) + _MARGIN:
        inside = np.isin(np.arange(len(ratios)), found.rows)
        own, shares = _at_random(ratios[inside])
        plainest = int(np.argmax(own >= own.max() - _TIE * abs(own.max())))
        left = _at_random(ratios[~inside][:, [plainest]])[0][0]
        if found.predicate and left < _LEFT_OUTSIDE * found.gain:
            return Explanation(
                hypotheses[plainest], found.predicate, inside, shares[plainest], found.gain
            )
    return best if best.gain > _LEAST_GAIN else None


def _gains(ratios: Floats, share: float) -> Floats:
    """Of each row, if it was at fault with this chance."""
    return np.log(share * ratios + (1 - share))


def _at_random(ratios: Floats) -> tuple[Floats, Floats]:
    """For each hypothesis, its gain at the best share of the rows, and that share."""
    gains = np.array([_gains(ratios, share).sum(axis=0) for share in _SHARES])
    return gains.max(axis=0), _SHARES[gains.argmax(axis=0)]


def _best_slice(gains: Floats, slicers: Sequence[Slicer]) -> _Slice | None:
    whole = _Slice(0.0, 0, np.arange(len(gains)), (), ())
    singles = sorted(_cuts(gains, whole, slicers, 0), key=lambda one: -one.gain)
    found = singles[:1]
    for parent in singles[:_MOST_PARENTS]:
        own = gains[parent.rows]
        cost = own[:, parent.column].sum() - parent.gain + _SECOND_CONDITION
        if own.clip(0).sum(axis=0).max() - cost > found[0].gain:  # else no cut can be better
            others = [slicer for slicer in slicers if slicer.spec != parent.slicers[0].spec]
            found += _cuts(gains, parent, others, cost)
    return max(found, key=lambda one: one.gain, default=None)


def _cuts(gains: Floats, parent: _Slice, slicers: Sequence[Slicer], cost: float) -> list[_Slice]:
    """The best part of a slice by each slicer. Time is as likely a cause as all the others."""
    found, own = [], gains[parent.rows]
    for slicer in slicers:
        gain, column, groups = slicer.best_cut(own, parent.rows)
        gain -= cost + np.log(2 if slicer.spec.form == "time" else 2 * len(slicers))
        chosen = np.zeros(slicer.n_groups + 1, dtype=bool)
        chosen[groups] = True
        rows = parent.rows[chosen[slicer.groups[parent.rows]]]
        if 0 < len(rows) < len(parent.rows):
            predicate = (*parent.predicate, *slicer.predicate(groups))
            found.append(_Slice(gain, column, rows, (*parent.slicers, slicer), predicate))
    return found
