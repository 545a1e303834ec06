"""What a long history costs: a check, `history()`, and the overview of many monitors."""

from __future__ import annotations

import itertools
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.common import hardware
from benchmarks.durability import NAME, table
from rks_monitor import Monitor
from rks_monitor.store import open_store


def history(folder: str, n_reports: int) -> None:
    """Time a default check of 500 rows x 10 columns against a short and a long history."""
    folders = {size: str(Path(folder, str(size))) for size in (10, n_reports)}
    for size, location in folders.items():
        _fill(location, size)
    kept = {size: Monitor(NAME, store=location) for size, location in folders.items()}
    times: dict[tuple[str, int], list[float]] = {}
    for turn, size in itertools.product(range(21), folders):
        fresh, batch = Monitor(NAME, store=folders[size]), table(100 + turn, 500, 10)
        steps: dict[str, Callable[[], Any]] = {
            "check, by a new Monitor": partial(fresh.check, batch, batch_id=f"a{turn}"),
            "check, by a running one": partial(kept[size].check, batch, batch_id=f"b{turn}"),
            "history, by a new one": Monitor(NAME, store=folders[size]).history,
        }
        for name, step in steps.items():
            started = time.process_time()
            step()
            times.setdefault((name, size), []).append(time.process_time() - started)
    print(f"{'Median CPU time':26}{'10 reports':>12}{n_reports:>12,}{'ratio':>8}")
    for name in steps:
        few, many = (statistics.median(times[name, size]) for size in folders)
        print(f"{name:26}{few * 1e3:9.0f} ms{many * 1e3:9.0f} ms{many / few:8.2f}")


def overview(folder: str, n_monitors: int, n_reports: int) -> None:
    """Time the whole command, on hard-linked copies of one monitor."""
    store, page = Path(folder, "many"), Path(folder, "overview.html")
    _fill(str(store), n_reports)
    command = [sys.executable, "-m", "rks_monitor", "overview", "--store", store, "--html", page]
    for copies in (0, n_monitors - 1):
        for number in range(copies):
            shutil.copytree(store / NAME, store / f"copy-{number}", copy_function=os.link)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        print(
            f"Overview of {copies + 1} x {n_reports:,} reports: {seconds:.1f} CPU seconds, "
            f"and a page of {page.stat().st_size / 1e3:.0f} kB"
        )


def _fill(location: str, n_reports: int) -> None:
    """One real check, then copies of it under other ids and times, through the store itself."""
    monitor, store = Monitor(NAME, store=location), open_store(location, NAME)
    monitor.set_reference(table(0, 2_000, 10))
    monitor.check(table(1, 500, 10))
    (entry,) = store.entries()
    report = store.report(entry)
    for number in range(1, n_reports):
        at = (datetime.now(UTC) - timedelta(hours=n_reports - number)).isoformat()
        copy = {**report, "report_id": f"{number:032x}", "batch_id": f"old-{number}", "at": at}
        store.add_report(copy, summary=entry.summary)


def main() -> None:
    print(hardware(), flush=True)
    with TemporaryDirectory() as folder:
        history(folder, n_reports=10_000)
        overview(folder, n_monitors=200, n_reports=1_000)


if __name__ == "__main__":
    main()
