"""False alarms and detection on simulated series.

    python -m benchmarks.calibration [NAME ...] [--scale 1.0] [--seed 0]

A series has a random effect per period on each column's mean and spread, and no drift. Every
verdict is that of `Monitor.check`.
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import hardware
from rks_monitor import Monitor, Report

# With `period`, the number of permutations has no say in an alarm.
DAILY = {"time_column": "when", "period": "1D", "n_permutations": 19}
LEVELS = (0.01, 0.05)
Rng = np.random.Generator


class JointTrial(NamedTuple):
    false_alarm: bool
    report: Report
    angle: float  # between the witness and the true direction, in degrees
    best_angle: float


def days(
    rng: Rng,
    n_days: int,
    *,
    first: int = 0,
    rows: int = 200,
    variation: float = 0.3,
    tails: float | None = None,
    segments: int = 0,
    cluster: int = 0,
) -> pd.DataFrame:
    """Three related numbers, a skewed one and a category; day effects are t with `tails`."""

    def effects(*shape: int) -> np.ndarray:
        return variation * (rng.standard_t(tails, shape) if tails else rng.normal(size=shape))

    day = np.repeat(np.arange(n_days), rng.poisson(rows, n_days))
    z = rng.normal(size=(len(day), 4))
    extra = {}
    if cluster:
        user = np.arange(len(day)) // cluster
        z = 0.6 * z + 0.8 * rng.normal(size=(user[-1] + 1, 4))[user]
        extra["user"] = user + rng.integers(2**40)
    z[:, 1] = 0.8 * z[:, 0] + 0.6 * z[:, 1]
    z = z * np.exp(effects(n_days, 4) / 3)[day] + effects(n_days, 4)[day]
    if segments:
        region = rng.integers(segments, size=len(day))
        z += effects(n_days, segments, 4)[day, region] / 2
        extra["region"] = np.char.add("r", region.astype(str))
    odds = rng.logistic(size=len(day)) + effects(n_days)[day]
    return pd.DataFrame(
        {
            "when": pd.Timestamp("2024-01-01") + pd.to_timedelta(day + first, "D"),
            **dict(zip("abc", z.T, strict=False)),
            "price": np.exp(z[:, 3]),
            "kind": np.array(["x", "y", "z"])[np.digitize(odds, [0, 2])],
            **extra,
        }
    )


def each_day(frame: pd.DataFrame) -> list[pd.DataFrame]:
    return [day for _, day in frame.groupby("when")]


def rate(hits: list[float]) -> str:
    """A mean of independent trials, with its standard error."""
    error = np.std(hits, ddof=1) / np.sqrt(len(hits))
    return f"{100 * np.mean(hits):.2f}% ± {100 * error:.2f} ({len(hits)} trials)"


def numbers(rng: Rng, n_days: int, rows: int, width: int) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Independent Gaussian columns, in which each day has a shift of its own."""
    day = np.repeat(np.arange(n_days), rows)
    values = rng.normal(size=(len(day), width)) + 0.3 * rng.normal(size=(n_days, width))[day]
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"), values


def columns(rng: Rng, n_days: int, rows: int, width: int) -> pd.DataFrame:
    when, values = numbers(rng, n_days, rows, width)
    return pd.DataFrame(values).add_prefix("x").assign(when=when)


def moving(frame: pd.DataFrame, course: Callable[[pd.Series], pd.Series]) -> pd.DataFrame:
    """With a movement over the days, in standard deviations, in two of the columns."""
    moved = course((frame["when"] - frame["when"].min()).dt.days)
    return frame.assign(c=frame["c"] + moved, price=frame["price"] * np.exp(moved / 4))


