"""Large tables: cost, rare faults, false alarms, and the cost on Spark.

    python -m benchmarks.large cost [--rows 20000000]
    python -m benchmarks.large faults [--trials 3]
    python -m benchmarks.large null [--trials 500]
    python -m benchmarks.large periods [--trials 2]
    python -m benchmarks.large spark [--rows 4000000]

`cost` and `spark` write Parquet files to a temporary folder: 165 MB a million rows, and as
much again for a stored reference.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import Cache, full_flights, hardware
from rks_monitor import Monitor, rks_test
from rks_monitor.tables.source import Source

Pair = tuple[Any, Any, dict[str, Any]]

_LEVELS = pd.Index([f"level {number}" for number in range(500)])


def table(rng: np.random.Generator, n_rows: int, n_columns: int = 20) -> pd.DataFrame:
    """Normal columns; x1 follows x0 with a correlation of 0.98, and x3 is log-normal."""
    values = rng.standard_normal((n_columns, n_rows))
    values[1] = 0.98 * values[0] + 0.2 * values[1]
    values[3] = np.exp(values[3])
    return pd.DataFrame(values.T, copy=False).add_prefix("x")


def moved_far(frame: pd.DataFrame, rng: np.random.Generator, share: float = 0.001) -> pd.DataFrame:
    return frame.assign(x2=frame["x2"] + 6 * (rng.random(len(frame)) < share))


def badly_joined(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    values = frame["x1"].to_numpy(copy=True)
    rows = np.flatnonzero(rng.random(len(frame)) < 0.01)
    values[rows] = rng.permutation(values[rows])
    return frame.assign(x1=values)


class Pieces(Source):
    """A frame that arrives cut at the given rows."""

    def __init__(self, frame: pd.DataFrame, cuts: Any) -> None:
        super().__init__("the table")
        self._frame, self._bounds = frame, [0, *cuts, len(frame)]

    def frames(self) -> Iterator[pd.DataFrame]:
        for start, stop in zip(self._bounds, self._bounds[1:], strict=False):
            yield self._frame.iloc[start:stop].reset_index(drop=True)


def _mixed(rng: np.random.Generator, n_rows: int) -> pd.DataFrame:
    frame = table(rng, n_rows, 4)
    return frame.assign(
        x2=frame["x2"].where(rng.random(n_rows) > 0.05),
        wild=rng.standard_cauchy(n_rows),
        rare=(rng.random(n_rows) < 0.001) * 1.0,
        level=pd.Categorical.from_codes(rng.zipf(1.7, n_rows) % 500, _LEVELS),
    )


def _sorted_and_skewed(rng: np.random.Generator, n: int) -> Pair:
    sides = [_mixed(rng, size).sort_values("x0") for size in (n, 2 * n)]
    return Pieces(sides[0], [1, 1, 7, n - 3]), Pieces(sides[1], [n // 100]), {}


@cache
def _flights() -> pd.DataFrame:
    names = ["dep_time", "dep_delay", "arr_delay", "air_time", "distance", "carrier", "dest"]
    return full_flights()[names].astype({"carrier": "category", "dest": "category"})


def _real(rng: np.random.Generator, n: int) -> Pair:
    rows = rng.choice(len(_flights()), (2, n), replace=False)
    return *(_flights().iloc[np.sort(side)] for side in rows), {}


def _clustered(rng: np.random.Generator, n_rows: int, n_groups: int, first: int) -> pd.DataFrame:
    user = rng.choice(n_groups, n_rows, p=rng.dirichlet(np.full(n_groups, 2.0)))
    frame = table(rng, n_rows, 4) + rng.standard_t(4, (n_groups, 4))[user]
    return frame.assign(user=first + user, plan=pd.Categorical(rng.integers(0, 4, n_groups)[user]))


def _grouped(in_reference: int, in_batch: int) -> Callable[[np.random.Generator, int], Pair]:
    def draw(rng: np.random.Generator, n: int) -> Pair:
        reference = _clustered(rng, 3 * n // 2, in_reference, 0)
        return reference, _clustered(rng, n // 2, in_batch, 10**6), {"groups": "user"}

    return draw


NULLS: dict[str, Callable[[np.random.Generator, int], Pair]] = {
    "mixed, missing values": lambda rng, n: (_mixed(rng, n), _mixed(rng, n), {}),
    "sorted, in skewed pieces": _sorted_and_skewed,
    "small batch": lambda rng, n: (_mixed(rng, n), _mixed(rng, 150), {}),
    "flights, in date order": _real,
    "many groups": _grouped(1_500, 500),
    "few large groups": _grouped(45, 15),
    "larger groups in the batch": _grouped(3_000, 100),
}


def null_trial(name: str, seed: int, n_rows: int) -> list[float]:
    """The combined p-value, and that of the counts alone."""
    reference, batch, options = NULLS[name](np.random.default_rng(seed), n_rows)
    result = rks_test(reference, batch, max_rows=200, n_permutations=199, seed=seed, **options)
    return [result.p_value, result.details["statistics"].get("counts", 1.0)]


def null(n_trials: int) -> None:
    saved = Cache("large-null")
    print(f"{'Share of trials rejected':28}combined at 5%, 1%    counts alone at 5%, 1%")
    for name in NULLS:
        trials = [
            saved.get(f"{name} {seed}", partial(null_trial, name, seed, 20_000))
            for seed in range(n_trials)
        ]
        rates = [np.mean(p <= level) for p in np.transpose(trials) for level in (0.05, 0.01)]
        print(f"{name:28}" + "".join(f"{rate:10.1%}" for rate in rates), flush=True)


FAULTS = {
    "nothing": (lambda frame, _: frame, set()),
    "0.1% moved 6 deviations": (moved_far, {"x2"}),
    "bad join in 1%": (badly_joined, {"x0", "x1"}),
}


def faults(n_trials: int, n_rows: int) -> None:
    found: dict[str, list[Any]] = {name: [] for name in FAULTS}
    for seed in range(n_trials):
        rng = np.random.default_rng(seed)
        reference, batch = table(rng, n_rows), table(rng, n_rows)
        for name, (fault, culprits) in FAULTS.items():
            result = rks_test(reference, fault(batch, rng), seed=seed)
            blamed = {column.name for column in result.columns[: len(culprits)]} == culprits
            sampled = min(p for key, p in result.details["statistics"].items() if key != "counts")
            found[name].append((result.p_value <= 0.01, blamed, result.effect, sampled <= 0.01))
    for name, trials in found.items():
        hits, blamed, effect, sampled = np.sum(trials, axis=0)
        print(
            f"{name:25} found {hits:.0f}/{n_trials}, blamed {blamed * bool(FAULTS[name][1]):.0f}, "
            f"mean effect {effect / n_trials:.3f}; by any statistic of the sample {sampled:.0f}"
        )


def day(rng: np.random.Generator, number: int, n_rows: int) -> pd.DataFrame:
    """A day whose columns are shifted and stretched by its own weather."""
    frame = table(rng, n_rows, 6) * rng.lognormal(0, 0.03) + rng.normal(0, 0.05, 6)
    return frame.assign(time=pd.Timestamp("2024-01-01") + pd.Timedelta(days=number))


def days(rng: np.random.Generator, n_days: int, n_rows: int) -> pd.DataFrame:
    return pd.concat([day(rng, number, n_rows) for number in range(n_days)], ignore_index=True)


def period_monitor(**settings: Any) -> Monitor:
    return Monitor("days", time_column="time", period="1D", n_permutations=19, **settings)


def periods(n_trials: int, n_rows: int) -> None:
    """Each trial has a fresh reference of 100 days, then 30 clean days and 10 of each fault."""
    found: dict[str, list[tuple[bool, bool]]] = {name: [] for name in FAULTS}
    for seed in range(n_trials):
        rng, monitor = np.random.default_rng(seed), period_monitor()
        monitor.set_reference(days(rng, 100, n_rows))
        for name, (fault, culprits) in FAULTS.items():
            for number in range(100, 110 if culprits else 130):
                report = monitor.check(fault(day(rng, number, n_rows), rng))
                found[name].append((report.alarm, report.alarm and report.top_column in culprits))
    for name, trials in found.items():
        alarms, blamed = np.sum(trials, axis=0)
        print(f"{name:25} {alarms} of {len(trials)} days alarmed, {blamed} on the right column")


def write_parquet(path: Path, n_rows: int, seed: int) -> str:
    """With pyarrow's defaults: Snappy, in row groups of a million."""
    rng = np.random.default_rng(seed)
    with pq.ParquetWriter(
        path, pa.Schema.from_pandas(table(rng, 1), preserve_index=False)
    ) as writer:
        for start in range(0, n_rows, 10**6):
            rows = table(rng, min(10**6, n_rows - start))
            writer.write_table(pa.Table.from_pandas(rows, preserve_index=False))
    return str(path)


