"""Which rows a batch lacks: those of a stretch of time, or of a few categories."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rks_monitor.batches.calendar import DAY, HOUR
from rks_monitor.slices.predicates import Condition
from rks_monitor.slices.scene import Scene
from rks_monitor.tables.schema import ColumnSpec

_FEWEST_EXPECTED = 7  # rows, for their absence to be no chance
_ALWAYS = 0.9  # of the past's periods have such rows
_MOST_CATEGORIES = 5
_BY_CHANCE = 4  # rows


class Absence(NamedTuple):
    """`share` of the past's rows are such: those that meet `condition`, or lie in `stretch`.

    A stretch's ends are in seconds from the start of the period.
    """

    share: float
    condition: Condition | None = None
    stretch: tuple[float, float] | None = None


def absence(scene: Scene, specs: Sequence[ColumnSpec], *, by_time: bool) -> Absence | None:
    """The largest part that the past always had, and the batch has none of."""
    found = [one for one in (by_time and _of_time(scene), *_of_categories(scene, specs)) if one]
    return max(found, key=lambda one: one.share, default=None)


def _is_lacking(scene: Scene, rows: np.ndarray) -> bool:
    """Whether these rows of the past are too many, and too regular, to be absent by chance."""
    sizes = np.bincount(scene.periods)
    # The past's sample may be too thin for a period to show them.
    telling = sizes * rows.mean() >= _FEWEST_EXPECTED / 2
    seen = np.bincount(scene.periods, rows)[telling] > 0
    is_regular = not len(seen) or seen.mean() >= _ALWAYS
    return bool(rows.mean() * len(scene.new) >= _FEWEST_EXPECTED * (1 - rows.mean()) and is_regular)


def _of_time(scene: Scene) -> Absence | None:
    old, new = np.split(np.rint(scene.phases * scene.seconds), [len(scene.old)])
    ends = np.concatenate([[-1], np.unique(new[~np.isnan(new)]), [scene.seconds]])
    known = np.sort(old[~np.isnan(old)])
    between = known.searchsorted(ends[1:]) - known.searchsorted(ends[:-1], "right")
    start, end = ends[between.argmax()] + 1, ends[between.argmax() + 1]
    rows = (old >= start) & (old < end)
    if len(ends) == 2 or not rows.any() or not _is_lacking(scene, rows):
        return None

    def rounded(time: float, towards: np.ufunc) -> float:
        """As far as hardly a row would have been expected anyway."""
        nearby = (towards(time / unit) * unit for unit in (DAY, HOUR, HOUR / 4, 60, 1))
        most = min(_BY_CHANCE * len(known) / len(new), rows.sum() / 8)
        return next(one for one in nearby if np.ptp(known.searchsorted([one, time])) <= most)

    first, last = rounded(start, np.ceil), rounded(end, np.floor)
    return Absence(float(rows.mean()), stretch=(first, last) if first < last else (start, end))


def _of_categories(scene: Scene, specs: Sequence[ColumnSpec]) -> list[Absence]:
    found = []
    for spec in (spec for spec in specs if spec.kind == "categorical"):
        column = scene.both(spec.name)
        old, new = np.split(column.values, [len(scene.old)])
        gone = np.setdiff1d(old[old >= 0], new)
        commonest = gone[np.argsort(-np.bincount(old + 1)[gone + 1])][: _MOST_CATEGORIES + 1]
        lacking = [code for code in commonest if _is_lacking(scene, old == code)]
        if 0 < len(lacking) <= _MOST_CATEGORIES:
            values = tuple(column.categories[code] for code in sorted(lacking))
            share = float(np.isin(old, lacking).mean())
            found.append(Absence(share, Condition(spec=spec, values=values)))
    return found
