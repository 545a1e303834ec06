"""How long the site's pages take over a large store, by the clock of an HTTP client."""

from __future__ import annotations

import os
import re
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import requests

from benchmarks.common import hardware
from benchmarks.durability import NAME, table
from rks_monitor import Monitor
from rks_monitor.store import open_store

N_MONITORS, N_REPORTS = 200, 365
DAYS = pd.date_range(end=pd.Timestamp.now().normalize(), periods=N_REPORTS + 31)


def day(number: int, shift: float = 0) -> pd.DataFrame:
    rows = pd.DataFrame(table(number, 500, 20)).rename(columns=str)
    rows.iloc[:, 0] += shift
    return rows.assign(day=DAYS[number])


def fill(location: Path) -> Monitor:
    """Copies of a real clean report and a real alarm, in hard-linked copies of one monitor."""
    monitor = Monitor(NAME, store=location, time_column="day", period="1D")
    monitor.set_reference(pd.concat(map(day, range(30))))
    monitor.check(day(30))
    monitor.check(day(31, shift=5))
    store = open_store(location, NAME)
    real = [(store.report(entry), entry.summary, store.sample(entry)) for entry in store.entries()]
    for number in range(32, len(DAYS) - 1):
        report, summary, rows = real[number % 15 < 2]
        own = {"report_id": f"{number:032x}", "batch_id": f"{DAYS[number]:%F}"}
        own["at"] = DAYS[number].tz_localize("UTC").isoformat()
        store.add_report({**report, **own}, summary=summary, sample=rows)
    for number in range(1, N_MONITORS):
        shutil.copytree(location / NAME, location / f"copy-{number}", copy_function=os.link)
    return monitor


def timed(name: str, url: str, n_times: int = 9) -> str:
    seconds = []
    for _ in range(n_times):
        started = time.perf_counter()
        answer = requests.get(url)
        seconds.append(time.perf_counter() - started)
        answer.raise_for_status()
    first, median = seconds[0], statistics.median(seconds)
    print(f"{name:26}{first:8.2f} s{median:8.2f} s{len(answer.content) / 1e3:7.0f} kB")
    return answer.text


def main() -> None:
    print(hardware(), flush=True)
    with TemporaryDirectory() as folder:
        monitor = fill(Path(folder))
        command = [sys.executable, "-m", "rks_monitor", "serve", "--store", folder, "--port", "0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                url = re.findall(r"http\S+/", server.stdout.readline())[0]
                print(f"{N_MONITORS} x {N_REPORTS} reports{'first':>19}{'median':>10}")
                timed("overview", url)
                timed("metrics", f"{url}metrics")
                page = timed("monitor", f"{url}monitors/copy-7")
                for kind in ("report", "incident", "column"):
                    timed(kind, url + re.findall(rf'"\.\./(\S+/{kind}s/\S+)"', page)[0])
                monitor.check(day(len(DAYS) - 1), batch_id="just now")
                assert "just now" in timed("overview after a check", url, 1)
                status = Path(f"/proc/{server.pid}/status").read_text()
                print("Memory of the server:", re.findall(r"VmHWM:\s*(.*)", status)[0])
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
