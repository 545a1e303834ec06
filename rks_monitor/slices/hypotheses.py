"""What may have happened to a row, and how much each row of the batch speaks for it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from rks_monitor.explain.factors import digits_evidence, grid_step, is_on_grid
from rks_monitor.explain.strength import share_evidence
from rks_monitor.slices.deviations import Deviations
from rks_monitor.slices.expected import Context
from rks_monitor.stats import Floats, Mask
from rks_monitor.tables.typed import Column

Kind = Literal[
    "missing", "value", "unseen", "beyond", "finer", "scaled", "shifted", "scattered", "duplicate"
]
Test = dict[str, Any]

_MOST_VALUES = 2
_BESIDE_THE_CLEAREST = 0.7
_RANKS = np.array([0.01, 0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 0.99])
_STRETCHES = np.array([2.0, 5.0, 20.0])
_FAR_OUT, _FARTHEST = 3.0, 100.0  # nats for each e-fold of the range, up to so many times it
_EXPLAINS = 2.0  # nats
_FEWEST_PAST = 20  # numbers
_LEAST_LOG_SCALE = 0.03
_LARGEST = 1e150


@dataclass(frozen=True, kw_only=True)
class Hypothesis:
    """`log_ratios` has, for each row of the batch, its likelihood under this over its usual one.

    Where the faulty values tell the rows, `members` marks them, and `test` has the arguments of
    their `Condition`, if there is one.
    """

    kind: Kind
    log_ratios: Floats
    members: Mask | None = None
    test: Test | None = None


def of_members(
    kind: Kind, members: Mask, context: Context, test: Test | None = None, burst: float = 0.0
) -> Hypothesis:
    """That a faulty row becomes one of a kind. `members` has the past's rows, then the batch's.

    `burst` is how much commoner they can be in an ordinary period.
    """
    old, new = np.split(members, [len(context.periods)])
    log_ratios = np.where(new, -np.log(np.minimum(context.chances(old) + burst, 1)), -np.inf)
    return Hypothesis(kind=kind, log_ratios=log_ratios, members=new, test=test)


class Hypotheses:
    """Of one column, which has the past's rows and then the batch's."""

    def __init__(self, column: Column, context: Context) -> None:
        self._column, self._context, self._m = column, context, len(context.periods)
        self._is_number = column.kind == "numeric"

    def of_missing(self) -> Iterator[Hypothesis]:
        yield from self._if_commoner("missing", self._column.missing(), {"missing": True})

    def of_values(self) -> Iterator[Hypothesis]:
        """The plainest come first. The further out a row is, the more it counts to explain it."""
        if self._column.kind != "vector":
            yield from map(self._with_distances, self._of_values())

    def _with_distances(self, one: Hypothesis) -> Hypothesis:
        if self._range is None or self._range[0] == self._range[1]:
            return one
        (low, high), values = (
            self._range,
            np.nan_to_num(self._finite[self._m :], nan=self._range[0]),
        )
        distances = np.abs(values - values.clip(low, high)) / (high - low)
        more = _FAR_OUT * np.log1p(distances.clip(0, _FARTHEST)) * (one.log_ratios > _EXPLAINS)
        return replace(one, log_ratios=one.log_ratios + more)

    def _of_values(self) -> Iterator[Hypothesis]:
        yield from self._single_values()
        if self._column.kind == "categorical":
            yield from self._unseen()
            return
        if self.logs is not None:
            yield from _moved("scaled", self.logs)
        yield from self.beyond()
        values = self._finite
        if (step := grid_step(values[: self._m])) and self._is_number:
            yield from self._if_commoner("finer", ~is_on_grid(values, step) & ~np.isnan(values))
        if (plain := self._residuals(values, None)) is not None:
            yield from _moved("shifted", plain)
            yield from _of_ratios("scattered", plain.log_ratios(np.zeros(1), _STRETCHES))

    def of_factor(self, factor: float) -> Hypothesis:
        """For one that is known exactly, so that a row's digits speak too."""
        assert self.logs is not None
        old, new = np.split(self._finite, [self._m])
        by_digits = digits_evidence(old, new, np.array([factor, 1])) @ [1, -1]
        by_size = self.logs.log_ratios(np.log([factor]), np.ones(1))[:, 0]
        return self._with_distances(Hypothesis(kind="scaled", log_ratios=by_size + by_digits))

    def beyond(self) -> Iterator[Hypothesis]:
        """The usual range, or all but the past's last few rows."""
        if self._range is None:
            return
        for side, sign, end in (("below", -1, self._range[0]), ("above", 1, self._range[1])):
            values = sign * self._finite
            old, new = np.split(values, [self._m])
            past = np.sort(old[~np.isnan(old)])
            for edge in np.unique([sign * end, past[-1 - len(past) // 100]]):
                if len(further := new[new > edge]):
                    test = {side: sign * roundest(edge, further.min()) + 0.0}
                    burst = self._context.burst(np.where(old > edge, 0, -1))
                    own = test if self._is_number else None
                    yield from self._if_commoner("beyond", values > edge, own, burst)

    @cached_property
    def logs(self) -> Deviations | None:
        """Of the logarithms of the numbers' sizes. No factor changes a zero, or a sign."""
        if not self._is_number:
            return None
        values = self._finite
        signs = np.isin(np.sign(values), np.sign(values[: self._m])) & (values != 0)
        return self._residuals(np.log(np.abs(np.where(signs, values, np.nan))), _LEAST_LOG_SCALE)

    @cached_property
    def _finite(self) -> Floats:
        values = self._column.values
        return np.where(np.abs(values) < _LARGEST, values, np.nan)

    @cached_property
    def _range(self) -> tuple[float, float] | None:
        if self._column.kind == "categorical" or np.isnan(self._finite[: self._m]).all():
            return None
        return self._context.usual_range(self._finite[: self._m])

    def _is_beyond(self, values: Floats) -> Mask:
        low, high = self._range or (-np.inf, np.inf)
        return (values < low) | (values > high)

    def _residuals(self, values: Floats, least_scale: float | None) -> Deviations | None:
        old, new = (side[~np.isnan(side)] for side in np.split(values, [self._m]))
        if len(old) < _FEWEST_PAST or not len(new) or not self._is_number:
            return None
        least_scale = least_scale or _LEAST_LOG_SCALE * float(old.std())
        if least_scale < 1 / _LARGEST:
            return None
        return Deviations(
            values, self._context, least_scale, self._is_beyond(self._finite[self._m :])
        )

    def _if_commoner(
        self, kind: Kind, members: Mask, test: Test | None = None, burst: float = 0.0
    ) -> Iterator[Hypothesis]:
        if members[self._m :].mean() > members[: self._m].mean():
            yield of_members(kind, members, self._context, test, burst)

    def _single_values(self) -> Iterator[Hypothesis]:
        """Zero, and any value that is out of range, is no ordinary period's favourite."""
        column, m, context = self._column, self._m, self._context
        distinct, codes = np.unique(column.values, return_inverse=True)
        codes = np.where(column.missing(), -1, codes)
        old, new = (
            np.bincount(side + 1, None, len(distinct) + 1)[1:] for side in np.split(codes, [m])
        )
        sizes = max(old.sum(), 1), max(new.sum(), 1)
        evidence = share_evidence((old, new), sizes)
        rose = (new / sizes[1] > old / sizes[0]) & (new > 1)
        is_special = self._is_beyond(distinct) | ((distinct == 0) & self._is_number)
        if column.kind == "categorical":  # where one category's rows are lost, all the others rise
            rose &= evidence > _BESIDE_THE_CLEAREST * evidence.max()
        burst = context.burst(codes[:m])
        for among in (rose & is_special, rose & ~is_special):
            for at in np.flatnonzero(among)[np.argsort(-evidence[among])][:_MOST_VALUES]:
                own = context.burst(np.where(codes[:m] == at, 0, -1)) if is_special[at] else burst
                found = of_members("value", codes == at, context, self._equal(distinct[[at]]), own)
                is_code = is_special[at] and self._is_code(distinct[at])
                yield replace(found, log_ratios=found.log_ratios * (1 + is_code))

    def _is_code(self, value: float) -> bool:
        """Such as -999 or 9999 for a missing value. No factor or offset would give it by chance."""
        has_new_sign = np.sign(value) not in np.sign(self._finite[: self._m])
        are_nines = re.fullmatch(r"-?99+(\.9+)?", f"{value:.15g}")
        return bool(self._is_beyond(np.array(value)) and (has_new_sign or are_nines))

    def _unseen(self) -> Iterator[Hypothesis]:
        """Categories that the past lacks. They are as usual as those that only one period has."""
        values, m, periods = self._column.values, self._m, self._context.periods
        apart = periods if periods.max() > 1 else np.arange(m)
        seen = np.unique([values[:m] + 1, apart], axis=1)[0]
        counts = np.bincount(seen, minlength=len(self._column.categories) + 1)[values + 1]
        members = np.append(counts[:m] == 1, counts[m:] == 0) & (values >= 0)
        yield from self._if_commoner("unseen", members, self._equal(values[m:][members[m:]]))

    def _equal(self, values: np.ndarray) -> Test | None:
        distinct = np.unique(values).tolist()
        if self._column.kind == "categorical":
            return {"values": tuple(self._column.categories[code] for code in distinct)}
        if self._is_number and np.isinf(distinct[0]):
            return {"above": 1e308} if distinct[0] > 0 else {"below": -1e308}
        return {"values": tuple(distinct)} if self._is_number else None


def _moved(kind: Kind, residuals: Deviations) -> Iterator[Hypothesis]:
    """By each amount around which the batch's residuals gather."""
    known = ~np.isnan(residuals.batch)
    own, scales = residuals.unusual[known, None], residuals.scales[known, None]
    shifts = np.quantile(own, _RANKS, method="nearest")
    weights = np.exp(-0.5 * np.minimum(np.abs(own - shifts) / scales / 1.5, 30) ** 2)
    shifts = (weights * own).sum(axis=0) / weights.sum(axis=0)
    apart = np.unique(np.rint(shifts / np.median(scales) * 3), return_index=True)[1]
    return _of_ratios(kind, residuals.log_ratios(shifts[apart], np.ones(1)))


def _of_ratios(kind: Kind, log_ratios: Floats) -> Iterator[Hypothesis]:
    return (Hypothesis(kind=kind, log_ratios=one) for one in log_ratios.T)


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits, from `low` up to but not including `high`.

    >>> roundest(412.5, 3100), roundest(-3, 8), roundest(0.0312, 0.032)
    (1000.0, 0.0, 0.0312)
    """
    if low <= 0 < high:
        return 0.0
    first = int(np.floor(np.log10(max(abs(low), abs(high)))))
    for power in range(first, first - 15, -1):
        near = float(f"{np.ceil(round(low / 10.0**power, 9)):.0f}e{power}")
        if low <= near < high:
            return near
    return float(low)
