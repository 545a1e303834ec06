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
REPEATS = {True: (7, 5, 3, 3), False: (15, 7, 3, 3)}  # Of rks_test by shape: drifted, quiet.
PEER_PERMUTATIONS = {
    "alibi-detect": (999, 4, 12, 8),
    "Frouros": (100, 2, 2, 2),
    "Evidently": (999, 999, 999, 999),
}
TOOLS = ("rks_test", *PEER_PERMUTATIONS)

Shape = tuple[int, int, int]
Results = dict[tuple[str, bool, Shape], dict[str, float]]  # By tool, drift and shape.


def label(shape: Shape) -> str:
    return "{:,} + {:,} x {}".format(*shape)


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,g}"


def jobs_for(tool: str) -> Iterator[Job]:
    """A peer does the same work on any batch, so it gets only drifted ones."""
    for index, shape in enumerate(SHAPES):
        if tool == "rks_test":
            yield from (Job(*shape, d, repeats=REPEATS[d][index]) for d in (True, False))
        else:
            yield Job(*shape, True, PEER_PERMUTATIONS[tool][index])


def measure_all(peers: Cache) -> Results:
    results: Results = {}
    for tool in TOOLS:
        print(f"Timing {tool}", file=sys.stderr)
        jobs = list(jobs_for(tool))
        run = partial(measure, tool, jobs, 1)
        found = run() if tool == "rks_test" else peers.get(f"{tool} {jobs}", run)
        for job, result in zip(jobs, found, strict=True):
            scaled = job.permutations < PERMUTATIONS
            results[tool, job.drifted, job[:3]] = result | {"scaled": scaled}
    return results


def print_seconds(results: Results, clock: str) -> None:
    def cell(tool: str, shape: Shape) -> str:
        found = results[tool, True, shape]
        text = figure(found[clock]) + "\\*" * bool(found["scaled"])
        ratio = found[clock] / results["rks_test", True, shape][clock]
        return text if tool == "rks_test" else f"{text} ({figure(ratio)}x)"

    def quiet(shape: Shape) -> str:
        return figure(results["rks_test", False, shape][clock])

    print_table(
        "Seconds for a drifted batch on one thread; \\* is extrapolated",
        ["Shape", "rks_test, if quiet", *TOOLS],
        [[label(shape), quiet(shape), *(cell(tool, shape) for tool in TOOLS)] for shape in SHAPES],
    )


def print_memory(results: Results) -> None:
    def cell(tool: str, shape: Shape) -> str:
        found = results[tool, True, shape]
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
        print_seconds(results, arguments.clock)
        print_memory(results)
    if "growth" in chosen:
        print_growth(arguments.clock)
    if "largest" in chosen:
        print_largest(arguments.clock)


if __name__ == "__main__":
    main()
