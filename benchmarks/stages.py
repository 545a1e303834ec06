"""Where the CPU time of `rks_test` goes on real tables, and its memory on a wide sparse one.

python -m benchmarks.stages time DATA
python -m benchmarks.stages sparse [--rows 200000] [--columns 4000]
"""

from __future__ import annotations

import argparse
import resource
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.common import hardware
from benchmarks.markdown import print_table
from benchmarks.real_speed import TABLES, write_halves
from rks_monitor import rks_test
from rks_monitor.comparison import core

STAGES = {"build_pool": "Fitting", "run_splits": "Permuting", "_explain": "Explaining"}
PRODUCTS = {torch.ops.aten.mm, torch.ops.aten.bmm, torch.ops.aten.addmm, torch.ops.aten.matmul}
ROUNDS = 9


class Products(TorchDispatchMode):
    """Adds up the CPU time and the operations of torch's matrix products."""

    seconds = operations = 0.0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None):
        start = time.process_time()
        result = function(*args, **kwargs or {})
        if function.overloadpacket in PRODUCTS:
            self.seconds += time.process_time() - start
            self.operations += 2 * result.numel() * args[-2].shape[-1]
        return result


def best_rate() -> float:
    """Operations a second, in a large float32 product."""
    square = torch.ones(1_500, 1_500)
    with Products() as products:
        square @ square
    return products.operations / products.seconds


def stage_seconds(work: Callable[[], object]) -> Counter[str]:
    seconds: Counter[str] = Counter()

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            seconds[name] -= time.process_time()
            result = function(*args, **kwargs)
            seconds[name] += time.process_time()
            return result

        return call

    with ExitStack() as stack:
        for name in STAGES:
            stack.enter_context(mock.patch.object(core, name, timed(name, getattr(core, name))))
        timed("whole", work)()
    return seconds


def shares(reference: pd.DataFrame, batch: pd.DataFrame) -> list[float]:
    seconds = stage_seconds(lambda: rks_test(reference, batch))
    with Products() as products:
        rks_test(reference, batch)
    stages = [seconds[name] / seconds["whole"] for name in STAGES]
    at_best = products.operations / best_rate()
    return [
        1 - sum(stages),
        *stages,
        *(x / seconds["whole"] for x in (products.seconds, at_best)),
    ]


def print_time(data: Path) -> None:
    torch.set_num_threads(1)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, file in TABLES.items():
            tables = [pd.read_csv(path) for path in write_halves(data / file, Path(folder))]
            medians = np.median([shares(*tables) for _ in range(ROUNDS)], axis=0)
            rows.append([name, *(f"{share:.0%}" for share in medians)])
    header = ["", "Typing", *STAGES.values(), "In matrix products", "Of the best rate"]
    print_table("Shares of the CPU time on one thread", header, rows)


def print_sparse(n_rows: int, n_columns: int) -> None:
    """One cell in 500 has a value."""
    rng, n_cells = np.random.default_rng(0), n_rows * n_columns // 500

    def table() -> scipy.sparse.csr_array:
        places = rng.integers(n_rows, size=n_cells), rng.integers(n_columns, size=n_cells)
        values = rng.random(n_cells, np.float32)
        return scipy.sparse.csr_array((values, places), (n_rows, n_columns))

    rks_test(table(), table())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts in KiB.
    print(f"{n_rows:,} x {n_columns:,}: {time.process_time():.0f} CPU seconds, {peak:.1f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = parser.add_subparsers(dest="part", required=True)
    parts.add_parser("time").add_argument("data", type=Path)
    sparse = parts.add_parser("sparse")
    sparse.add_argument("--rows", type=int, default=200_000)
    sparse.add_argument("--columns", type=int, default=4_000)
    options = parser.parse_args()
    print(hardware())
    if options.part == "time":
        print_time(options.data)
    else:
        print_sparse(options.rows, options.columns)


if __name__ == "__main__":
    main()
