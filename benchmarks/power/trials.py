"""Running one test on a cell's draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from benchmarks.power.cells import Cell, generator
from benchmarks.power.peers import LEVEL, PEERS, PERMUTATIONS
from rks_monitor import rks_test

OURS = "rks_test"


def _paper_method(reference: pd.DataFrame, batch: pd.DataFrame) -> float:
    return rks_test(reference, batch, n_permutations=PERMUTATIONS, method="paper").p_value


OTHERS: dict[str, Callable[[pd.DataFrame, pd.DataFrame], float]] = {
    'method="paper"': _paper_method,
    **PEERS,
}
TESTS = (OURS, *OTHERS)


def run_cell(cell: Cell, test: str, seed: int, trials: int) -> dict[str, Any]:
    """How many draws the test rejects; for ours, also how often the right column is blamed."""
    pairs = (
        cell.draw(cell.size(trial, trials), generator(seed, cell.name, 0, trial))
        for trial in range(trials)
    )
    if test != OURS:
        return {"found": int(sum(OTHERS[test](*pair) <= LEVEL for pair in pairs))}
    settings = {} if cell.group == "published" else {"n_permutations": PERMUTATIONS}
    counts = {"found": 0, "first": 0, "first two": 0, "innocent": 0}
    for trial, pair in enumerate(pairs):
        result = rks_test(*pair, seed=trial, **settings)
        found, names = result.p_value <= LEVEL, [column.name for column in result.columns]
        counts["found"] += found
        counts["first"] += found and cell.column == names[0]
        counts["first two"] += found and cell.column in names[:2]
        counts["innocent"] += any(
            c.p_value <= LEVEL for c in result.columns if c.name != cell.column
        )
    return counts
