"""What happened to a column of numbers."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rks_monitor.explain.descriptions import NOTHING, Finding, Scale, shares
from rks_monitor.explain.factors import Factor, factor_of
from rks_monitor.explain.strength import (
    at_rank,
    discounted,
    rank_evidence,
    share_evidence,
    spread_evidence,
)
from rks_monitor.formatting import percent
from rks_monitor.stats import KS_99
from rks_monitor.tables.times import TimeColumn
from rks_monitor.tables.typed import Column

Values = NDArray[np.float64]

_UNIT_HINT = ", perhaps a change of unit"
_CLEAR_Z = 3.5  # standard errors
_TAILS = np.array([0, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15])
_DECILES = np.linspace(0.1, 0.9, 9)
_MISPLACED = 0.03  # the share of rows, beyond chance, that one factor may leave unexplained
_HUGE = 1e150  # beyond this, squares overflow

# The simplest account that fits is given. Each needs this share of the strongest one's evidence.
_SPIKE_SUFFICES = 0.6
_OFFSET_SUFFICES = 0.4
_TAIL_SUFFICES = 0.85
_SHIFT_OR_SPREAD_SUFFICES = 0.6
# Between two accounts, how many times the other's evidence the first one needs.
_SPIKE_OVER_SHIFT = 1.3
_SHIFT_OVER_SPREAD = 0.8


def without_unit_hint(summary: str) -> str:
    """For a column whose change is known to be ordinary growth."""
    return summary.replace(_UNIT_HINT, "")


def find(reference: Column, batch: Column, with_factor: bool = True) -> Finding:
    scale = Scale(max(reference.resolution, batch.resolution), isinstance(reference, TimeColumn))
    finding = compare(reference.values, batch.values, scale, with_factor)
    if reference.kind == "text":
        return finding._replace(summary=f"length in characters: {finding.summary}")
    return finding


def compare(old: Values, new: Values, scale: Scale, with_factor: bool = True) -> Finding:
    """The clearest change among the rows that have a value, of which each sample has some."""
    rows = len(old), len(new)
    finite = [np.sort(side[np.isfinite(side)]).clip(-_HUGE, _HUGE) for side in (old, new)]
    counts = int(np.isinf(old).sum()), int(np.isinf(new).sum())
    evidence = share_evidence(counts, (counts[0] + len(finite[0]), counts[1] + len(finite[1])))
    infinities = Finding(float(evidence), "pile", f"infinite: {shares(counts, rows)}")
    if not (len(finite[0]) and len(finite[1])):
        return infinities
    samples = _Samples(scale.snap(finite[0]), scale.snap(finite[1]), rows, scale)
    finding = samples.explain(with_factor)
    return max(infinities, finding, key=lambda found: found.evidence)


class _Samples:
    """Two sorted samples, out of so many `rows`, and each way in which they may differ."""

    def __init__(self, old: Values, new: Values, rows: tuple[int, int], scale: Scale) -> None:
        self.old, self.new, self.rows, self.scale = old, new, rows, scale
        self.sizes = len(old), len(new)
        self.pool = np.sort(np.concatenate([old, new]), kind="stable")
        self.shift = rank_evidence(old, new)
        self.spread = spread_evidence(old, new)

    def explain(self, with_factor: bool) -> Finding:
        if self.old[0] == self.old[-1] or (self.new[0] == self.new[-1] and len(self.new) >= 5):
            return self._constant()
        spike, value = self._spike()
        tail, is_outside = self._tail()
        shift, spread, shape = abs(self.shift), abs(self.spread), self._shape()
        strongest = max(shift, spread, spike.evidence, tail.evidence, shape.evidence)
        may_be_spike = spike.evidence > _SPIKE_SUFFICES * strongest
        may_be_tail = tail.evidence > _TAIL_SUFFICES * strongest
        if may_be_spike and self._explains(lambda x: x == value, strongest):
            finding = spike
        elif factor := self._factor():
            finding = factor if with_factor else self._moved()._replace(evidence=factor.evidence)
        elif shift > max(_OFFSET_SUFFICES * strongest, _CLEAR_Z) and self._is_offset():
            finding = self._moved()
        elif may_be_tail and self._explains(is_outside, strongest):
            finding = tail
        elif spike.evidence == strongest and spike.evidence > _SPIKE_OVER_SHIFT * shift:
            finding = spike
        elif max(shift, spread) < _SHIFT_OR_SPREAD_SUFFICES * strongest:
            finding = max(shape, tail, spike, key=lambda found: found.evidence)
        else:
            finding = self._moved() if shift >= _SHIFT_OVER_SPREAD * spread else self._spread()
        return finding._replace(evidence=max(strongest, finding.evidence))

    def _is_offset(self) -> bool:
        moves = at_rank(self.new, _DECILES) - at_rank(self.old, _DECILES)
        return bool(np.abs(moves - moves.mean()).mean() < 0.35 * abs(moves.mean()))

    def _explains(self, is_inside: Callable[[Values], NDArray[np.bool_]], whole: float) -> bool:
        """Whether little is left to explain once a region's rows are set aside."""
        old, new = self.old[~is_inside(self.old)], self.new[~is_inside(self.new)]
        if len(old) == 0 or len(new) == 0:
            return False
        rest = _Samples(old, new, self.rows, self.scale)
        return max(abs(rest.shift), abs(rest.spread)) < max(0.3 * whole, min(2.5, 0.6 * whole))

    def _constant(self) -> Finding:
        old, new = self.old, self.new
        was_constant = old[0] == old[-1]
        value = old[0] if was_constant else new[0]
        counts = int((old == value).sum()), int((new == value).sum())
        evidence = float(share_evidence(counts, self.sizes))
        if was_constant and new[0] == new[-1]:
            now, was = self.scale.exact(new[0]), self.scale.exact(old[0])
            return Finding(evidence, "moved", f"always {now}, and was always {was}")
        if was_constant:
            others = percent((len(new) - counts[1]) / self.rows[1])
            typical = at_rank(new[new != value], 0.5)
            summary = (
                f"was always {self.scale.exact(value)}; {others} of the batch has other values "
                f"(median {self.scale.rough(typical, abs(typical - value))})"
            )
            return Finding(evidence, "spread", summary)
        was = (
            self._range(old, 0.1, 0.9)
            if at_rank(old, 0.1) < at_rank(old, 0.9)
            else self._range(old, 0, 1)
        )
        return Finding(evidence, "pile", f"now always {self.scale.exact(value)}; it ran from {was}")

    def _spike(self) -> tuple[Finding, float]:
        """The single value whose share changed most clearly."""
        pool = self.pool
        repeated = np.unique(pool[2:][pool[2:] == pool[:-2]])
        if len(repeated) == 0:
            return NOTHING, math.nan
        old, new = (
            side.searchsorted(repeated, "right") - side.searchsorted(repeated)
            for side in (self.old, self.new)
        )
        grew = new / self.sizes[1] > old / self.sizes[0]
        evidence = share_evidence((old, new), self.sizes)
        top = int(np.argmax(evidence * (1 + 0.02 * grew)))
        value, figures = repeated[top], shares((old[top], new[top]), self.rows)
        weight = discounted(float(evidence[top]), len(repeated) - 1)
        is_flag = not ((pool > pool[0]) & (pool < pool[-1])).any()
        change, lead = (
            ("pile", "a spike at") if grew[top] and not is_flag else ("levels", "equal to")
        )
        return Finding(weight, change, f"{lead} {self.scale.exact(value)}: {figures}"), value

    def _tail(self) -> tuple[Finding, Callable[[Values], NDArray[np.bool_]]]:
        """The outer threshold of either sample beyond which the shares differ most clearly."""
        low, high = (
            np.concatenate([at_rank(self.old, ranks), at_rank(self.new, ranks)])
            for ranks in (_TAILS, 1 - _TAILS)
        )
        beyond = [
            np.concatenate([side.searchsorted(low), len(side) - side.searchsorted(high, "right")])
            for side in (self.old, self.new)
        ]
        fractions = beyond[0] / self.sizes[0], beyond[1] / self.sizes[1]
        is_tail = (np.maximum(*fractions) < 0.5) & (np.minimum(*fractions) < 0.16)
        evidence = share_evidence(beyond, self.sizes) * is_tail
        top = int(evidence.argmax())
        sign = -1 if top < len(low) else 1
        threshold = sign * _round_threshold(
            sign * self.old, sign * self.new, sign * np.append(low, high)[top], self.scale
        )

        def is_outside(values: Values) -> NDArray[np.bool_]:
            return sign * values > sign * threshold

        counts = int(is_outside(self.old).sum()), int(is_outside(self.new).sum())
        region = f"{'above' if sign > 0 else 'below'} {self.scale.exact(threshold)}"
        summary = f"{region}: {shares(counts, self.rows)}"
        return Finding(discounted(float(evidence[top]), 6), "shape", summary), is_outside

    def _shape(self) -> Finding:
        """The inner range in which the shares differ most clearly."""
        edges = np.unique(at_rank(self.pool, np.linspace(0.04, 0.96, 16)))
        if len(edges) < 2:
            return NOTHING
        starts, ends = np.triu_indices(len(edges), 1)
        inside = [
            side.searchsorted(edges, "right")[ends] - side.searchsorted(edges)[starts]
            for side in (self.old, self.new)
        ]
        evidence = share_evidence(inside, self.sizes)
        top = int(evidence.argmax())
        low, high = edges[starts[top]], edges[ends[top]]
        places = 2 - math.floor(math.log10(high - low))
        low, high = self.scale.snap([round(float(edge), places) for edge in (low, high)])
        counts = [int(((side >= low) & (side <= high)).sum()) for side in (self.old, self.new)]
        region = f"between {self.scale.exact(low)} and {self.scale.exact(high)}"
        summary = f"{region}: {shares(counts, self.rows)}"
        return Finding(discounted(float(evidence[top]), len(starts)), "shape", summary)

    def _factor(self) -> Finding | None:
        """One multiplier that takes the reference to the batch, better than an offset does."""
        old, new = self.old[self.old != 0], self.new[self.new != 0]
        if min(len(old), len(new)) < 5 or self.scale.is_time:
            return None
        sizes = np.sort(np.abs(old)), np.sort(np.abs(new))
        before, after = at_rank(old, _DECILES), at_rank(new, _DECILES)
        logs = np.log(at_rank(sizes[1], _DECILES)) - np.log(at_rank(sizes[0], _DECILES))
        factor = math.exp(np.median(logs).clip(-300, 300))
        evidence, change = abs(rank_evidence(*sizes)), abs(math.log(factor))
        if evidence < _CLEAR_Z or change < 0.2:
            return None
        if change < 2 and not self._scales_whole(factor):
            return None
        # Errors are taken halfway between the two scales, so that shrinking and growing are alike.
        root = math.sqrt(factor)
        by_factor = np.abs(after / root - before * root).mean()
        by_offset = np.abs(after - before - np.median(after - before)).mean()
        is_centred = before[2] < 0 < before[-3]
        if by_factor > (1 if change > 2 else 0.5) * by_offset or (is_centred and change < 2):
            return None
        error = np.log(sizes[0]).std() * math.sqrt(1 / len(old) + 1 / len(new))
        found = factor_of(old, new, math.log(factor), error) or Factor(factor, factor)
        if not found.is_exact:
            scale_alike = bool(logs.std() < 0.1 * change)
            found = found._replace(is_of_a_unit=found.is_of_a_unit and scale_alike)
            estimate = found._replace(low=factor, high=factor)
            found = estimate if estimate.figures(self.old, self.new) else found
        figures, verb = found.figures(self.old, self.new), "multiplied"
        if found.high < 1:
            found, verb = found._replace(low=1 / found.high, high=1 / found.low), "divided"
        summary = f"{verb} by {found.words()}{figures}" + _UNIT_HINT * found.is_of_a_unit
        return Finding(evidence, "moved", summary, is_factor=True)

    def _scales_whole(self, factor: float) -> bool:
        """Whether the batch is distributed as the reference times `factor`, up to rounding."""
        steps = np.diff(np.unique(self.new))
        half_step = steps.min() / 2 if len(steps) else 0
        scaled = factor * self.old
        slack = half_step + 0.03 * np.abs(self.new)  # the factor is only an estimate
        shares_below = np.arange(len(self.new)) / len(self.new)
        least = scaled.searchsorted(self.new - slack) / len(scaled)
        most = scaled.searchsorted(self.new + slack, "right") / len(scaled)
        distance = np.maximum(least - shares_below, shares_below - most).max()
        return bool(distance < _MISPLACED + KS_99 * math.sqrt(sum(1 / n for n in self.sizes)))

    def _moved(self) -> Finding:
        name, (old, new) = "median", (at_rank(self.old, 0.5), at_rank(self.new, 0.5))
        is_coarse = len(np.unique(self.old)) <= 12
        if (new - old) * self.shift <= 0 or is_coarse:
            name, old, new = "mean", self.old.mean(), self.new.mean()
        step = abs(new - old)
        figures = f"{name} {self.scale.rough(old, step)} to {self.scale.rough(new, step)}"
        return Finding(0, "moved", f"moved {'up' if new > old else 'down'}: {figures}")

    def _spread(self) -> Finding:
        for low in (0.1, 0.025, 0):
            old, new = (
                np.ptp(at_rank(side, np.array([low, 1 - low]))) for side in (self.old, self.new)
            )
            if (new - old) * self.spread > 0:
                break
        middle = f"the middle {1 - 2 * low:.0%}" if low else "it"
        now, was = self._range(self.new, low, 1 - low), self._range(self.old, low, 1 - low)
        trend = "wider" if new > old else "narrower"
        return Finding(0, "spread", f"{trend} spread: {middle} runs from {now}, and ran from {was}")

    def _range(self, side: Values, low: float, high: float) -> str:
        start, end = at_rank(side, low), at_rank(side, high)
        return f"{self.scale.rough(start, end - start)} to {self.scale.rough(end, end - start)}"


def _round_threshold(old: Values, new: Values, threshold: float, scale: Scale) -> float:
    """The roundest number that leaves nearly the same rows above it as `threshold` does."""
    n_above = np.array([(side > threshold).sum() for side in (old, new)])
    for digits in range(1, 15):
        for nudge in (0, 0.5):
            near = scale.snap(
                float(f"{threshold + nudge * abs(threshold) * 10.0 ** (1 - digits):.{digits}g}")
            )
            moved = np.array([(side > near).sum() for side in (old, new)]) - n_above
            if (np.abs(moved) <= 0.1 * n_above).all():
                return float(near)
    return threshold
