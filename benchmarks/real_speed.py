"""Time on real mixed tables, beside Evidently and an earlier release, all in one run.

    python -m benchmarks.real_speed DATA RELEASE [--only tests command backtest]

RELEASE is a checkout of the earlier release. Evidently needs the environment of peers.txt.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import real_series
from benchmarks.common import hardware
from benchmarks.markdown import print_table
from benchmarks.speed import SHAPES, figure, label
from benchmarks.timing import ROOT, Job, environment, measure, python_of

ROWS = 5_000
TABLES = {
    "Hotel bookings": "hotel_bookings.parquet",
    "Flights": "flights_sample.csv.gz",
    "Bank marketing": "bank-additional-full.csv.gz",
    "Census employment": "census_employment.parquet",
}
EVIDENTLY_JOB = """
import sys
import pandas as pd
from evidently import Report
from evidently.presets import DataDriftPreset
reference, batch = map(pd.read_csv, sys.argv[1:3])
Report([DataDriftPreset()]).run(current_data=batch, reference_data=reference).save_html(sys.argv[3])
"""
BACKTEST_JOB = """
import sys
import pandas as pd
from rks_monitor import Monitor
monitor = Monitor("hotels", time_column="when", period="1D", rolling=120)
monitor.set_reference(sys.argv[1])
print(len(monitor.backtest(sys.argv[2])))
"""


def write_halves(path: Path, folder: Path, rows: int = ROWS) -> tuple[str, str]:
    """Random rows of a table's first half and of its second, which differ, as CSV files."""
    if path.suffix == ".parquet":
        table = pd.read_parquet(path)
    else:
        table = pd.read_csv(path, sep=";" if "bank" in path.name else ",")
    middle, files = len(table) // 2, []
    for side, half in (("reference", table[:middle]), ("batch", table[middle:])):
        files.append(str(folder / f"{path.stem}-{rows}-{side}.csv"))
        half.sample(min(rows, len(half)), random_state=0).to_csv(files[-1], index=False)
    return files[0], files[1]


def print_tests(data: Path, release: Path, folder: Path) -> None:
    jobs = {
        name: Job(ROWS, ROWS, 0, files=write_halves(data / file, folder))
        for name, file in TABLES.items()
    }
    jobs |= {label(shape): Job(*shape) for shape in ((150, 150, 5), *SHAPES)}
    rows = []
    for name, job in jobs.items():
        is_quick = job.n_reference * job.columns <= ROWS * 32
        often, seldom = (job._replace(repeats=n if is_quick else n // 2) for n in (7, 3))
        (one,), (two,) = (measure("rks_test", [often], threads) for threads in (1, 2))
        (before,) = measure("rks_test", [seldom], 1, release)
        beside = "not run"
        if is_quick:
            (peer,) = measure("Evidently", [job if name == "Flights" else seldom], 1)
            beside = _beside(peer["wall"], one["wall"])
        memory = f"{one['megabytes']:.0f} ({one['megabytes'] / before['megabytes']:.2f})"
        threads = f"{one['wall'] / two['wall']:.2f}x"
        earlier = _beside(before["wall"], one["wall"])
        rows.append([name, figure(one["wall"]), beside, earlier, threads, memory])
    header = ["", "rks_test", "Evidently", "The release", "Two threads", "Peak MB (to the release)"]
    print_table("Seconds for a drifted batch on one thread", header, rows)


def _beside(seconds: float, ours: float) -> str:
    return f"{figure(seconds)} ({seconds / ours:.1f}x)"


def _seconds(command: list[str], threads: int, code: Path = ROOT) -> float:
    start = time.perf_counter()
    done = subprocess.run(command, env=environment(threads, code), capture_output=True, text=True)
    if done.returncode and "ALARM" not in done.stdout:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start


def print_command(data: Path, folder: Path) -> None:
    """The two take turns, after one run each that is not counted."""
    rows, page = [], str(folder / "report.html")
    for n_rows in (ROWS, 50_000):
        files = write_halves(data / TABLES["Hotel bookings"], folder, n_rows)
        ours = [sys.executable, "-m", "rks_monitor", "compare", *files, "--html", page]
        theirs = [python_of("Evidently"), "-c", EVIDENTLY_JOB, *files, page]
        times = np.array([[_seconds(ours, 2), _seconds(theirs, 2)] for _ in range(4)])[1:]
        share = np.median(times[:, 0] / times[:, 1])
        rows.append([f"{n_rows:,}", *map(figure, np.median(times, axis=0)), f"{share:.0%}"])
    header = ["Rows a file", "rks-monitor compare --html", "Evidently", "Share"]
    print_table("Seconds from two CSV files to a page, as a whole process", header, rows)


def print_backtest(data: Path, release: Path, folder: Path, n_days: int) -> None:
    table = real_series.load("hotels", data)
    day = (table["when"] - table["when"].min()).dt.days
    files = [str(folder / name) for name in ("past.parquet", "later.parquet")]
    table[day < 120].to_parquet(files[0])
    table[day.between(120, 119 + n_days)].to_parquet(files[1])
    command = [sys.executable, "-c", BACKTEST_JOB, *files]
    ours, before = (_seconds(command, 1, code) for code in (ROOT, release))
    row = [n_days, figure(ours), _beside(before, ours)]
    print_table("Seconds for a backtest, on one thread", ["Days", "Now", "The release"], [row])


def main() -> None:
    parts = ["tests", "command", "backtest"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("release", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--days", type=int, default=365, help="of the backtest")
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as name:
        if "tests" in options.only:
            print_tests(options.data, options.release, Path(name))
        if "command" in options.only:
            print_command(options.data, Path(name))
        if "backtest" in options.only:
            print_backtest(options.data, options.release, Path(name), options.days)


if __name__ == "__main__":
    main()
