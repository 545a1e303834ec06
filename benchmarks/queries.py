"""The memory and the time of a check whose batch is a query.

    python -m benchmarks.queries [--rows 20000000]

It starts a Postgres server of its own, and needs about 100 MB of temporary files a million rows.
"""

from __future__ import annotations

import argparse
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import sqlalchemy as sa

from benchmarks.common import hardware
from benchmarks.markdown import print_table
from rks_monitor import Monitor, Query
from tests.readers.postgres import postgres_server

_COUNTING = {
    "sqlite": "(WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {0}) "
    "SELECT i FROM n) AS n",
    "duckdb": "generate_series(1, {0}) AS n(i)",
    "postgresql+psycopg": "generate_series(1::bigint, {0}) AS n(i)",
}
_ROWS = """
CREATE TABLE rides AS SELECT i AS id, CAST(i * 7919 % 10007 / 100.0 AS NUMERIC(9, 2)) AS fare,
  NULLIF(4611686018427387904 + i % 7, 4611686018427387904) AS account, 'city ' || (i % 31) AS city
FROM {}
"""


def fill(url: str, n_rows: int) -> None:
    counting = _COUNTING[url.partition(":")[0]].format(n_rows)
    with sa.create_engine(url, poolclass=sa.pool.NullPool).begin() as connection:
        connection.execute(sa.text(_ROWS.format(counting)))


def check(url: str, n_rows: int) -> str:
    """The CPU time of the check, and the peak memory of its process."""
    sql = "SELECT * FROM rides WHERE id <= :last"
    monitor = Monitor("rides")
    monitor.set_reference(Query(sql, url, parameters={"last": 50_000}))
    start = time.process_time()
    assert monitor.check(Query(sql, url, parameters={"last": n_rows})).n_batch == n_rows
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return f"{time.process_time() - start:.0f} s, {int(peak) * 1024 / 1e9:.2f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    most = parser.parse_args().rows
    sizes, rows = (most // 10, most), []
    fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with fresh, postgres_server() as postgres, tempfile.TemporaryDirectory() as folder:
        urls = {
            "DuckDB": f"duckdb:///{folder}/rides.duckdb",
            "SQLite": f"sqlite:///{folder}/rides.db",
            "Postgres": postgres.replace(":", "+psycopg:", 1),
        }
        for name, url in urls.items():
            fresh.submit(fill, url, most).result()
            rows.append([name, *(fresh.submit(check, url, size).result() for size in sizes)])
    print_table(hardware(), ["Database", *(f"{size:,} rows" for size in sizes)], rows)


if __name__ == "__main__":
    main()
