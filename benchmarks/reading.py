"""The cost of reading, typing and describing tables: ``python -m benchmarks.reading``."""

from __future__ import annotations

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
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
from rks_monitor.tables.sampling import sample
from rks_monitor.tables.typed import Column

SETTINGS = ComparisonSettings()


def cpu_ms(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return 1000 * min(times)


def type_both(array: np.ndarray | pd.DataFrame) -> None:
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


def sampled(location: str) -> tuple[int, float, float]:
    """The rows, the CPU seconds and this process's peak megabytes, for one pass over a table."""
    start = time.process_time()
    drawn = sample(open_table(location, SETTINGS, label="table"), 5000, SETTINGS, side="batch")
    status = Path("/proc/self/status").read_text()
    peak = int(status.partition("VmHWM:")[2].split()[0]) / 1000
    return drawn.n_rows, time.process_time() - start, peak


def compare_sizes(folder: Path, rng: np.random.Generator) -> None:
    """Delta and Iceberg tables after an overwrite, an append and a delete, at two sizes."""
    from deltalake import DeltaTable, write_deltalake
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("local", uri="sqlite:///:memory:", warehouse=f"file://{folder}")
    catalog.create_namespace("db")
    for n_rows in (2_000_000, 20_000_000):
        rows = pa.table({"n": np.arange(n_rows)} | {name: rng.random(n_rows) for name in "abcde"})
        delta = str(folder / f"delta_{n_rows}")
        iceberg = catalog.create_table(f"db.rows_{n_rows}", rows.schema)
        write_deltalake(delta, rows[:1000])
        write_deltalake(delta, rows[1000:], mode="overwrite")
        write_deltalake(delta, rows[:1000], mode="append")
        DeltaTable(delta).delete("n < 100")
        iceberg.append(rows[:1000])
        iceberg.overwrite(rows[1000:])
        iceberg.append(rows[:1000])
        iceberg.delete("n < 100")
        for name, location in (("Delta", delta), ("Iceberg", iceberg.location())):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                found, seconds, peak = fresh.submit(sampled, location).result()
            assert found == n_rows - 100
            print(f"{name}, {found:,} rows: {seconds:.1f} s, peak {peak:.0f} MB")


def main() -> None:
    print(hardware())
    rng = np.random.default_rng(0)
    for shape in ((512, 16), (2000, 384)):
        spent = cpu_ms(partial(type_both, rng.normal(size=shape)), 10)
        print(f"typing two tables of {shape}: {spent:.1f} ms")
    tags = [rng.choice(list("abcdefgh"), size).tolist() for size in rng.integers(1, 6, 5000)]
    nested = pd.DataFrame({"user": [{"age": at % 50, "tags": own} for at, own in enumerate(tags)]})
    print(f"typing two tables of 5,000 dicts: {cpu_ms(partial(type_both, nested), 3):.0f} ms")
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
        compare_sizes(Path(folder), rng)


if __name__ == "__main__":
    main()
