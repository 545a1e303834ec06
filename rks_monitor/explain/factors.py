"""By what factor some numbers were multiplied.

Their size gives it roughly. Their digits often give it exactly: integers times 24 are multiples of
24, and no other factor takes them all back to integers with so few to spare.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rks_monitor.formatting import number
from rks_monitor.stats import Floats, Mask

# V distinct values of the batch, F factors

_METRIC = (1.6, 1.609, 1.60934, 1.609344, 1.852, 2.54, 3.28084, 2.20462, 2.205, 3.785, 28.35)
_OF_UNITS = np.array([*_METRIC, 3.6, 12, 24, 60, 1024, 1440, 3600, 86_400, *10.0 ** np.r_[1:13]])
_FEWEST_DIGITS, _MOST_DIGITS = 1, 3
_MOST_VALUES = 40
_GRIDS = np.array([1, 5, 10, 50, 100, 1_000])  # in steps of the finest
_FEWEST_ROUND = 3
_LEAST_CHANCE = 1e-4
_NOISE = 1e-7  # of a number, in single precision
_NEAR = 0.3  # of a number: how far its neighbours reach
_MOST_RECURRING = 0.7
_WIDER, _OUT_OF_RANGE = 2.0, 5.0  # times the range, and the nats that a value beyond it costs
_STRAY = 0.25  # of the values may be those of sound rows
_UNROUNDED = 12.0  # nats: a product is seldom rounded to decimals that its column never had
_MOST_DECIMALS = 7
_ON_THE_GRID = 0.98  # of a column's distinct values
_OFF_THE_GRID = 0.05  # of the values that the true factor takes back
_PLAUSIBLE = 6  # standard errors
_FARTHEST = np.log(20)
_TOLERANCE = np.log(1.1)
_SURE = 0.9
_AGREES = 1.15
_LIKELY_A_UNIT, _MAY_BE_A_UNIT = 0.7, 0.25
_LEAST_ERROR = 0.02
_LEAST_CHANGE = np.log(1.2)
_DECISIVE = 6.0  # nats


class Factor(NamedTuple):
    """`low` and `high` are equal if it is known well. It `is_exact` if the digits bear it out."""

    low: float
    high: float
    is_exact: bool = False
    is_of_a_unit: bool = False

    def words(self) -> str:
        """
        >>> Factor(1.609, 1.609).words(), Factor(0.0123, 0.031).words()
        ('about 1.6', 'between 0.012 and 0.031')
        """
        low, high = (number(float(f"{end:.2g}")) for end in (self.low, self.high))
        return f"about {low}" if low == high else f"between {low} and {high}"

    def figures(self, old: Floats, new: Floats) -> str:
        """The two sides' medians or means, in brackets, if either bears it out."""
        sizes = [np.abs(side[np.isfinite(side) & (side != 0)]) for side in (old, new)]
        known = [side[np.isfinite(side)] for side in (old, new)]
        for name, of, sides in (
            ("median", np.median, known),
            ("mean", np.mean, known),
            ("median apart from signs and zeros", np.median, sizes),
        ):
            before, after = (float(of(side)) if len(side) else 0 for side in sides)
            if before and self.low / _AGREES <= after / before <= self.high * _AGREES:
                return f" ({name} {number(before)} to {number(after)})"
        return ""