def _measured(job: str, *paths: str) -> tuple[float, float, float]:
    """Seconds, CPU seconds and peak GB of a job, in a process of its own, after its imports."""
    if job != "read":
        rks_test(*np.random.default_rng(0).normal(size=(2, 50, 2)))
    wall, cpu = time.perf_counter(), time.process_time()
    if job == "read":
        for path in paths:
            pq.read_table(path)
    elif job == "rks_test":
        rks_test(*paths)
    elif job == "set_reference":
        Monitor("large", store=paths[0]).set_reference(paths[1])
    else:
        report = Monitor("large", store=paths[0]).check(paths[1])
        assert report.rows_used["counts"]["batch"] > 0.9 * report.n_batch
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return wall, cpu, _peak_bytes() / 1e9


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def cost(n_rows: int) -> None:
    def run(label: str, job: str, *paths: str, read: Any = None) -> tuple[float, float, float]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            wall, cpu, peak = pool.submit(_measured, job, *paths).result()
        ratios = f"{wall / read[0]:9.1f}{cpu / read[1]:9.1f}" if read else ""
        print(f"{label:52}{wall:8.1f}{cpu:8.1f}{peak:9.2f}{ratios}", flush=True)
        return wall, cpu, peak

    print(f"{'':52}{'wall s':>8}{'CPU s':>8}{'peak GB':>9}   x read: wall, CPU")
    for size in (n_rows // 10, n_rows):
        with tempfile.TemporaryDirectory() as folder:
            store = str(Path(folder, "store"))
            small, reference, batch = (
                write_parquet(Path(folder, f"{seed}.parquet"), rows, seed)
                for seed, rows in enumerate((size // 10, size, size))
            )
            print(f"{size:,} rows x 20 columns")
            one = run("  pyarrow reads the batch", "read", batch)
            run("  set_reference, a tenth as many rows", "set_reference", store, small)
            run("  check against it", "check", store, batch, read=one)
            both = run("  pyarrow reads the batch and an equal reference", "read", reference, batch)
            run("  rks_test of the two", "rks_test", reference, batch, read=both)
            run("  set_reference, as many rows", "set_reference", store, reference, read=one)
            run("  check against it", "check", store, batch, read=both)


@contextmanager
def spark_cluster(java_options: str = "") -> Iterator[Any]:
    """Two executors of one core, each a process of its own, on loopback."""
    from pyspark.find_spark_home import _find_spark_home
    from pyspark.sql import SparkSession

    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder, "home")  # workers write under their home, so they get a scratch one
        home.mkdir()
        for part in Path(_find_spark_home()).iterdir():
            (home / part.name).symlink_to(part)
        before = dict(os.environ)
        os.environ.update(
            SPARK_HOME=str(home),
            SPARK_LOCAL_IP="127.0.0.1",
            SPARK_LOCAL_HOSTNAME="127.0.0.1",
            SPARK_SCALA_VERSION="2.13",
            PYSPARK_PYTHON=sys.executable,
        )
        session = (
            SparkSession.builder.master("local-cluster[2,1,1024]")
            .config("spark.driver.host", "127.0.0.1")
            .config("spark.driver.bindAddress", "127.0.0.1")
            .config("spark.driver.extraJavaOptions", java_options)
            .config("spark.executor.extraJavaOptions", java_options)
            .config("spark.ui.enabled", "false")
            .config("spark.ui.showConsoleProgress", "false")
            .config("spark.sql.shuffle.partitions", "2")
            .config("spark.sql.warehouse.dir", folder)
            .config("spark.driver.maxResultSize", "4m")  # the rows themselves would not fit
            .getOrCreate()
        )
        try:
            session.sparkContext.setLogLevel("OFF")
            yield session
        finally:
            session.stop()
            os.environ.clear()
            os.environ.update(before)


def _busy_seconds() -> float:
    """CPU time of this process and of all its descendants, Spark's among them."""
    import psutil

    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return sum(sum(process.cpu_times()[:4]) for process in family)


def spark(n_rows: int) -> None:
    with tempfile.TemporaryDirectory() as folder, spark_cluster() as session:
        seconds = []
        for size in (50_000, n_rows // 10, n_rows):  # the first warms the executors
            paths = [
                write_parquet(Path(folder, f"{size}-{i}.parquet"), size // 2, i) for i in (0, 1)
            ]
            wall, cpu = time.perf_counter(), _busy_seconds()
            rks_test(*map(session.read.parquet, paths))
            wall, cpu = time.perf_counter() - wall, _busy_seconds() - cpu
            seconds.append(cpu)
            print(f"{size:>12,} rows x 20 in all: {wall:6.1f} s, {cpu:6.1f} CPU s", flush=True)
    slope = (seconds[2] - seconds[1]) / (0.9 * n_rows)
    print(f"{slope * 1e6:.1f} CPU s a million rows; {slope * 1e9 / 60:.0f} core-minutes a billion")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cost", "faults", "null", "periods", "spark"])
    parser.add_argument("--rows", type=int)
    parser.add_argument("--trials", type=int)
    arguments = parser.parse_args()
    print(hardware(), flush=True)
    if arguments.part == "cost":
        cost(arguments.rows or 20_000_000)
    elif arguments.part == "faults":
        faults(arguments.trials or 3, arguments.rows or 2_000_000)
    elif arguments.part == "null":
        null(arguments.trials or 500)
    elif arguments.part == "periods":
        periods(arguments.trials or 2, arguments.rows or 30_000)
    else:
        spark(arguments.rows or 4_000_000)


if __name__ == "__main__":
    main()
