"""What the counts found in a column, in words and in the column's own units."""

from __future__ import annotations

import math

import numpy as np

from rks_monitor.counts import tails
from rks_monitor.counts.binning import Binning, Numbers
from rks_monitor.counts.counting import Counts
from rks_monitor.counts.regions import BODY, CATEGORY, MISSING
from rks_monitor.counts.significance import RegionTests
from rks_monitor.errors import quoted
from rks_monitor.explain import Description, relation
from rks_monitor.explain.descriptions import exact_shares

_MOSTLY = 0.7  # of a region's change, for infinities to be named as all of it


def describe_region(
    binning: Binning, evidence: RegionTests, region: int, kind: str, sides: tuple[Counts, Counts]
) -> Description:
    """A region of a column's own bins, and each side's share in it."""
    regions = evidence.regions
    start, stop = int(regions.start[region]), int(regions.stop[region])
    before, after = evidence.shares[:, region]
    if regions.shape[region] == MISSING:
        change, what = "gaps", "missing"
    elif regions.shape[region] == CATEGORY:
        change = "new_level" if before == 0 else "lost_level" if after == 0 else "levels"
        what = _category(binning, start, sides[int(after > before)])
    elif (infinite := _infinite_shares(binning, start, sides)) and abs(
        infinite[1] - infinite[0]
    ) > (_MOSTLY * abs(after - before)):
        change, what, (before, after) = "pile", "infinite", infinite
    else:
        change, what = _interval(binning, start, stop, kind)
        change = "moved" if regions.shape[region] == BODY else change
    return Description(change, f"{what}: {exact_shares(before, after)}")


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
    return Description(change, f"{rows}: {exact_shares(before, after)}")


def describe_relation(binning: Binning, evidence: RegionTests, region: int) -> Description:
    """For a region of a residual, naming the columns that weigh most in it."""
    coordinate = evidence.regions.start[region] // (binning.edges.shape[1] + 2)
    weights = binning.linear[coordinate - sum(len(numbers.center) for numbers in binning.numbers)]
    reliance = np.bincount(binning.encoder.owners, np.square(weights))
    reliance[evidence.regions.owner[region]] = -1.0
    top = np.argsort(-reliance)[:3]
    return relation(
        [binning.names[other] for other in top if reliance[other] >= reliance.max() / 4]
    )


def _category(binning: Binning, one_bin: int, counts: Counts) -> str:
    one_bin -= len(binning.edges) * (binning.edges.shape[1] + 2)
    for name, categories in binning.categories.items():
        if one_bin < len(categories):
            return quoted([categories[one_bin]])
        if one_bin == len(categories):
            return (
                f"other categories, most often {quoted([counts.unseen[name].most_common()[0][0]])}"
            )
        one_bin -= len(categories) + 2
    raise AssertionError("The bin belongs to no column.")


def _infinite_shares(binning: Binning, one_bin: int, sides: tuple[Counts, Counts]) -> list[float]:
    """Each side's share of infinities, of either sign, along the coordinate that has a bin."""
    size = binning.edges.shape[1] + 2
    first = one_bin // size * size
    last = first + int(np.isfinite(binning.edges[one_bin // size]).sum())
    return [float(side.bins[:, [first, last]].sum() / side.rows.sum()) for side in sides]


def _interval(binning: Binning, start: int, stop: int, kind: str) -> tuple[str, str]:
    coordinate, first = divmod(start, binning.edges.shape[1] + 2)
    numbers, element = [(n, i) for n in binning.numbers for i in range(len(n.center))][coordinate]
    bounds = np.concatenate([[-np.inf], binning.edges[coordinate], [np.inf]])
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
