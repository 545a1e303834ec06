"""Sizing a drift, and running one test on a cell's draws."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.power.cells import Cell, generator
from benchmarks.power.peers import LEVEL, PEERS, PERMUTATIONS
from rks_monitor import rks_test

OURS = "rks_test"
_TARGET = 0.62
_PILOT_TRIALS = 60

Test = Callable[[pd.DataFrame, pd.DataFrame], float]


def _rks(reference: pd.DataFrame, batch: pd.DataFrame, method: str) -> float:
    return rks_test(reference, batch, n_permutations=PERMUTATIONS, method=method).p_value


TESTS: dict[str, Test] = {
    OURS: partial(_rks, method="full"),
    'method="paper"': partial(_rks, method="paper"),
    **PEERS,
}


def pilot_size(cell: Cell, seed: int) -> float:
    """A size at which the best test finds the drift about 60% of the time, from pilot draws."""
    if cell.largest is None:
        return 0.0
    best = _staircase(cell, TESTS[OURS], seed, -1.0)
    for peer in PEERS.values():
        draws = (
            cell.draw(cell.largest * expit(best), generator(seed, cell.name, 1, i))
            for i in range(12)
        )
        if sum(peer(*pair) <= LEVEL for pair in draws) >= 9:
            best = min(best, _staircase(cell, peer, seed, best))
    return float(f"{cell.largest * expit(best):.3g}")


def _staircase(cell: Cell, test: Test, seed: int, logit: float) -> float:
    """Robbins and Monro: shrink the drift after each find, and grow it after each miss."""
    path = []
    for trial in range(_PILOT_TRIALS):
        pair = cell.draw(cell.largest * expit(logit), generator(seed, cell.name, 2, trial))
        logit += (_TARGET - (test(*pair) <= LEVEL)) * max(0.15, 2.5 * 0.9**trial)
        path.append(logit)
    return float(np.mean(path[_PILOT_TRIALS // 2 :]))


def run_cell(cell: Cell, size: float, test: str, seed: int, trials: int) -> dict[str, Any]:
    """How many draws the test rejects; for ours, also how often the right column is blamed."""
    pairs = (cell.draw(size, generator(seed, cell.name, 0, trial)) for trial in range(trials))
    if test != OURS:
        return {"found": int(sum(TESTS[test](*pair) <= LEVEL for pair in pairs))}
    counts = {"found": 0, "blamed": 0, "innocent": 0}
    for trial, pair in enumerate(pairs):
        result = rks_test(*pair, n_permutations=PERMUTATIONS, seed=trial)
        leaders = [column.name for column in result.columns[: 2 if cell.fault == "shuffle" else 1]]
        counts["found"] += result.p_value <= LEVEL
        counts["blamed"] += result.p_value <= LEVEL and cell.column in leaders
        counts["innocent"] += any(
            c.p_value <= LEVEL for c in result.columns if c.name != cell.column
        )
    return counts
