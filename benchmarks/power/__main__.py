"""Run every test on every cell, resuming where an earlier run stopped, and print the tables."""

from __future__ import annotations

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.common import Cache, hardware
from benchmarks.markdown import print_frame
from benchmarks.power.cells import HELD_OUT, TUNED_ON, Cell, simulated_cells, table_cells
from benchmarks.power.peers import PEERS
from benchmarks.power.trials import OURS, TESTS, pilot_size, run_cell


def measure(cell: Cell, results: Cache, seed: int, trials: int) -> dict[str, Any]:
    size = results.get(f"{cell.name} | size", partial(pilot_size, cell, seed))
    counts = {
        test: results.get(
            f"{cell.name} | {test}", partial(run_cell, cell, size, test, seed, trials)
        )
        for test in TESTS
    }
    print(cell.name, size, *(one["found"] for one in counts.values()), file=sys.stderr)
    power = {test: one["found"] / trials for test, one in counts.items()}
    return {**vars(cell), "size": f"{size:g}" if size else "", **power, **counts[OURS]}


def report(cells: pd.DataFrame, trials: int) -> None:
    tests = list(TESTS)
    parts = {
        "Paper's settings": cells[cells.group == "paper"],
        "Other shapes": cells[cells.group == "shapes"],
        "Real tables": cells[cells.group == "tables"],
        "Held-out tables alone": cells[cells.table.isin(HELD_OUT)],
        "All": cells,
    }
    means = pd.DataFrame({name: part[tests].mean() for name, part in parts.items() if len(part)})
    means.loc["Ratio to the best peer"] = means.loc[OURS] / means.loc[list(PEERS)].max()
    print(hardware())
    print_frame("Mean power", means)

    cells = cells.assign(Lead=cells[OURS] - cells[list(PEERS)].max(axis=1))
    print_frame("Power by cell", cells[["size", *tests, "Lead"]])

    faults = cells[cells.group == "tables"].groupby("fault", sort=False)
    blame = {
        "Right column, of those found": faults.blamed.sum() / faults.found.sum(),
        "Another column at 5%": faults.innocent.mean() / trials,
    }
    print_frame("Blame", pd.DataFrame(blame), ".1%")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the real tables; without it, simulations only")
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--fresh", action="store_true", help="discard the results of earlier runs")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "ks_2samp: Exact calculation unsuccessful")
    cells = list(simulated_cells())
    if args.data is not None:
        cells += table_cells(args.data, args.seed, TUNED_ON + HELD_OUT)
    results = Cache(f"power-{args.seed}-{args.trials}", fresh=args.fresh)
    with threadpool_limits(1):
        rows = [measure(cell, results, args.seed, args.trials) for cell in cells]
    report(pd.DataFrame(rows).set_index("name").rename_axis("Drift"), args.trials)


if __name__ == "__main__":
    main()
