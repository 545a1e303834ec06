"""The cost of reading, typing and describing tables: ``python -m benchmarks.reading``."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.common import hardware
from rks_monitor.explain import describe, histogram
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.conform import conform
from rks_monitor.tables.inference import infer_schema
from rks_monitor.tables.typed import Column

SETTINGS = ComparisonSettings()


def cpu_ms(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return 1000 * min(times)


def type_both(array: np.ndarray) -> None:
    frame = open_table(array, SETTINGS, label="array").frame()
    schema = infer_schema(frame, SETTINGS)
    conform(frame, schema, SETTINGS)
    conform(frame, schema, SETTINGS)


def stream(path: Path) -> float:
    """Read every piece, and return the most megabytes that Arrow held between two of them."""
    pieces = open_table(path, SETTINGS, label="file").frames()
    return max(pa.total_allocated_bytes() for _ in pieces) / 1e6


def compare_readers(path: Path, peers: dict[str, Callable[[Path], object]]) -> None:
    ours = cpu_ms(partial(stream, path), 2)
    theirs = ", ".join(
        f"{name} {cpu_ms(partial(read, path), 2):,.0f}" for name, read in peers.items()
    )
    size = path.stat().st_size / 1e6
    print(f"{path.name} ({size:,.0f} MB): {ours:,.0f} ms holding {stream(path):.0f} MB; {theirs}")


def main() -> None:
    print(hardware())
    rng = np.random.default_rng(0)
    for shape in ((512, 16), (2000, 384)):
        spent = cpu_ms(partial(type_both, rng.normal(size=shape)), 10)
        print(f"typing two tables of {shape}: {spent:.1f} ms")
    sides = [Column("x", "numeric", rng.normal(shift, size=1000)) for shift in (0, 0.5)]
    both = cpu_ms(lambda: (describe(*sides), histogram(*sides)), 20)
    print(f"summary and histogram of 1,000 + 1,000 rows: {both:.1f} ms")
    with tempfile.TemporaryDirectory() as folder:
        parquet, csv = Path(folder, "2M_rows.parquet"), Path(folder, "250k_rows.csv")
        table = pa.table({f"x{at}": rng.normal(size=2_000_000) for at in range(20)})
        pq.write_table(table, parquet, row_group_size=len(table), use_dictionary=False)
        pyarrow.csv.write_csv(table[:250_000], csv)
        del table
        compare_readers(parquet, {"pyarrow": pq.read_table})
        compare_readers(csv, {"pyarrow": pyarrow.csv.read_csv, "pandas": pd.read_csv})


if __name__ == "__main__":
    main()
