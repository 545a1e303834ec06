"""False alarms and detection on simulated series.

    python -m benchmarks.calibration [NAME ...] [--scale 1.0] [--seed 0]

A series has a random effect per period on each column's mean and spread, and no drift. `level`,
`parts`, `rolling` and `lasting` judge periods without the permutation test.
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from benchmarks.common import hardware
from benchmarks.series import Series
from rks_monitor import Monitor

DAILY = {"time_column": "when", "period": "1D"}
Rng = np.random.Generator


def days(
    rng: Rng,
    n_days: int,
    *,
    first: int = 0,
    rows: int = 200,
    swing: float = 0.3,
    tails: float | None = None,
    segments: int = 0,
    cluster: int = 0,
) -> pd.DataFrame:
    """Three related numbers, a skewed one and a category; day effects are t with `tails`."""

    def effects(*shape: int) -> np.ndarray:
        return swing * (rng.standard_t(tails, shape) if tails else rng.normal(size=shape))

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


def level(rng: Rng, scale: float) -> Iterator[str]:
    cases = {"Gaussian days": (150, {}, {}), "heavy-tailed days (t, 3)": (100, {"tails": 3}, {})}
    return fresh_references(rng, scale, cases)


def parts(rng: Rng, scale: float) -> Iterator[str]:
    cases = {
        "groups of 10": (40, {"cluster": 10}, {"groups": "user"}),
        "20 segments": (15, {"segments": 20, "rows": 800}, {"segments": "region"}),
    }
    return fresh_references(rng, scale, cases)


def fresh_references(rng: Rng, scale: float, cases: dict[str, tuple]) -> Iterator[str]:
    """Each trial is a fresh reference of 120 days, and its share of alarms on 20 more."""
    for name, (n_trials, shape, settings) in cases.items():
        shares = []
        for _ in range(max(round(n_trials * scale), 2)):
            series = Series(days(rng, 120, **shape), **DAILY, **settings)
            later = each_day(days(rng, 20, first=120, **shape))
            shares.append(np.mean([series.judge(day).alarm for day in later]))
        yield f"{name}: {rate(shares)}"


def rolling(rng: Rng, scale: float) -> Iterator[str]:
    for name, shape in {"Gaussian days": {}, "heavy-tailed days": {"tails": 3}}.items():
        shares = []
        for _ in range(max(round(scale), 1)):
            series = Series(days(rng, 120, **shape), **DAILY, rolling=120)
            later = each_day(days(rng, 2_000, first=120, **shape))
            shares.append(np.mean([series.keep(series.judge(day)).alarm for day in later]))
        yield f"{name}, runs of 2,000: {', '.join(f'{share:.2%}' for share in shares)}"


def lasting(rng: Rng, scale: float) -> Iterator[str]:
    faults: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
        "3 standard deviations up": lambda day: day["c"] + 3,
        "30% zeros": lambda day: day["c"].where(rng.random(len(day)) > 0.3, 0),
    }
    for name, fault in faults.items():
        runs = []
        for _ in range(max(round(10 * scale), 2)):
            series = Series(days(rng, 120), **DAILY, rolling=120)
            later = each_day(days(rng, 30, first=120))
            runs.append([series.keep(series.judge(d.assign(c=fault(d)))).alarm for d in later])
        shares = np.mean(runs, axis=0)
        found = ", ".join(f"day {day}: {shares[day - 1]:.0%}" for day in (1, 10, 30))
        yield f"{name}: {found} ({len(runs)} runs)"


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
            monitor.set_reference(days(rng, 1, swing=0, **shape))
            alarms.append(monitor.check(days(rng, 1, swing=0, **shape)).alarm)
        yield f"{name}: {rate(alarms)}"


def segment(rng: Rng, scale: float) -> Iterator[str]:
    """A shift in one of 20 equal segments, among the trials where the plain monitor misses it."""
    cases = {
        "no period, 0.7 standard deviations": (1, {"swing": 0}, 0.7, {"time_column": "when"}),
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
                if not plain.check(day).alarm:
                    report = split.check(day)
                    named.append(report.alarm and f"region = '{region}'" in report.reason)
        yield f"{name}: missed {len(named)} of {10 * n_trials}; segments name {sum(named)} of those"


def effect(rng: Rng, scale: float) -> Iterator[str]:
    """`min_effect` on a million rows, and on 512."""
    monitor = Monitor("large")
    monitor.set_reference(rng.normal(size=(1_000_000, 8)))
    for name in ("0.02 standard deviations", "1% far out", "1% zeros", "1% gaps"):
        reports = []
        for _ in range(max(round(2 * scale), 1)):
            batch = rng.normal(size=(1_000_000, 8))
            if name.startswith("0.02"):
                batch[:, 3] += 0.02
            else:
                value = {"1% far out": 8.0, "1% zeros": 0.0, "1% gaps": np.nan}[name]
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


PARTS = {part.__name__: part for part in (level, parts, rolling, lasting, exact, segment, effect)}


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
