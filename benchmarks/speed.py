"""Time and memory of rks_test beside alibi-detect, Frouros and Evidently, as Markdown tables.

The peers need their own environment; benchmarks/peers.txt says how to make it. Linux only.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from functools import partial

import torch

from benchmarks.common import Cache, hardware
from benchmarks.markdown import print_table
from benchmarks.timing import PERMUTATIONS, ROOT, Job, measure

SHAPES = ((512, 512, 16), (5000, 5000, 32), (2000, 2000, 384), (5000, 200, 200))
REPEATS = {True: (7, 5, 3, 3), False: (15, 7, 5, 5)}  # Of rks_test by shape: drifted, quiet.
PEER_PERMUTATIONS = {
    "alibi-detect": (999, 4, 12, 8),
    "Frouros": (100, 2, 2, 2),
    "Evidently": (999, 999, 999, 999),
}
TOOLS = ("rks_test", *PEER_PERMUTATIONS)

Shape = tuple[int, int, int]
Results = dict[tuple[str, int, bool, Shape], dict[str, float]]  # By tool, threads, drift, shape.


def label(shape: Shape) -> str:
    return "{:,} + {:,} x {}".format(*shape)


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,g}"


def jobs_for(tool: str, threads: int) -> Iterator[Job]:
    """The peers are slow, so they skip the cases that only repeat their work."""
    for drifted in (True, False):
        for index, shape in enumerate(SHAPES):
            if tool == "rks_test":
                yield Job(*shape, drifted, repeats=REPEATS[drifted][index])
            elif tool == "Evidently":
                if (drifted and threads == 1) or (index < 2 and (drifted or threads == 1)):
                    yield Job(*shape, drifted)
            elif drifted:
                yield Job(*shape, drifted, PEER_PERMUTATIONS[tool][index])


def measure_all(peers: Cache) -> Results:
    results: Results = {}
    for tool in TOOLS:
        for threads in (1, 2):
            print(f"Timing {tool} on {threads} thread(s)", file=sys.stderr)
            jobs = list(jobs_for(tool, threads))
            run = partial(measure, tool, jobs, threads)
            found = run() if tool == "rks_test" else peers.get(f"{tool} {threads} {jobs}", run)
            for job, result in zip(jobs, found, strict=True):
                scaled = job.permutations < PERMUTATIONS
                results[tool, threads, job.drifted, job[:3]] = result | {"scaled": scaled}
    return results


def print_seconds(results: Results, clock: str, threads: int) -> None:
    def cell(tool: str, shape: Shape) -> str:
        found = results.get((tool, threads, True, shape))
        if found is None:
            return "not run"
        text = figure(found[clock]) + "\\*" * bool(found["scaled"])
        ratio = found[clock] / results["rks_test", threads, True, shape][clock]
        return text if tool == "rks_test" else f"{text} ({figure(ratio)}x)"

    print_table(
        f"Seconds for a drifted batch on {threads} thread(s); \\* is extrapolated",
        ["Shape", *TOOLS],
        [[label(shape), *(cell(tool, shape) for tool in TOOLS)] for shape in SHAPES],
    )


def print_quiet(results: Results, clock: str) -> None:
    def cell(tool: str, threads: int, shape: Shape) -> str:
        quiet = results.get((tool, threads, False, shape))
        if quiet is None:
            return "not run"
        share = quiet[clock] / results[tool, threads, True, shape][clock]
        return f"{figure(quiet[clock])} ({share:.0%})"

    cases = (("rks_test", 1), ("rks_test", 2), ("Evidently", 1))
    print_table(
        "Seconds for a quiet batch, and as a share of a drifted one",
        ["Shape", *(f"{tool}, {threads} thread(s)" for tool, threads in cases)],
        [[label(shape), *(cell(*case, shape) for case in cases)] for shape in SHAPES],
    )


def print_memory(results: Results) -> None:
    def cell(tool: str, shape: Shape) -> str:
        found = results[tool, 1, True, shape]
        return f"{found['megabytes']:,.0f}" + "\\*" * bool(found["scaled"])

    print_table(
        "Peak resident MB for a drifted batch on one thread; \\* ran fewer permutations",
        ["Shape", *TOOLS],
        [[label(shape), *(cell(tool, shape) for tool in TOOLS)] for shape in SHAPES],
    )


def print_growth(clock: str) -> None:
    jobs = [Job(n, n, d, repeats=5 if n == 500 else 1) for n in (500, 5000) for d in (20, 200)]
    small, wide, long, large = (found[clock] for found in measure("rks_test", jobs, 1))
    print_table(
        "Growth of the seconds for a drifted batch on one thread",
        ["Rows a side", "20 columns", "200 columns", "Growth"],
        [
            ["500", figure(small), figure(wide), f"{wide / small:.1f}x"],
            ["5,000", figure(long), figure(large), f"{large / long:.1f}x"],
            ["Growth", f"{long / small:.1f}x", f"{large / wide:.1f}x", ""],
        ],
    )


def print_largest(clock: str) -> None:
    job = Job(5000, 5000, 200, permutations=9999)
    (found,) = measure("rks_test", [job], 2)
    print_table(
        "A drifted batch with 9,999 permutations on two threads",
        ["Shape", "Seconds", "Peak resident MB"],
        [[label(job[:3]), figure(found[clock]), f"{found['megabytes']:,.0f}"]],
    )


def main() -> None:
    parts = ("peers", "growth", "largest")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--reuse-peers", action="store_true", help="keep their last timings")
    parser.add_argument(
        "--clock", choices=("wall", "cpu"), default="wall", help="cpu suits a busy machine"
    )
    arguments = parser.parse_args()
    chosen = [arguments.only] if arguments.only else parts
    if "peers" in chosen and not (ROOT / ".venv-peers").exists():
        parser.error("there is no .venv-peers; benchmarks/peers.txt says how to make it")

    print(f"{hardware()}, torch {torch.__version__}; {arguments.clock} clock")
    if "peers" in chosen:
        results = measure_all(Cache("speed-peers", fresh=not arguments.reuse_peers))
        for threads in (1, 2):
            print_seconds(results, arguments.clock, threads)
        print_quiet(results, arguments.clock)
        print_memory(results)
    if "growth" in chosen:
        print_growth(arguments.clock)
    if "largest" in chosen:
        print_largest(arguments.clock)


if __name__ == "__main__":
    main()