def alarm_rates(make: Callable[[], pd.DataFrame], n_runs: int, **settings: Any) -> str:
    """Each run checks the days after its first 120, at one level. Runs are independent."""
    rates = []
    for alpha in LEVELS:
        alarms = []
        for _ in range(n_runs):
            each = each_day(make())
            monitor = Monitor("quiet", **DAILY, alpha=alpha, **settings)
            monitor.set_reference(pd.concat(each[:120]))
            alarms += [monitor.check(day).alarm for day in each[120:]]
        rates.append(f"at {alpha:.0%}: {rate(alarms)}")
    return "; ".join(rates)


def level(rng: Rng, scale: float) -> Iterator[str]:
    cases: dict[str, tuple[Callable[[], pd.DataFrame], int, dict[str, Any]]] = {
        "Gaussian days": (lambda: days(rng, 220), 6, {}),
        "heavy-tailed days (t, 3)": (lambda: days(rng, 220, tails=3), 6, {}),
        "20 segments": (lambda: days(rng, 170, segments=20, rows=800), 3, {"segments": "region"}),
        "200 columns": (lambda: columns(rng, 170, 100, 200), 3, {}),
    }
    for name, (make, n_runs, settings) in cases.items():
        yield f"{name}: {alarm_rates(make, max(round(n_runs * scale), 1), rolling=120, **settings)}"


def courses(rng: Rng, scale: float) -> Iterator[str]:
    cases = {
        "a trend of 0.03 a day": lambda: moving(days(rng, 485), lambda day: 0.03 * day),
        "a yearly cycle of 2 either way": lambda: moving(
            days(rng, 485), lambda day: 2 * np.sin(2 * np.pi * day / 365)
        ),
    }
    for name, make in cases.items():
        yield f"{name}: {alarm_rates(make, max(round(scale), 1), rolling=120)}"


def joint_trial(rng: Rng, rows: int, width: int, share: float, n_past: int = 120) -> JointTrial:
    """A day as it is, and with a share of its rows 6 away along a random direction."""
    when, values = numbers(rng, n_past + 1, rows, width)
    direction = rng.normal(size=width)
    direction /= np.linalg.norm(direction)
    moved = values[-rows:].copy()
    moved[: round(share * rows)] += 6 * direction

    def table(times: pd.DatetimeIndex, part: np.ndarray) -> pd.DataFrame:
        frame = pd.DataFrame({"embedding": list(part)}) if width > 16 else pd.DataFrame(part)
        return frame.rename(columns=str).assign(when=times)

    monitor = Monitor("joint", **DAILY)
    monitor.set_reference(table(when[:-rows], values[:-rows]))
    quiet = monitor.check(table(when[-rows:], values[-rows:]), batch_id="day")
    report = monitor.check(table(when[-rows:], moved), batch_id="day")
    found = np.array(list(report.witness.direction.values()))
    cosine = found @ direction / np.linalg.norm(found)
    # The best that any method could do: the mean of the moved rows, given which they are.
    known = moved[: round(share * rows)].mean(axis=0) - moved[round(share * rows) :].mean(axis=0)
    angles = np.degrees(np.arccos([cosine, known @ direction / np.linalg.norm(known)]))
    return JointTrial(quiet.alarm, report, *angles)


def joint(rng: Rng, scale: float) -> Iterator[str]:
    cases = {"16 columns": (500, 16, 0.02), "an embedding of 128": (200, 128, 0.05)}
    for name, shape in cases.items():
        trials = [joint_trial(rng, *shape) for _ in range(max(round(30 * scale), 2))]
        angles, best = np.array([(t.angle, t.best_angle) for t in trials]).T
        yield (
            f"{name}: {sum(t.report.alarm for t in trials)} of {len(trials)} alarm, and "
            f"{sum(t.false_alarm for t in trials)} untouched; the median angle is "
            f"{np.median(angles):.0f} degrees and {(angles <= 25).sum()} are within 25, where "
            f"knowing the moved rows gives {np.median(best):.0f} and {(best <= 25).sum()}"
        )


