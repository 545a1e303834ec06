"""What changed in a snapshot since the one before, entity by entity.

When the same entities come every period, a period is no fresh sample: its totals and ids leave
their past by nature. So its columns are judged by their steps, and not by their values.
Shapes: N periods, C columns, and m entities that two periods share.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rks_monitor.faults import Topic
from rks_monitor.profiles.entities import Entities
from rks_monitor.profiles.history import History
from rks_monitor.profiles.layout import Layout
from rks_monitor.profiles.period import Period
from rks_monitor.stats import Floats, Mask, median, quantile

SHARED = 0.5  # of a period's entities, that the one before has too in a snapshot
_LARGE = np.log(1.5)  # a step
_FARTHEST = 10.0  # that one entity's step counts for in a distance
_GROSS = 0.2  # of the entities
_REMEMBERED = 10  # periods to which a return is no news
_LONGEST_GAP = 9  # usual gaps; a longer one excuses no larger steps
_OF_THE_TABLE = ("added", "removed", "unchanged")


class Summary(NamedTuple):
    """Of one period against another: (C,) arrays, or one number for the table.

    A step is about the logarithm of a ratio. Shares leave out one entity, which is no news alone.
    """

    n_shared: Floats
    n_known: Floats  # that have a value on both sides
    added: Floats
    removed: Floats
    unchanged: Floats  # in every column
    changed: Floats
    emptied: Floats
    filled: Floats
    common: Floats  # the step that most entities surely took
    falls: Floats  # the share of large ones
    rises: Floats
    largest_fall: Floats
    largest_rise: Floats
    distance: Floats  # the mean size of a step

    def distance_in(self, topic: Topic) -> Floats:
        return self.emptied + self.filled if topic == "missing" else self.distance

    @property
    def distances(self) -> Floats:
        """Each column's, and then the table's."""
        return np.append(self.distance + self.distance_in("missing"), self.added + self.removed)


def is_snapshot(periods: Sequence[Period]) -> bool:
    recent = [one.entities for one in periods[-_REMEMBERED:] if one.entities]
    joins = [before.join(after) for before, after in pairwise(recent)]
    return len(joins) > 1 and np.median([len(j[0]) / max(j[3], 1) for j in joins]) >= SHARED


class Steps:
    """`summary` has (N, C) arrays, and `weights` (N, 1) is less after a long gap."""

    def __init__(self, history: History, new: Period, layout: Layout) -> None:
        self.layout = layout
        self._periods = periods = [*(one.period for one in history.past), new]
        self.is_number = ~np.isin(np.arange(layout.table), layout.categorical)
        some = np.hstack([one.entities.values for one in periods[:-1] if one.entities][-5:]).T
        self.is_amount = self.is_number & ~(some < 0).any(axis=0)  # a ratio of two means something
        # Steps between values smaller than this count as differences, and not as ratios.
        self._scale = np.nan_to_num(quantile(np.where(some != 0, np.abs(some), np.nan), 0.1), nan=1)

        starts = np.array([period.start for period in periods])
        order = [at for at in np.argsort(starts, kind="stable") if periods[at].entities]
        self._previous = dict(zip(order[1:], order, strict=False))
        self._now = now = len(periods) - 1
        rows = [self._between(self._previous.get(at), at) for at in range(len(periods))]
        self._latest = rows[-1]
        self.summary = Summary(*map(np.array, zip(*rows, strict=True)))
        gaps = [starts[at] - starts[self._previous.get(at, at)] for at in range(len(periods))]
        gaps = np.array(gaps) / max(np.sort(gaps)[len(gaps) // 2], np.timedelta64(1, "us"))
        self.weights = 1 / np.sqrt(gaps.clip(1, _LONGEST_GAP))[:, None]

        self._allow_returns(history, order[: order.index(now)] if now in order else [])

    def _allow_returns(self, history: History, earlier: list[int]) -> None:
        """A repair is a large step too, but it ends near where the table has lately been."""
        sound = history.sound(self.layout, shown_too=True) & (history.eras(self.layout) == 0)
        sound, now = sound[:, :-1], self._now
        last_sound = {max((at for at in earlier if own[at]), default=now) for own in sound.T}
        for base in (last_sound | set(earlier[-_REMEMBERED:-1])) - {now}:
            found = self._between(base, now)
            is_near = sound[base] & (found.distances <= np.fmax(self._latest.distances, _GROSS))
            for name in set(Summary._fields) - {"n_shared", "n_known", "unchanged"}:
                own, other = getattr(self.summary, name), getattr(found, name)
                counts = is_near[-1] if name in _OF_THE_TABLE else is_near[:-1]
                own[-1] = np.where(counts & (np.abs(other) < np.abs(own[-1])), other, own[-1])

    @property
    def is_fresh(self) -> Mask:
        """The numbers of which an entity's last value says little, so that steps hide a fault."""
        return self.is_number & (median(self.summary.distance[:-1]) >= _LARGE)

    def is_gross(self, position: int, topic: Topic) -> bool:
        """Whether the new period's step is one that only a person can call right."""
        found = self.summary
        if topic == "rows":
            return not (found.added + found.removed)[-1, 0] < _GROSS
        distances = found.distance_in(topic)[:, position]
        excess = distances[-1] - 2 * np.nan_to_num(median(distances[:-1, None])[0])
        if topic == "values" and self.is_number[position]:
            return bool(excess >= _LARGE)
        # A label that all entities share, such as the edition's, changes by nature.
        is_label = all(one.whole.ties[position] == 1 for one in self._periods[-2:])
        return bool(excess >= _GROSS and not (is_label and topic == "values"))

    def has_stayed(self, column: int, topic: Topic, first: int) -> bool:
        """Whether a column is still where its fault took it, which began in the period `first`."""
        before = self._previous.get(first)
        found = self._between(before, first), self._between(before, self._now), self._latest
        fault, now, latest = (one.distance_in(topic)[column] for one in found)
        return not (now < fault / 2 or now < latest)

    def _between(self, first: int | None, second: int) -> Summary:
        sides = [self._periods[at] for at in (first, second) if at is not None]
        if len(sides) < 2 or sides[0].entities is None or sides[1].entities is None:
            widths = (1 if name in _OF_THE_TABLE else self.layout.table for name in Summary._fields)
            return Summary(*(np.full(width, np.nan) for width in widths))
        found = self._summarise(sides[0].entities, sides[1].entities)
        absent = np.isnan(sides[0].whole.missing[:, 0] + sides[1].whole.missing[:, 0])
        for field in found[5:]:
            field[absent] = np.nan
        return found

    def _summarise(self, before: Entities, after: Entities) -> Summary:
        own, others, n_before, n_after = before.join(after)
        old, new, scale = before.values[:, own], after.values[:, others], self._scale[:, None]
        steps = np.arcsinh(new / scale) - np.arcsinh(old / scale)  # (C, m)
        steps = np.where(self.is_number[:, None], steps, np.abs(np.sign(new - old)))
        n_shared, n_known = np.full(len(old), float(len(own))), (~np.isnan(steps)).sum(axis=1)
        emptied, filled = np.isnan(new) & ~np.isnan(old), np.isnan(old) & ~np.isnan(new)

        def share(count: Floats | int, out_of: Floats | int) -> Floats:
            return np.atleast_1d(np.maximum(count - 1, 0) / np.where(out_of, out_of, np.nan))

        ordered = np.sort(np.hstack([steps, np.full((len(old), 1), np.nan)]), axis=1)
        rank = np.maximum(n_known / 2 - np.sqrt(n_known) / 2 - 0.5, 0).astype(np.intp)
        ranks = np.column_stack([0 * rank, rank, n_known - 1 - rank, n_known - 1])
        lowest, low, high, highest = np.take_along_axis(ordered, ranks, axis=1).T
        sizes = np.nan_to_num(np.abs(steps)).clip(0, _FARTHEST)
        sizes[(sizes > 2) & (np.sign(old) != np.sign(new))] = _FARTHEST  # a reset, or a code
        return Summary(
            n_shared=n_shared,
            n_known=n_known,
            added=share(n_after - len(own), n_after),
            removed=share(n_before - len(own), n_before),
            unchanged=share(int(((sizes == 0) & ~emptied & ~filled).all(axis=0).sum()), len(own)),
            changed=share((np.abs(steps) > 0).sum(axis=1), n_known),
            emptied=share(emptied.sum(axis=1), n_shared),
            filled=share(filled.sum(axis=1), n_shared),
            common=np.clip(0, low, high),
            falls=share((steps < -_LARGE).sum(axis=1), n_known),
            rises=share((steps > _LARGE).sum(axis=1), n_known),
            largest_fall=np.minimum(lowest, 0),
            largest_rise=np.maximum(highest, 0),
            distance=(sizes.sum(axis=1) - sizes.max(axis=1, initial=0)) / max(len(own), 1),
        )
