"""What one test costs in plain Adam solves, and whether memory stays flat over many tests."""

from __future__ import annotations

import argparse
import resource
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import hardware
from benchmarks.markdown import print_table
from benchmarks.plain import plain_solve
from benchmarks.timing import Job
from rks_monitor import rks_test
from rks_monitor.engine.paper import PaperOptions, initial_networks

SHAPE = (512, 512, 16)
PERMUTATIONS = 199
ROUNDS = 11


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def one_round(seed: int) -> dict[str, float]:
    """A drifted batch, so that no test stops early."""
    x, y = Job(*SHAPE).tables(seed)
    options = PaperOptions()
    tensors = torch.tensor(x.to_numpy()), torch.tensor(y.to_numpy())
    starts = initial_networks(SHAPE[2], seed, options)
    solves = [partial(plain_solve, *tensors, k, s, options) for k, s in enumerate(starts, 1)]
    test = partial(rks_test, x, y, n_permutations=PERMUTATIONS)
    return {
        "Three plain solves, of degrees 1 to 3": sum(map(cpu_seconds, solves)),
        '`rks_test(method="paper")`': cpu_seconds(partial(test, method="paper")),
        "`rks_test()`": cpu_seconds(test),
    }


def print_cost() -> None:
    _warm_up, *rounds = (one_round(seed) for seed in range(ROUNDS + 1))
    seconds = {name: np.median([found[name] for found in rounds]) for name in rounds[0]}
    one_solve = next(iter(seconds.values())) / 3
    print_table(
        f"512 + 512 x 16, {PERMUTATIONS} permutations, one thread, median of {ROUNDS}",
        ["", "CPU seconds", "In plain solves"],
        [[name, f"{x:.3f}", f"{x / one_solve:.2f}"] for name, x in seconds.items()],
    )


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def print_memory(n_tests: int) -> None:
    marks = {max(1, n_tests * twentieths // 20) for twentieths in (1, 5, 10, 15, 20)}
    p_values, resident = [], {}
    for count in range(1, n_tests + 1):
        tables = Job(*SHAPE, drifted=count % 2 == 0).tables(count)
        # Kept, as a caller would: a number that pinned a tensor would show as growth.
        p_values.append(rks_test(*tables, n_permutations=PERMUTATIONS).p_value)
        if count in marks:
            resident[f"{count:,}"] = f"{resident_megabytes():.0f}"
    print_table(
        "One process, quiet and drifted batches in turn",
        ["Tests run", *resident],
        [["Resident MB", *resident.values()]],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", type=int, default=2000, help="for the memory check; 0 skips it")
    n_tests = parser.parse_args().tests
    torch.set_num_threads(1)
    print(hardware())
    print_cost()
    if n_tests > 0:
        print_memory(n_tests)


if __name__ == "__main__":
    main()