def exact(rng: Rng, scale: float) -> Iterator[str]:
    """No period: the permutation test decides, on rows with no day effect."""
    cases = {
        "groups of 10, with groups": (200, {"cluster": 10, "rows": 400}, {"groups": "user"}),
        "groups of 10, without": (20, {"cluster": 10, "rows": 400}, {"exclude": "user"}),
        "20 segments": (50, {"segments": 20, "rows": 800}, {"segments": "region"}),
    }
    for name, (n_trials, shape, settings) in cases.items():
        alarms = []
        for _ in range(max(round(n_trials * scale), 2)):
            monitor = Monitor("exact", time_column="when", **settings)
            monitor.set_reference(days(rng, 1, variation=0, **shape))
            alarms.append(monitor.check(days(rng, 1, variation=0, **shape)).alarm)
        yield f"{name}: {rate(alarms)}"


def segment(rng: Rng, scale: float) -> Iterator[str]:
    """A shift in one of 20 equal segments, among the trials where the plain monitor misses it."""
    cases = {
        "no period, 0.7 standard deviations": (1, {"variation": 0}, 0.7, {"time_column": "when"}),
        "with period, 2.5 standard deviations": (120, {}, 2.5, DAILY),
    }
    for name, (n_days, shape, shift, settings) in cases.items():
        named, n_trials = [], max(round(2 * scale), 1)
        for _ in range(n_trials):
            reference = days(rng, n_days, rows=2_000, segments=20, **shape)
            plain, split = Monitor("a", **settings), Monitor("b", segments="region", **settings)
            plain.set_reference(reference)
            split.set_reference(reference)
            for day in each_day(days(rng, 10, first=n_days, rows=2_000, segments=20, **shape)):
                region = f"r{rng.integers(20)}"
                day = day.assign(c=day["c"] + shift * (day["region"] == region))
                # Under one id, so that no trial meets the open incident of the one before it.
                if not plain.check(day, batch_id="trial").alarm:
                    report = split.check(day, batch_id="trial")
                    named.append(report.alarm and f"region = '{region}'" in report.reason)
        yield f"{name}: missed {len(named)} of {10 * n_trials}; segments name {sum(named)} of those"


def effect(rng: Rng, scale: float) -> Iterator[str]:
    """`min_effect` on a million rows, and on 512."""
    monitor = Monitor("large")
    monitor.set_reference(rng.normal(size=(1_000_000, 8)))
    for name in ("0.02 standard deviations", "1% far out", "1% zeros", "1% missing"):
        reports = []
        for _ in range(max(round(2 * scale), 1)):
            batch = rng.normal(size=(1_000_000, 8))
            if name.startswith("0.02"):
                batch[:, 3] += 0.02
            else:
                value = {"1% far out": 8.0, "1% zeros": 0.0, "1% missing": np.nan}[name]
                batch[rng.random(len(batch)) < 0.01, 3] = value
            reports.append(monitor.check(batch))
        drifts, alarms = (sum(getattr(r, key) for r in reports) for key in ("drift", "alarm"))
        effects = f"effect {np.mean([report.effect for report in reports]):.3f}"
        yield f"a million rows, {name}: drift {drifts}, alarm {alarms} of {len(reports)}, {effects}"
    drifts = alarms = 0
    for _ in range(round(134 * scale)):
        reference, batch = rng.normal(size=(2, 512, 8))
        batch[:, 3] += 0.25
        monitor = Monitor("small")
        monitor.set_reference(reference)
        report = monitor.check(batch)
        drifts, alarms = drifts + report.drift, alarms + report.alarm
    yield f"512 rows, 0.25 standard deviations: drift {drifts}, alarm {alarms}"


PARTS = {part.__name__: part for part in (level, courses, joint, exact, segment, effect)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the trials")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.getLogger("rks_monitor").setLevel(logging.ERROR)
    print(hardware())
    for name in options.names or PARTS:
        print(f"\n{name}")
        for line in PARTS[name](np.random.default_rng(options.seed), options.scale):
            print(" ", line, flush=True)


if __name__ == "__main__":
    main()
