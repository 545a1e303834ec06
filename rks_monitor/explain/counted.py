"""What the counts found in a column, in words and in the column's own units."""

from __future__ import annotations

import math

import numpy as np

from rks_monitor.counts import tails
from rks_monitor.counts.counting import Counts
from rks_monitor.counts.cuts import Cuts, Numbers
from rks_monitor.counts.regions import BODY, GAP, LEVEL
from rks_monitor.counts.significance import Evidence
from rks_monitor.errors import quoted
from rks_monitor.explain import Description, relation

_MOSTLY = 0.7  # of a region's change, for infinities to be named as all of it


def describe_region(
    cuts: Cuts, evidence: Evidence, region: int, kind: str, sides: tuple[Counts, Counts]
) -> Description:
    """A region of a column's own cells, and each side's share in it."""
    regions = evidence.regions
    start, stop = int(regions.start[region]), int(regions.stop[region])
    before, after = evidence.shares[:, region]
    if regions.shape[region] == GAP:
        change, what = "gaps", "missing"
    elif regions.shape[region] == LEVEL:
        change = "new_level" if before == 0 else "lost_level" if after == 0 else "levels"
        what = _level(cuts, start, sides[int(after > before)])
    elif (infinite := _infinite_shares(cuts, start, sides)) and abs(infinite[1] - infinite[0]) > (
        _MOSTLY * abs(after - before)
    ):
        change, what, (before, after) = "pile", "infinite", infinite
    else:
        change, what = _interval(cuts, start, stop, kind)
        change = "moved" if regions.shape[region] == BODY else change
    return Description(change, f"{what}: {shares_text(before, after)}")


def shares_text(before: float, after: float) -> str:
    return f"{_percent(after, before)} of the batch, {_percent(before, after)} of the reference"


def probe_label(probe: tails.Probe) -> Description:
    """The change that a probe stands for, and the rows that it counts."""
    if probe.is_residual:
        return Description("relation", f"rows far from its line with {quoted([probe.partner])}")
    if probe.what in ("above", "below"):
        return Description("shape", f"{probe.what} {probe.parameters:.6g}")
    return {
        tails.MISSING: Description("gaps", "missing"),
        tails.ZERO: Description("pile", "exactly 0"),
        tails.NEW_CATEGORIES: Description("new_level", "new categories"),
    }[probe.what]


def describe_probe(probe: tails.Probe, before: float, after: float) -> Description:
    change, rows = probe_label(probe)
    return Description(change, f"{rows}: {shares_text(before, after)}")


def describe_relation(cuts: Cuts, evidence: Evidence, region: int) -> Description:
    """For a region of a residual, naming the columns that weigh most in it."""
    coordinate = evidence.regions.start[region] // (cuts.edges.shape[1] + 2)
    weights = cuts.linear[coordinate - sum(len(numbers.center) for numbers in cuts.numbers)]
    reliance = np.bincount(cuts.encoder.owners, np.square(weights))
    reliance[evidence.regions.owner[region]] = -1.0
    top = np.argsort(-reliance)[:3]
    return relation([cuts.names[other] for other in top if reliance[other] >= reliance.max() / 4])


def _level(cuts: Cuts, cell: int, counts: Counts) -> str:
    cell -= len(cuts.edges) * (cuts.edges.shape[1] + 2)
    for name, levels in cuts.levels.items():
        if cell < len(levels):
            return quoted([levels[cell]])
        if cell == len(levels):
            return (
                f"other categories, most often {quoted([counts.unseen[name].most_common()[0][0]])}"
            )
        cell -= len(levels) + 2
    raise AssertionError("The cell belongs to no column.")


def _infinite_shares(cuts: Cuts, cell: int, sides: tuple[Counts, Counts]) -> list[float]:
    """Each side's share of infinities, of either sign, along the coordinate that has a cell."""
    size = cuts.edges.shape[1] + 2
    first = cell // size * size
    last = first + int(np.isfinite(cuts.edges[cell // size]).sum())
    return [float(side.cells[:, [first, last]].sum() / side.rows.sum()) for side in sides]


def _interval(cuts: Cuts, start: int, stop: int, kind: str) -> tuple[str, str]:
    coordinate, first = divmod(start, cuts.edges.shape[1] + 2)
    numbers, element = [(n, i) for n in cuts.numbers for i in range(len(n.center))][coordinate]
    bounds = np.concatenate([[-np.inf], cuts.edges[coordinate], [np.inf]])
    (low, low_inside), (high, high_outside) = (
        _in_units(edge, numbers, element) for edge in bounds[[first, first + stop - start]]
    )
    subject = {"text": "length ", "vector": f"element {element} "}.get(kind, "")
    if low == high:
        return "pile", f"{subject}exactly {low:.12g}"
    if low == -math.inf:
        return "shape", subject + (f"below {high:.12g}" if high_outside else f"up to {high:.12g}")
    if high == math.inf:
        return "shape", subject + (f"{low:.12g} or more" if low_inside else f"above {low:.12g}")
    return "pile", f"{subject}between {low:.12g} and {high:.12g}"


def _in_units(edge: float, numbers: Numbers, element: int) -> tuple[float, bool]:
    """An edge as a short number, and whether that number lies above the edge itself."""
    if abs(edge) >= np.finfo(np.float32).max:
        return math.copysign(math.inf, edge), False
    scale = float(numbers.scale[element])
    exact = float(numbers.center[element]) + float(edge) * scale
    short = round(exact, 2 - math.floor(math.log10(scale * (1 + abs(edge))))) + 0.0
    return short, short > exact


def _percent(share: float, other: float) -> str:
    """With enough digits to tell it from the other share."""
    if share == 0:
        return "none"
    smallest = min(share, abs(share - other) or share)
    return f"{share:.{min(max(-1 - math.floor(math.log10(smallest)), 1), 7)}%}"
