"""A drill of the hotel bookings: how long it takes, and whether real checks agree with it.

    python -m benchmarks.drill DATA [--cells 25] [--seed 0]

Some cells of the grid are chosen at random. Their faults go into the same days again, with other
random draws, and through `Monitor.check`.
"""

from __future__ import annotations

import argparse
import logging
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import real_series, replay
from benchmarks.common import hardware
from rks_monitor.drill.faults import FAULTS, with_fault


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the real tables")
    parser.add_argument("--cells", type=int, default=25)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.getLogger("rks_monitor").setLevel(logging.ERROR)
    print(hardware())
    days = real_series.days_of("hotels", options.data)[: real_series.FIRST_JUDGED + 5]
    monitor, rng = replay.started(days, 120), np.random.default_rng(options.seed)
    recent = days[-5:]
    print(
        "Untouched days that alarm:",
        sum(monitor.check(d, batch_id=n).alarm for n, d in enumerate(recent)),
    )

    start = time.process_time()
    grid = monitor.drill(pd.concat(days))
    n_trials, seconds = grid["n_trials"].sum(), time.process_time() - start
    found = grid["found"] @ grid["n_trials"] / n_trials
    print(f"{len(grid)} cells, {n_trials} trials, {seconds:.0f} s of CPU; {found:.0%} found")

    whole = grid[(grid["n_trials"] == len(recent)) & (grid["fault"] != "swapped")]
    cells = whole.sample(options.cells, random_state=rng).assign(real=0.0)
    for number, day in enumerate(recent):
        for at, cell in cells.iterrows():
            columns = [cell["column"]][: FAULTS[cell["fault"]].n_columns]
            faulty = with_fault(day, cell["fault"], columns, rng)
            cells.loc[at, "real"] += monitor.check(faulty, batch_id=number).alarm / len(recent)
        monitor.check(day, batch_id=number)
    gaps = (cells["found"] - cells["real"]).abs()
    print(cells[gaps > 0.01].drop(columns="remedy").to_string(index=False))
    print(
        f"Of {len(cells)} cells, {(gaps < 0.01).sum()} agree exactly. The drill finds "
        f"{cells['found'].mean():.0%} in them, and real checks {cells['real'].mean():.0%}."
    )


if __name__ == "__main__":
    main()
