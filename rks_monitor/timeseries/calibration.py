"""From a period's score to a p-value, by the scores of the past periods.

A rank among n periods cannot be below 1 / (n + 1), and its top places go to the past's real
faults. So the tail is modelled: the logarithms of the highest quarter of the scores are taken to
be exponential, with the very highest counted only as "at least as high as the next".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rks_monitor.stats import Floats

_TAIL_SHARE, _FEWEST_IN_TAIL = 0.25, 7
_CENSORED_SHARE = 0.025
# What is assumed of the tail's scale, and how many periods' worth of belief that is. A short
# history has short records, which fall by more.
_PRIOR_SCALE, _PRIOR_OF_FEW, _PRIOR_WEIGHT = 0.29, 0.6, 10
_GROSS = 4  # times the score at which the tail begins
_LEAST_SCORE = 0.5  # the tail begins no lower, even where nothing ever moved
ENOUGH_PERIODS = 14  # the shortest history that the benchmarks cover


def level_for(alpha: float, n_periods: int) -> float:
    """`alpha`, or more in a history so short that `alpha` would let even gross faults pass."""
    return min(alpha * (1 + max(ENOUGH_PERIODS - n_periods, 0) / 2), max(alpha, 0.1))


def _tail_size(n_scores: int) -> int:
    return min(max(int(_TAIL_SHARE * n_scores), _FEWEST_IN_TAIL), n_scores - 1)


@dataclass(frozen=True)
class Calibration:
    past: Floats
    tail_start: float
    tail_share: float
    total: float  # the exceedances' sum, with the prior's
    count: float

    @classmethod
    def fit(cls, scores: Floats, n_faulty: int = 0) -> Calibration:
        """`n_faulty` faults began in the past periods, and their scores are not in `scores`."""
        n_censored = max(int(_CENSORED_SHARE * len(scores)), 1)
        highest = np.sort(scores)[::-1]
        # However many gross faults a reference holds, they say nothing of ordinary periods.
        gross = highest > _GROSS * max(highest[_tail_size(len(scores))], _LEAST_SCORE)
        n_unknown = min(n_faulty + int(gross.sum()), n_censored)
        past = np.append([np.inf] * n_unknown, highest[~gross])
        n_tail = _tail_size(len(past))
        logs = np.log(np.maximum(past, _LEAST_SCORE))
        exceedances = np.minimum(logs[:n_tail], logs[n_censored]) - logs[n_tail]
        prior = _PRIOR_SCALE + _PRIOR_OF_FEW / len(past)
        return cls(
            past,
            float(np.exp(logs[n_tail])),
            (n_tail + 1) / (len(past) + 1),
            float(exceedances.sum()) + prior * _PRIOR_WEIGHT,
            n_tail - n_censored + _PRIOR_WEIGHT,
        )

    def p_value(self, score: float) -> float:
        if score <= self.tail_start:
            # With no drift the new period is one more draw, so it counts too.
            rank = float(1 + (self.past >= score * (1 - 1e-9)).sum()) / (1 + len(self.past))
            return max(rank, self.tail_share)
        # The exponential's tail, averaged over what its scale may be.
        excess = float(np.log(score / self.tail_start))
        return self.tail_share * (1 + excess / self.total) ** -self.count

    def threshold(self, level: float) -> float:
        """The score from which the p-value is at most `level`."""
        if level >= self.tail_share:
            higher = int(level * (1 + len(self.past))) - 1
            return max(min(float(self.past[higher]), self.tail_start) * (1 + 1e-8), 1e-8)
        excess = self.total * ((self.tail_share / level) ** (1 / self.count) - 1)
        return self.tail_start * float(np.exp(min(excess, 20)))
