"""Slow drift: the latest periods against the stored reference, which a rolling one has forgotten.

A level is a trend when its running median lies well outside the range that it kept within the
reference, and further from there than the usual variation between periods can take it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from rks_monitor.batches.calendar import DAY
from rks_monitor.batches.rows import Rows
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.errors import quoted
from rks_monitor.faults import FaultKey, Subject, Topic
from rks_monitor.formatting import number, percent
from rks_monitor.measures.levels import SHARES, Band, Kind, Level, Scales, Stack
from rks_monitor.measures.snapshots import is_snapshot
from rks_monitor.profiles.history import History, PastPeriod
from rks_monitor.profiles.layout import Layout, category_key
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.profile import profile, tallied_numbers
from rks_monitor.records import Outcome
from rks_monitor.reference.baseline import Baseline, Version
from rks_monitor.render.words import counted
from rks_monitor.stats import Floats, median, share_of

DECAY = 1  # the `step` of a trend that no season or growth explains
LATELY, _LATELY_WITHIN_DAYS, _FEWEST = 7, 24, 4  # periods
_OF_USUAL_VARIATION = 60  # periods
# The least that a level lies outside the reference's range, on its own scale.
_LEAST: dict[Kind, float] = {
    **dict.fromkeys(("missing", "duplicates"), 0.15),
    **dict.fromkeys(("spike", "unseen", "category", "above", "mean"), 0.25),
    "size": np.log(1.15),
    "spread": np.log(1.3),
}
_BEYOND = 0.5  # of the width of that range
_ERRORS = 5.0  # standard errors of the running median
_PLAIN = 2.0  # times the distance at which it begins; a season seldom goes further
_STAYING = 0.5  # of the distance at which it began: a trend must not come and go with the noise
_RARE = 0.05  # in the reference: the share of a value that can become a spike
_SETTLED = 0.01  # the turnover of categories below which new ones are decay
_ROTATING = 0.2  # and that from which they are replaced by nature, as versions are
_PARTS, _FEWEST_ROWS, _MOST_ROWS = 28, 50, 2_000  # of a reference that has no periods
_TOPICS: dict[Kind, Topic] = {"missing": "missing", "duplicates": "rows"}

_scales: WeakKeyDictionary[Version, Scales] = WeakKeyDictionary()


def detect(case: Case, standing: Collection[FaultKey] = ()) -> Iterator[Anomaly]:
    """One for each key, the furthest first. A trend that is `standing` ends only well inside."""
    if not can_judge(case):
        return
    found: dict[FaultKey, Anomaly] = {}
    drifts = case.shared(Drifts).all
    moved = [(one.sizes[at], one, int(at)) for one in drifts for at in np.flatnonzero(one.is_near)]
    for size, drift, at in sorted(moved, key=lambda item: -item[0]):
        key = drift.key(at)
        if key not in found and (size >= 1 or key in standing):
            summary = drift.summary(at)
            subject = "The table" if key.column is None else quoted([key.column])
            sentence = f"{subject} has drifted from the reference: {summary}"
            found[key] = Anomaly(
                **key._asdict(),
                change="trend",
                faint=size < _PLAIN and key.step != DECAY,
                summary=summary,
                sentence=sentence,
            )
    for key, anomaly in found.items():  # a spike moves a column's mean too
        if key.step == DECAY or key in standing or key._replace(step=DECAY) not in found:
            yield anomaly


def can_judge(case: Case) -> bool:
    """A fixed reference needs no help, and stale or unreadable rows show nothing."""
    settings, rows = case.batch.settings, case.batch.rows
    has_rows = case.period is not None if settings.period else len(rows) and rows.table.columns
    return case.past.rolls and bool(has_rows)


class Drifts:
    """Of every level, against the version that is the normal of its column."""

    def __init__(self, case: Case) -> None:
        self.case, baseline = case, case.past.baseline
        self.layout = layout = baseline.layout
        history, new = case.past.history, case.period
        if new is None:
            history, new = _last_batches(case), _as_period(case.batch.rows, case.start, layout)
        is_short = baseline.settings.period and baseline.calendar.seconds < DAY
        self.span = _LATELY_WITHIN_DAYS if is_short else LATELY
        sound = history.sound(layout)
        current = sound & (history.eras(layout) == 0)
        latest = current & (current[::-1].cumsum(axis=0)[::-1] <= self.span)
        kept = latest.any(axis=1) | (np.arange(len(sound)) >= len(sound) - _OF_USUAL_VARIATION)
        periods = [*(one.period for one in history.past), new]
        self.is_of_snapshots = is_snapshot(periods)
        self.stack = Stack([periods[at] for at in np.flatnonzero(kept)], layout)
        self.sound, self.latest = sound[kept], latest[kept]
        lately = Stack(periods[-self.span :], layout)
        self.all: list[_Drift] = []
        for version, subjects in _normals(baseline).items():
            if (scales := _scales_of(version, baseline, self.span)) is not None:
                pairs = scales.levels(self.stack, lately)
                self.all += [_Drift(self, scales, subjects, *pair) for pair in pairs]

    def distances(self) -> dict[str, float]:
        """Each column's largest change in a share of its rows, as Cohen's h; the furthest first."""
        furthest = np.full(self.layout.n_subjects, np.nan)
        for drift in (one for one in self.all if one.level.kind in SHARES):
            np.fmax.at(furthest, drift.level.subjects, np.abs(drift.now - drift.then))
        pairs = zip(self.layout.names, furthest.round(3).tolist(), strict=False)
        return dict(sorted((p for p in pairs if not np.isnan(p[1])), key=lambda pair: -pair[1]))


class _Drift:
    """Of the levels of one kind. `sizes` are 1 where a trend begins."""

    def __init__(
        self, drifts: Drifts, scales: Scales, subjects: list[int], level: Level, band: Band
    ) -> None:
        self._drifts, self._scales, self.level = drifts, scales, level
        owners = level.subjects
        latest = drifts.latest[:, owners] & ~np.isnan(level.values)
        self._counts = latest.sum(axis=0)
        is_known = (self._counts >= _FEWEST) & np.isin(owners, subjects)
        self.now = np.where(is_known, median(level.values, latest), np.nan)
        self.then, low, high, n_known = band
        edge = np.abs(np.where(self.now > self.then, high, low) - self.then)
        least = edge + np.maximum(_LEAST[level.kind], _BEYOND * (high - low))
        # A median's standard error is about 1.25 times a mean's.
        error = 1.25 * self._noise() * np.sqrt(1 / self._counts.clip(1) + 1 / n_known.clip(1))
        if drifts.is_of_snapshots:  # more periods of the same entities are no more evidence
            error = np.fmax(error, np.sqrt(2) * self._sampling())
        self.sizes = np.abs(self.now - self.then) / np.maximum(least, _ERRORS * error)
        if level.kind == "spike":  # a value that was common, or is now rare, is a mere shift
            self.sizes[(self.now < self.then) | (share_of(self.then) > _RARE)] = 0
        if level.kind in ("category", "unseen"):
            self.sizes[scales.turnover[owners] >= _ROTATING] = 0
        self.is_near = self.sizes >= _STAYING

    def key(self, at: int) -> FaultKey:
        kind, subject, layout = self.level.kind, self.level.subjects[at], self._drifts.layout
        is_decay = kind in ("missing", "spike", "duplicates") and self.now[at] > self.then[at]
        is_decay |= kind == "unseen" and self._scales.turnover[subject] < _SETTLED
        column = None if subject == layout.table else layout.names[subject]
        return FaultKey(column, _TOPICS.get(kind, "values"), DECAY if is_decay else 0)

    def summary(self, at: int) -> str:
        kind, then, now = self.level.kind, float(self.then[at]), float(self.now[at])
        if kind in SHARES:
            before, after = (percent(round(float(share_of(one)), 4)) for one in (then, now))
        else:
            unit = self._scales.units[self.level.details[at]]
            before, after = (number(x * unit if kind == "mean" else np.exp(x)) for x in (then, now))
        is_by_periods = self._drifts.case.period is not None
        span = counted(self._counts[at], *(["period"] if is_by_periods else ["batch", "batches"]))
        course = "rose" if now > then else "fell"
        return f"{self._name(at)} {course} from {before} to {after}, over the last {span}"

    def _noise(self) -> Floats:
        """Of one period's level, from the steps between neighbours, which a slow change spares."""
        drifts, level = self._drifts, self.level
        sound = np.where(drifts.sound[:, level.subjects], level.values, np.nan)
        steps = np.abs(np.diff(sound, axis=0, prepend=np.nan))
        return np.fmax(1.05 * median(steps), self._sampling())

    def _sampling(self) -> float:
        return (self.level.kind != "size") / np.sqrt(np.median(self._drifts.stack.profiles.rows))

    def _name(self, at: int) -> str:
        kind, detail, subject = self.level.kind, self.level.details[at], self.level.subjects[at]
        if kind == "duplicates":
            return "the share of duplicate rows"
        spec = self._drifts.layout.specs[subject]
        of = {"text": " of the length", "vector": " along one direction"}.get(spec.kind, "")
        if kind == "spike":
            return f"the share of rows at {number(tallied_numbers(np.array([detail]))[0])}"
        if kind == "category":
            category = None if spec.secret else self._categories.get(int(detail) % 2**32)
            return f"the share of {'one category' if category is None else quoted([category])}"
        return {
            "missing": "the share of missing values",
            "unseen": "the share of categories that the reference lacks",
            "above": f"the share of high values{of}",
            "mean": f"the mean{of}",
            "size": f"the mean{of or ' of the nonzero values'}",
            "spread": f"the standard deviation{of}",
        }[kind]

    @cached_property
    def _categories(self) -> dict[int, str]:
        case = self._drifts.case
        tables = case.batch.rows.table, case.past.baseline.oldest.rows.table
        names = (
            name for table in tables for one in table.columns.values() for name in one.categories
        )
        return {category_key(name): name for name in names}


