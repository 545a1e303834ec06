"""Times one tool on a list of jobs, in a process of its own and in that tool's environment.

`measure` starts this module with the right Python and thread count. Each job then runs in a
fork, after a warm-up there, so that its peak memory is its own. Only NumPy and pandas may be
imported at the top: the peers' environment has no rks_monitor, and ours has no peers.
"""

from __future__ import annotations

import importlib
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

ROOT = Path(__file__).parent.parent
PERMUTATIONS = 999
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Job(NamedTuple):
    n_reference: int
    n_batch: int
    columns: int
    drifted: bool = True
    permutations: int = PERMUTATIONS
    repeats: int = 1
    files: tuple[str, str] | None = None  # a real reference and batch, in place of normal columns

    def tables(self, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Normal float32 columns; a drifted batch has its first moved by 0.5 deviations."""
        if self.files is not None:
            return pd.read_csv(self.files[0]), pd.read_csv(self.files[1])
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((self.n_reference, self.columns), dtype=np.float32)
        y = rng.standard_normal((self.n_batch, self.columns), dtype=np.float32)
        y[:, 0] += 0.5 * self.drifted
        names = [f"c{i}" for i in range(self.columns)]
        return pd.DataFrame(x, columns=names), pd.DataFrame(y, columns=names)


class Stopwatch:
    """Wall and CPU seconds, those of finished child processes included, over all its laps."""

    def __init__(self) -> None:
        self.seconds = np.zeros(2)

    @contextmanager
    def lap(self) -> Iterator[None]:
        start = self._now()
        yield
        self.seconds += self._now() - start

    @staticmethod
    def _now() -> np.ndarray:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = time.process_time() + children.ru_utime + children.ru_stime
        return np.array([time.perf_counter(), cpu])


def run_rks(x: pd.DataFrame, y: pd.DataFrame, permutations: int, loop: Stopwatch) -> None:
    from rks_monitor import rks_test

    rks_test(x, y, n_permutations=permutations)


def run_alibi(x: pd.DataFrame, y: pd.DataFrame, permutations: int, loop: Stopwatch) -> None:
    from alibi_detect.cd import MMDDrift
    from alibi_detect.cd.pytorch import mmd

    plain = mmd.mmd2_from_kernel_matrix
    timed = loop.lap()(plain)

    def statistic(*args: Any, permute: bool, **options: Any) -> Any:
        return (timed if permute else plain)(*args, permute=permute, **options)

    with mock.patch.object(mmd, "mmd2_from_kernel_matrix", statistic):
        reference, batch = np.ascontiguousarray(x), np.ascontiguousarray(y)
        detector = MMDDrift(reference, backend="pytorch", device="cpu", n_permutations=permutations)
        detector.predict(batch)


def run_frouros(x: pd.DataFrame, y: pd.DataFrame, permutations: int, loop: Stopwatch) -> None:
    from frouros.callbacks.batch import permutation_test as module
    from frouros.detectors.data_drift import MMD
    from frouros.utils.kernels import rbf_kernel

    callback = module.PermutationTestDistanceBased(
        num_permutations=permutations, num_jobs=int(os.environ["OMP_NUM_THREADS"]), random_state=0
    )
    # Its default bandwidth of 1 would time exp() underflowing; this is near the median distance.
    detector = MMD(kernel=partial(rbf_kernel, sigma=(2 * x.shape[1]) ** 0.5), callbacks=[callback])
    with mock.patch.object(module, "permutation", loop.lap()(module.permutation)):
        detector.fit(X=np.ascontiguousarray(x))
        detector.compare(X=np.ascontiguousarray(y))


def run_evidently(x: pd.DataFrame, y: pd.DataFrame, permutations: int, loop: Stopwatch) -> None:
    from evidently import Report
    from evidently.presets import DataDriftPreset

    Report([DataDriftPreset()]).run(current_data=y, reference_data=x)


Runner = Callable[[pd.DataFrame, pd.DataFrame, int, Stopwatch], None]
TOOLS: dict[str, tuple[str, Runner]] = {
    "rks_test": ("rks_monitor.comparison.pipeline", run_rks),
    "alibi-detect": ("alibi_detect.cd", run_alibi),
    "Frouros": ("frouros.detectors.data_drift", run_frouros),
    "Evidently": ("evidently.presets", run_evidently),
}


def time_job(tool: str, job: Job) -> dict[str, float]:
    """Median seconds over fresh tables, with a peer's permutation loop scaled up to 999."""
    run = TOOLS[tool][1]
    run(*Job(200, 200, 4).tables(0), min(job.permutations, 99), Stopwatch())
    times = []
    for seed in range(job.repeats):
        x, y = job.tables(seed)
        whole, loop = Stopwatch(), Stopwatch()
        with whole.lap():
            run(x, y, job.permutations, loop)
        times.append(whole.seconds + loop.seconds * (PERMUTATIONS / job.permutations - 1))
    wall, cpu = np.median(times, axis=0)
    kinds = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = max(resource.getrusage(kind).ru_maxrss for kind in kinds)
    return {"wall": wall, "cpu": cpu, "megabytes": peak * 1024 / 1e6}  # Linux counts in KiB.


def python_of(tool: str) -> str:
    return sys.executable if tool == "rks_test" else str(ROOT / ".venv-peers" / "bin" / "python")


def environment(threads: int, code: Path = ROOT) -> dict[str, str]:
    """For a process that takes rks_monitor from the checkout `code`, and sends no telemetry."""
    quiet = {"DO_NOT_TRACK": "1", "HF_HUB_OFFLINE": "1", "PYTHONSAFEPATH": "1"}
    limits = dict.fromkeys(THREAD_VARIABLES, str(threads))
    return os.environ | quiet | limits | {"PYTHONPATH": str(code)}


def measure(tool: str, jobs: list[Job], threads: int, code: Path = ROOT) -> list[dict[str, float]]:
    done = subprocess.run(
        [python_of(tool), __file__, tool, json.dumps(jobs)],
        env=environment(threads, code),
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    tool, jobs = sys.argv[1], [Job(*job) for job in json.loads(sys.argv[2])]
    if len(jobs) > 1:  # A lone job imports for itself, so its peak holds all that loading touches.
        importlib.import_module(TOOLS[tool][0])
    results = []
    for job in jobs:
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as fork:
            results.append(fork.submit(time_job, tool, job).result())
    print(json.dumps(results))


if __name__ == "__main__":
    main()
