"""How unusual a period is among past periods, and which columns and segments make it so."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from rks_monitor.explain import Description
from rks_monitor.periods.calendar import Period, seasons
from rks_monitor.periods.measures import Mask
from rks_monitor.periods.profile import Floats, Layout
from rks_monitor.periods.rows import Segment
from rks_monitor.periods.scores import Roles, Scores, score
from rks_monitor.periods.tails import describe_tails, tail_measures

FEWEST_PERIODS = 2
# No past period counts for more than this many times one of the highest quiet ones.
_CAP = 1.5
_PARTNERS = 3


@dataclass(frozen=True)
class Blame:
    """A column's largest score alone, and in its relations to `partners`."""

    name: str
    alone: float
    kind: str
    related: float
    partners: tuple[str, ...]

    @property
    def score(self) -> float:
        return max(self.alone, self.related)


@dataclass(frozen=True)
class Finding:
    """The new period's scores, on all rows or in one segment.

    `placeholder` says that the highest is of a column that used to hold a single value.
    """

    columns: list[Blame]  # most to blame first
    row_count: float
    placeholder: bool

    @property
    def score(self) -> float:
        return max([self.row_count, *(column.score for column in self.columns)])


@dataclass(frozen=True)
class Calibration:
    """`past` has each past period's highest score over all measures and segments, capped."""

    past: Floats
    cap: float
    whole: Finding
    segments: dict[Segment, Finding]
    rare: dict[str, Description]  # by column, what the counts of every row found

    @property
    def score(self) -> float:
        return max(finding.score for finding in (self.whole, *self.segments.values()))

    def p_value(self, score: float) -> float:
        # With no drift the new period is one more draw, so it counts too.
        return float(1 + (self.past >= score * (1 - 1e-9)).sum()) / (1 + len(self.past))


def calibrate(
    past: Sequence[Period],
    new: Period,
    layout: Layout,
    *,
    season: str | None = None,
    mute: Collection[str] = (),
    accepted: Collection[str | None] = (),
) -> Calibration:
    """Rank `new` among at least `FEWEST_PERIODS` quiet periods, and any alarmed ones.

    `accepted` names the columns whose change was taken as the new normal; None is the row count.
    """
    periods = [*past, new]
    roles = _roles(periods, season)
    renewed = np.array([name in accepted for name in (*layout.names, None)])
    muted = np.array([name in mute for name in (*layout.names, None)])
    counts = np.array([period.n_rows for period in periods], dtype=float)
    counted = tail_measures(periods, layout.names)
    scores = score([period.whole for period in periods], counts, layout, roles, renewed, counted)
    highest = _audible(scores, muted).max(axis=1)
    whole = _finding(scores, layout, muted)

    segments = {}
    for segment in _regular_segments(periods):
        inside = np.flatnonzero([segment in period.segments for period in periods])
        profiles = [periods[index].segments[segment] for index in inside]
        scores = score(profiles, counts[inside] * np.nan, layout, roles.take(inside), renewed)
        highest[inside] = np.maximum(highest[inside], _audible(scores, muted).max(axis=1))
        if segment in new.segments:
            segments[segment] = _finding(scores, layout, muted)

    cap = _cap(highest[:-1][roles.quiet[:-1]])
    return Calibration(np.minimum(highest[:-1], cap), cap, whole, segments, describe_tails(periods))


def _roles(periods: Sequence[Period], season: str | None) -> Roles:
    quiet = np.array([not period.alarmed for period in periods])
    labels = seasons(np.array([period.start for period in periods]), season)
    if (labels[quiet] == labels[-1]).sum() <= FEWEST_PERIODS:
        labels = np.zeros_like(labels)
    return Roles(quiet, labels, np.array([period.era for period in periods]))


def _regular_segments(periods: Sequence[Period]) -> list[Segment]:
    """Those in most quiet periods, whether or not the new one is among them."""
    quiet = [period for period in periods if not period.alarmed]
    seen = Counter(segment for period in quiet for segment in period.segments)
    return [segment for segment, n in seen.items() if n > max(len(quiet) / 2, FEWEST_PERIODS)]


def _cap(quiet: Floats) -> float:
    """Without it, one storm or one past fault would set the bar for every column."""
    n_storms = 2 if len(quiet) >= 50 else 1 if len(quiet) >= 8 else 0
    return _CAP * float(np.sort(quiet)[-1 - n_storms])


def _audible(scores: Scores, muted: Mask) -> Floats:
    silenced = muted[scores.owners].any(axis=0)
    # Whether a gap is alone in its row depends on the muted columns' gaps too.
    silenced |= (scores.kinds == "lone gaps") & (scores.gappy & muted[:-1]).any()
    return np.where(silenced, 0, scores.z)


def _finding(scores: Scores, layout: Layout, muted: Mask) -> Finding:
    z = _audible(scores, muted)[-1]  # (K,)
    first, second = scores.owners
    size = len(muted)
    strongest = np.zeros(size, dtype=np.intp)
    own = np.flatnonzero(first == second)
    own = own[np.argsort(z[own], kind="stable")]
    strongest[first[own]] = own  # the last write wins
    alone = z[strongest]

    pair = first != second
    involved, (left, right) = _renumbered(scores.owners[:, pair])
    relations = np.zeros((len(involved), len(involved)))
    np.maximum.at(relations, (left, right), z[pair])
    relations = np.maximum(relations, relations.T)
    partners = np.argsort(-relations, axis=1)[:, :_PARTNERS]
    related = np.zeros((size, partners.shape[1]))
    related[involved] = np.take_along_axis(relations, partners, axis=1)
    largest = related.max(axis=1, initial=0)
    names = {
        column: tuple(
            layout.names[involved[partner]]
            for partner, value in zip(row, related[column], strict=True)
            if value > largest[column] / 2
        )
        for column, row in zip(involved, partners, strict=True)
    }

    # A broken relation implicates two columns. The culprit also changed alone, or broke others.
    order = np.argsort(-(alone**2 + (related**2).sum(axis=1))[:-1], kind="stable")
    kinds = scores.kinds[strongest]
    columns = [
        Blame(layout.names[i], float(alone[i]), str(kinds[i]), float(largest[i]), names.get(i, ()))
        for i in order
        if not muted[i]
    ]
    placeholder = bool(scores.flat[order[0]]) and not kinds[order[0]].endswith("gaps")
    return Finding(columns, float(alone[-1]), placeholder)


def _renumbered(owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, positions = np.unique(owners, return_inverse=True)
    return distinct, positions.reshape(owners.shape)
