"""ROC curves from statistics under a setting and under its null, and their plots."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from sklearn.metrics import roc_auc_score, roc_curve

from benchmarks.common import PAPER_SETTINGS
from benchmarks.paper_draws import DEGREES, DIMENSIONS, Floats
from rks_monitor.engine.aggregate import aggregate

Cells = dict[tuple[str, int], dict[str, Floats]]  # By setting and dimension, then by test.

RKS = tuple(f"k={k}" for k in DEGREES)
AGGREGATES = ("min", "fisher", "bonferroni", "average")
_BLUE, _ORANGE, _GREEN, _RED, _PINK = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
_DEGREES = {
    name: (f"RKS {name}", colour, "-")
    for name, colour in zip(RKS, (_BLUE, _ORANGE, _GREEN, _PINK), strict=True)
}
# By file, then by test: its legend, colour and line.
_PLOTS = {
    "roc-degrees": _DEGREES
    | {"Gaussian": ("Gaussian MMD", "black", "--"), "energy": ("energy distance", "grey", ":")},
    "roc-aggregates": dict.fromkeys(RKS, ("single degrees", "silver", "-"))
    | {
        "min": ("min", _BLUE, "-"),
        "fisher": ("Fisher", _RED, "-"),
        "bonferroni": ("Bonferroni", "black", ":"),
        "average": ("average", _GREEN, "--"),
    },
    "roc-polynomial": {name: _DEGREES[name] for name in RKS[1:]}
    | {
        "linear": ("linear MMD", _ORANGE, "--"),
        "quadratic": ("quadratic MMD", _GREEN, "--"),
        "cubic": ("cubic MMD", _PINK, "--"),
        "oracle": ("likelihood ratio", "black", ":"),
    },
}


def p_values(statistics: Floats, rule: str = "min") -> Floats:
    """Aggregate (repetitions, 2, statistics) into (repetitions, 2) p-values.

    The other repetitions' null draws stand in for permutations, alike for both of a pair.
    """
    found, equal = np.empty(statistics.shape[:2]), np.ones(statistics.shape[2])
    for repetition, side in np.ndindex(found.shape):
        others = np.delete(statistics[:, 1], repetition, axis=0)
        splits = np.vstack([statistics[repetition, side], others])
        found[repetition, side] = aggregate(splits, rule, equal)
    return found


def with_aggregates(tests: dict[str, Floats]) -> dict[str, Floats]:
    """Add each aggregate of the degrees, as minus its p-value so that larger is more extreme."""
    degrees = np.stack([tests[name] for name in RKS], axis=2)
    return tests | {rule: -p_values(degrees, rule) for rule in AGGREGATES}


def area(scores: Floats) -> float:
    return roc_auc_score(np.tile([1, 0], len(scores)), scores.ravel())


def plot_all(cells: Cells, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, lines in _PLOTS.items():
        canvas = FigureCanvasAgg(_grid(cells, lines))
        canvas.draw()
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        small = picture.quantize(128, Image.Quantize.FASTOCTREE)
        small.save(folder / f"{name}.png", optimize=True)


def _grid(cells: Cells, lines: dict[str, tuple[str, str, str]]) -> Figure:
    figure = Figure(figsize=(9, 11), dpi=100, layout="constrained")
    grid = figure.subplots(len(PAPER_SETTINGS), len(DIMENSIONS), sharex=True, sharey=True)
    legend = {}
    for axes, ((setting, dimension), tests) in zip(grid.flat, cells.items(), strict=True):
        axes.plot([0, 1], [0, 1], color="gainsboro", linewidth=0.8)
        for name, (label, colour, line) in lines.items():
            false, true, _ = roc_curve(np.tile([1, 0], len(tests[name])), tests[name].ravel())
            (legend[label],) = axes.plot(false, true, color=colour, linestyle=line, linewidth=1.3)
        axes.set_title(f"{setting}, d = {dimension}", fontsize=10)
        axes.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
    figure.supxlabel("False positive rate")
    figure.supylabel("True positive rate")
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=4, frameon=False)
    return figure