def grid_step(values: Floats) -> float | None:
    """The power of ten that these numbers are rounded to, if they are."""
    distinct = np.unique(values[np.isfinite(values)])
    distinct = distinct[:: len(distinct) // 500 + 1]
    for decimals in range(_MOST_DECIMALS if len(distinct) else 0):
        if np.abs(distinct).max() < 10.0 ** (11 - decimals):
            step = 10.0**-decimals
            if is_on_grid(distinct, step).mean() >= _ON_THE_GRID:
                return step
    return None


def is_on_grid(values: Floats, step: float) -> Mask:
    return np.abs(values / step - np.rint(values / step)) < 1e-4


def factor_of(old: Floats, new: Floats, shift: float, error: float) -> Factor | None:
    """From the past's numbers, the faulty rows', and the `shift` of their logarithms.

    None unless they have plainly been multiplied by something.
    """
    error = max(error, _LEAST_ERROR)
    factors, log_prior, of_units = _candidates(shift, error)
    logs = np.log(factors)
    # Heavy tails, since a day can be unlike any other.
    by_size = log_prior - 3 * np.log1p(((logs - shift) / error) ** 2 / 5)
    distinct = np.unique(new)
    distinct = distinct[:: len(distinct) // _MOST_VALUES + 1]
    by_digits = digits_evidence(old, distinct, np.append(factors, 1)).sum(axis=0)
    by_size -= _OUT_OF_RANGE * _n_out_of_range(old, distinct, factors)
    by_digits[:-1] += _UNROUNDED * _are_exact_products(old, distinct, factors)
    scores = by_size + by_digits[:-1]
    weights = np.exp(scores - scores.max())
    weights /= weights.sum()
    best = int(scores.argmax())
    is_sure = weights[np.abs(logs - logs[best]) <= _TOLERANCE].sum() >= _SURE
    margin = by_digits[best] - max(by_digits[-1], 0) + by_size[best] - by_size.max()
    is_exact = bool(is_sure and margin > _DECISIVE)
    if abs(logs[best]) < _LEAST_CHANGE or not (is_exact or abs(shift) > 3 * error):
        return None
    low, middle, high = factors[weights.cumsum().searchsorted([0.025, 0.5, 0.975])].tolist()
    # Hardly anything but a unit makes a column five times its size.
    least = _MAY_BE_A_UNIT if abs(shift) > np.log(5) else _LIKELY_A_UNIT
    is_of_a_unit = bool(weights[of_units].sum() > least)
    if is_sure:
        return Factor(middle, middle, is_exact, is_of_a_unit)
    return Factor(low, high, False, is_of_a_unit) if (low - 1) * (high - 1) > 0 else None


def _candidates(shift: float, error: float) -> tuple[Floats, Floats, Mask]:
    """In order, with their log prior and whether units have them. Round numbers are likelier."""
    decade = int(np.floor(abs(shift) / np.log(10)))
    found, weights = [_OF_UNITS], [np.full(len(_OF_UNITS), 0.1)]
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS + 1):
        leading = np.arange(10 ** (digits - 1), 10**digits)
        for power in range(max(decade - 1, 0), decade + 2):
            found.append(leading * 10.0**power / 10 ** (digits - 1))
            weights.append(np.log10(1 + 1 / leading) / 3)
    factors, prior = np.concatenate(found), np.concatenate(weights)
    of_units = np.tile(np.isin(factors, _OF_UNITS), 2)
    factors, prior = np.append(factors, 1 / factors), np.tile(prior, 2)
    apart = np.abs(np.log(factors) - shift)
    near = np.flatnonzero(
        apart <= np.where(of_units, _FARTHEST, _PLAUSIBLE * error).clip(apart.min())
    )
    near = near[np.argsort(factors[near], kind="stable")]
    return factors[near], np.log(prior[near]), of_units[near]


def digits_evidence(old: Floats, values: Floats, factors: Floats) -> Floats:
    """(V, F) How much likelier the values' digits are if each factor made them, than by chance.

    Divided by the true one, they are the past's own numbers, or at least as round as those.
    """
    step, values = grid_step(old), np.abs(np.nan_to_num(values, posinf=0, neginf=0))[:, None]
    # The product may have been rounded again, but to no fewer decimals than it had.
    rounding = min(step or 0, grid_step(values[:, 0]) or 0) / 2
    before, slack = values / factors, (rounding + _NOISE * values) * (1 + 1e-6) / factors
    ratios = np.full(before.shape, 1.0 if step is None else _OFF_THE_GRID)
    for grid, weight in _roundness(old, step) if step else ():
        hits = np.abs(before - grid * np.rint(before / grid)) <= slack
        ratios += (1 - _OFF_THE_GRID) * weight * hits / np.clip(2 * slack / grid, _LEAST_CHANCE, 1)

    past = np.sort(np.abs(old[np.isfinite(old)]))
    counts = np.unique(past, return_counts=True)[1]
    recurring = _MOST_RECURRING * counts[counts > 1].sum() / max(len(past), 1)
    same, near = (
        past.searchsorted(before + reach, "right") - past.searchsorted(before - reach)
        for reach in (slack, slack + _NEAR * before)
    )
    chances = np.clip(slack / np.maximum(slack + _NEAR * before, 1e-300), _LEAST_CHANCE, 1)
    ratios = (1 - recurring) * ratios + recurring * same / (near + 1) / chances
    return np.where(values > 0, np.log(ratios), 0)


def _n_out_of_range(old: Floats, values: Floats, factors: Floats) -> Floats:
    """(F,) How many of the values each factor takes back to far outside the past's sizes."""
    past, own = (np.abs(side[np.isfinite(side) & (side != 0)]) for side in (old, values))
    before = own[:, None] / factors
    outside = (before > past.max() * _WIDER) | (before < past.min() / _WIDER)
    return np.maximum(outside.sum(axis=0) - _STRAY * len(own), 0)


def _are_exact_products(old: Floats, values: Floats, factors: Floats) -> Mask:
    """(F,) Whether a factor accounts for just the decimals that the values have gained."""
    before, after = grid_step(old), grid_step(values)
    if before is None or after is None or after >= before:
        return np.zeros(len(factors), dtype=bool)
    on_grid = is_on_grid(values[np.isfinite(values), None] / factors, before).all(axis=0)
    return on_grid & (factors * before > after * (1 - _NOISE))


def _roundness(values: Floats, step: float) -> list[tuple[float, float]]:
    """Some grids, each with the share of the distinct numbers that are rounded to it."""
    distinct = np.unique(values[np.isfinite(values) & (values != 0)])
    on_grids = [is_on_grid(distinct, step * grid).sum() for grid in _GRIDS[1:]]
    by_chance = np.minimum(_GRIDS / _GRIDS[:, None], 1)
    counts = np.linalg.solve(by_chance, [len(distinct), *on_grids])
    counts = np.where(counts > _FEWEST_ROUND, counts, 0) + (_GRIDS == 1)
    return [(step * g, n / counts.sum()) for g, n in zip(_GRIDS, counts, strict=True) if n]
