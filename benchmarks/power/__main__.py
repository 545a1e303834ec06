"""Run every test on every cell, resuming where an earlier run stopped, and print the tables."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.common import Cache, hardware
from benchmarks.markdown import print_frame
from benchmarks.power.cells import (
    HELD_OUT,
    TUNED_ON,
    Cell,
    published_cells,
    simulated_cells,
    table_cells,
)
from benchmarks.power.frozen import frozen_cells
from benchmarks.power.peers import PEERS
from benchmarks.power.published import PUBLISHED
from benchmarks.power.trials import OURS, TESTS, run_cell

_PUBLISHED_TRIALS = 200  # as in the papers


def measure(
    cell: Cell, tests: Sequence[str], results: Cache, seed: int, trials: int
) -> dict[str, Any]:
    trials = _PUBLISHED_TRIALS if cell.group == "published" else trials
    counts = {
        test: results.get(f"{cell.name} | {test}", partial(run_cell, cell, test, seed, trials))
        for test in tests
    }
    print(cell.name, *(one["found"] for one in counts.values()), file=sys.stderr)
    power = {test: one["found"] / trials for test, one in counts.items()}
    return {**vars(cell), **power, **counts.get(OURS, {}), "trials": trials}


def print_power(cells: pd.DataFrame, tests: list[str]) -> None:
    parts = {
        "Published settings": cells[cells.group == "published"],
        "The RKS paper's": cells[cells.group == "paper"],
        "Other shapes": cells[cells.group == "shapes"],
        "Real tables": cells[cells.group == "tables"],
        "Held-out tables alone": cells[cells.table.isin(HELD_OUT)],
        "All": cells,
    }
    means = pd.DataFrame({name: part[tests].mean() for name, part in parts.items() if len(part)})
    print_frame("Mean power", means)

    by_cell, peers = cells[tests], [test for test in tests if test in PEERS]
    if peers and OURS in tests:
        by_cell = by_cell.assign(Lead=cells[OURS] - cells[peers].max(axis=1))
    published = cells.group == "published"
    if published.any():
        best = {name: f"{setting.best} {setting.by}" for name, setting in PUBLISHED.items()}
        print_frame("Published settings", by_cell[published].assign(Published=pd.Series(best)))
    print_frame("Power by cell", by_cell[~published])


def print_blame(cells: pd.DataFrame) -> None:
    counted = ["found", "first", "first two", "innocent", "trials"]
    sums = cells.groupby("fault", sort=False)[counted].sum()
    sums.loc["All"] = sums.sum()
    blame = {
        "First": sums["first"] / sums.found,
        "Among the first two": sums["first two"] / sums.found,
        "Another column at 5%": sums.innocent / sums.trials,
    }
    print_frame("Where the faulty column stands, when a fault is found", pd.DataFrame(blame), ".1%")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the real tables; without it, simulations only")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=3)
    parser.add_argument("--tests", nargs="+", choices=TESTS, default=list(TESTS))
    parser.add_argument("--frozen", action="store_true", help="rks_test alone, at frozen sizes")
    parser.add_argument("--fresh", action="store_true", help="discard the results of earlier runs")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "ks_2samp: Exact calculation unsuccessful")
    if args.frozen:
        name, tests, cells = "frozen", [OURS], list(frozen_cells(args.data))
    else:
        name, tests, cells = "power", args.tests, [*published_cells(), *simulated_cells()]
        if args.data is not None:
            cells += table_cells(args.data, args.seed, TUNED_ON + HELD_OUT)
    results = Cache(f"{name}-{args.seed}-{args.trials}", fresh=args.fresh)
    with threadpool_limits(1):
        rows = [measure(cell, tests, results, args.seed, args.trials) for cell in cells]
    frame = pd.DataFrame(rows).set_index("name").rename_axis("Drift")
    print(hardware())
    print_power(frame, tests)
    if OURS in tests and args.data is not None:
        print_blame(frame[frame.group == "tables"])


if __name__ == "__main__":
    main()
