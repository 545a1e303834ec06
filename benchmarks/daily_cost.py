"""What a daily check costs beside an earlier release's: time, memory and store space.

    python -m benchmarks.daily_cost DATA RELEASE [--only SERIES ...] [--days 8]

RELEASE is a folder that holds that release's `rks_monitor`. Each version runs in a process of its
own, on one thread and with default settings, against 120 days.
"""

from __future__ import annotations

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import real_series
from benchmarks.common import hardware


def measured(name: str, data: Path, n_days: int) -> dict[str, float]:
    from rks_monitor import Monitor

    days = real_series.days_of(name, data)
    with tempfile.TemporaryDirectory() as store:

        def size() -> float:
            return sum(path.stat().st_size for path in Path(store).rglob("*.*")) / 1e3

        monitor = Monitor("cost", store=store, time_column="when", period="1D", rolling=120)
        monitor.set_reference(pd.concat(days[:120]))
        reference, seconds = size(), []
        for day in days[120 : 120 + n_days]:
            start = time.process_time()
            monitor.check(day)
            seconds.append(time.process_time() - start)
        return {
            "CPU seconds": float(np.median(seconds[1:])),
            "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
            "kB a check": (size() - reference) / n_days,
            "kB of reference": reference,
        }


def in_a_process(package: Path, name: str, options: argparse.Namespace) -> dict[str, float]:
    own = Path(__file__).parents[1]
    code = (
        "import json, pathlib, sys; sys.path.insert(0, sys.argv[1]); import rks_monitor; "
        "sys.path[0] = sys.argv[2]; from benchmarks.daily_cost import measured; "
        "print(json.dumps(measured(sys.argv[3], pathlib.Path(sys.argv[4]), int(sys.argv[5]))))"
    )
    words = map(str, (package, own, name, options.data, options.days))
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code, *words], env=environment)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the real tables")
    parser.add_argument("release", type=Path)
    parser.add_argument("--only", nargs="+", default=["flights", "hotels", "bikes"])
    parser.add_argument("--days", type=int, default=8)
    options = parser.parse_args()
    print(hardware())
    for name in options.only:
        versions = {"release": options.release, "now": Path(__file__).parents[1]}
        table = pd.DataFrame({k: in_a_process(path, name, options) for k, path in versions.items()})
        print(
            f"\n{name}\n{table.assign(ratio=table['now'] / table['release']).round(2)}", flush=True
        )


if __name__ == "__main__":
    main()
