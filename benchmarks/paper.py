"""Reproduces the experiments of the RKS paper, and holds rks_statistic to its Algorithm 1."""

from __future__ import annotations

import argparse
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import PAPER_SETTINGS, Cache, hardware
from benchmarks.markdown import print_table
from benchmarks.paper_draws import (
    DEGREES,
    DIMENSIONS,
    algorithm_one,
    centred,
    draw_block,
    every_statistic,
    repeated,
)
from benchmarks.paper_roc import AGGREGATES, RKS, Cells, area, p_values, plot_all, with_aggregates
from rks_monitor import rks_statistic
from rks_monitor.engine.paper import PaperOptions

IMAGES = Path(__file__).parent.parent / "docs" / "images"
REPETITIONS = 100
SENSITIVITY_REPETITIONS = 60
LONG = PaperOptions(iterations=1200, restarts=1)
VARIANTS = {
    "log, rate 0.5": LONG,
    "log, rate 0.01": replace(LONG, learning_rate=0.01),
    "log, rate 10": replace(LONG, learning_rate=10),
    "log, rate 0.01, 200 steps": replace(LONG, learning_rate=0.01, iterations=200),
    "no-log, rate 0.01": replace(LONG, objective="nolog", learning_rate=0.01),
    "no-log, rate 10": replace(LONG, objective="nolog", learning_rate=10),
    "no-log, rate 0.01, 200 steps": replace(
        LONG, objective="nolog", learning_rate=0.01, iterations=200
    ),
    "log, rate 0.5, 2 neurons": replace(LONG, neurons=2),
    "log, rate 0.5, 20 neurons": replace(LONG, neurons=20),
}


def experiments(cache: Cache) -> None:
    cells: Cells = {
        cell: with_aggregates(
            repeated(cache, str(cell), partial(every_statistic, *cell), REPETITIONS)
        )
        for cell in product(PAPER_SETTINGS, DIMENSIONS)
    }
    plot_all(cells, IMAGES)
    names = [*RKS, "min", "fisher", "Gaussian", "energy", "linear", "quadratic", "cubic"]
    print_table(
        "Area under the ROC curve",
        ["Setting", "d", *names],
        [[*cell, *(f"{area(tests[name]):.2f}" for name in names)] for cell, tests in cells.items()],
    )

    def power(name: str, scores: np.ndarray) -> float:
        found = -scores if name in AGGREGATES else p_values(scores[..., None])
        return float((found[:, 0] <= 0.05).mean())

    names = [*RKS, *AGGREGATES, "Gaussian", "energy"]
    areas = np.array([[area(tests[name]) for name in names] for tests in cells.values()])
    powers = np.array([[power(name, tests[name]) for name in names] for tests in cells.values()])
    behind = areas[:, : len(RKS)].max(axis=1, keepdims=True) - areas
    print_table(
        "Over the 20 cells",
        ["", *names],
        [
            ["Mean area", *(f"{x:.3f}" for x in areas.mean(axis=0))],
            ["Most behind the best degree", *(f"{x:.2f}" for x in behind.max(axis=0))],
            ["Mean power at p <= 0.05", *(f"{x:.2f}" for x in powers.mean(axis=0))],
        ],
    )


def every_variant(degree: int, dimension: int, block: int) -> dict[str, list[float]]:
    draws = draw_block("var-one", dimension, block)
    return {name: algorithm_one(draws, degree, block, it) for name, it in VARIANTS.items()}


def sensitivity(cache: Cache) -> None:
    cases = list(product((1, 3), (2, 16)))
    columns = []
    for case in cases:
        found = repeated(cache, str(case), partial(every_variant, *case), SENSITIVITY_REPETITIONS)
        base = found["log, rate 0.5"].mean(axis=0)
        columns.append(
            ["{:.2f} / {:.2f} / {:.2f}".format(*x.mean(0) / base, area(x)) for x in found.values()]
        )
    print_table(
        "var-one: mean statistic as a share of the first row's / the same under the null / area",
        ["Variant", *(f"k={k}, d={d}" for k, d in cases)],
        zip(VARIANTS, *columns, strict=True),
    )


def both_solvers(setting: str, dimension: int, degree: int) -> list[list[float]]:
    return [
        [
            rks_statistic(*np.split(pooled, 2), degree=degree, solver=solver, seed=seed).statistic
            for solver in ("batched", "paper")
        ]
        for seed, pooled in enumerate(centred(draw_block(setting, dimension, 0)[::2]))
    ]


def solvers(cache: Cache) -> None:
    def summary(setting: str, degree: int) -> str:
        cases = [(setting, dimension, degree) for dimension in DIMENSIONS]
        ours, theirs = np.transpose([cache.get(str(c), partial(both_solvers, *c)) for c in cases])
        worst_draw = 1 / (theirs / ours).max()  # A regression's half-space can have no gap.
        return f"{(ours.mean(axis=0) / theirs.mean(axis=0)).min():.3f} ({worst_draw:.3f})"

    print_table(
        "rks_statistic over solver='paper': ratio of means in the worst dimension (worst draw)",
        ["Setting", *RKS],
        [[setting, *(summary(setting, k) for k in DEGREES)] for setting in PAPER_SETTINGS],
    )


def main() -> None:
    parts = {part.__name__: part for part in (experiments, sensitivity, solvers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--fresh", action="store_true", help="discard the saved results")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(hardware())
    for name in [arguments.only] if arguments.only else parts:
        parts[name](Cache(f"paper-{name}", fresh=arguments.fresh))


if __name__ == "__main__":
    main()