def _normals(baseline: Baseline) -> dict[Version, list[int]]:
    """Each version, and the subjects whose normal it is: all, but for those accepted since."""
    layout = baseline.layout
    normals = dict.fromkeys(range(layout.table + 1), baseline.oldest)
    for version in (one for one in reversed(baseline.in_use) if one.accepted is not None):
        assert version.accepted is not None
        is_whole = not version.accepted.partial and baseline.settings.period is None
        for subject in map(Subject, layout.names) if is_whole else version.accepted.subjects:
            if (position := layout.position(subject)) is not None:
                normals[position] = version
    return {
        version: [at for at in normals if normals[at] is version] for version in {*normals.values()}
    }


def _scales_of(version: Version, baseline: Baseline, span: int) -> Scales | None:
    if version not in _scales:
        if baseline.settings.period is not None:
            periods = [one for one in version.periods if one.start not in version.set_aside]
        else:
            rows = version.rows
            n_parts = int(np.clip(len(rows) // _FEWEST_ROWS, 1, _PARTS))
            parts = np.array_split(np.argsort(rows.times, kind="stable"), n_parts)
            periods = [_as_period(rows.take(one), version.start, baseline.layout) for one in parts]
        if not periods:
            return None
        _scales[version] = Scales(Stack(periods, baseline.layout), span)
    return _scales[version]


def _last_batches(case: Case) -> History:
    """Without `period` no profile is stored, so they are made from the stored rows."""
    window, layout = case.past.windows[0], case.past.baseline.layout
    past = [
        PastPeriod(_as_period(window.archive.rows_of(one.origin), one.start, layout), one.faults)
        for one in reversed(window.pieces[: LATELY - 1])
        if isinstance(one.origin, Outcome)
    ]
    return History(past, LATELY, case.past.history.renewals if past else {})


def _as_period(rows: Rows, start: np.datetime64, layout: Layout) -> Period:
    some = rows.thinned(_MOST_ROWS, 0)
    whole = profile(some.table, np.zeros(len(some)), layout)
    return Period(start=start, n_rows=len(rows), unique=np.nan, whole=whole)
