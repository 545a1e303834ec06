"""What rules add to the check of a large table in which one row breaks each.

    python -m benchmarks.rules [--rows 20000000] [--columns 20]

Each check runs in a process of its own, on one Parquet file in a temporary folder.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import hardware
from benchmarks.large import table
from rks_monitor import Monitor

PIECE = 500_000
BOUNDS = {"x3": {"required": True, "min": 0}}
OF_TEXT = {"size": {"values": ["S1", "M2", "L3"], "pattern": "[A-Z][0-9]"}}
CHOICES = {
    "no rules": None,
    "required and min": BOUNDS,
    "all kinds": {**BOUNDS, **OF_TEXT, "id": {"unique": True}},
}


def piece(number: int, n_columns: int) -> pd.DataFrame:
    rng = np.random.default_rng(number)
    sizes = pd.Categorical.from_codes(rng.integers(3, size=PIECE), ["S1", "M2", "L3"]).astype(str)
    ids = rng.permutation(PIECE) + number * PIECE
    return table(rng, PIECE, n_columns - 2).assign(id=ids, size=sizes)


def checked(path: Path, n_columns: int, rules: Any) -> tuple[float, float, list[str]]:
    monitor = Monitor("rules", rules=rules, n_permutations=199)
    monitor.set_reference(piece(10_000, n_columns))
    monitor.check(piece(10_001, n_columns)[:1_000])  # so that all is loaded
    start = time.process_time()
    report = monitor.check(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    broken = [f"{one.column}: {one.summary}" for one in report.incidents if one.change == "rule"]
    return time.process_time() - start, peak, broken


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--columns", type=int, default=20)
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        path, n_pieces = Path(folder, "batch.parquet"), options.rows // PIECE
        schema = pa.Schema.from_pandas(piece(0, options.columns))
        with pq.ParquetWriter(path, schema, use_dictionary=["size"]) as writer:
            for number in range(n_pieces):
                rows = piece(number, options.columns)
                if number == n_pieces - 1:
                    rows.loc[123, ["x3", "id", "size"]] = [-1.0, 7, "XL"]
                writer.write_table(pa.Table.from_pandas(rows))
        for name, rules in CHOICES.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, peak, broken = pool.submit(checked, path, options.columns, rules).result()
            print(f"{name}: {seconds:.1f} s of CPU, {peak:.2f} GB", *broken, sep="\n  ", flush=True)


if __name__ == "__main__":
    main()
