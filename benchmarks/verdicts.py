"""Whole reports on real and faulty batches, to show what a change of the code alters.

    python -m benchmarks.verdicts DATA before.jsonl
    python -m benchmarks.verdicts DATA after.jsonl --against before.jsonl

Only the public API is used, so an earlier release can write the first file.
"""

from __future__ import annotations

import argparse
import json
import logging
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import calibration, real_series
from rks_monitor import Monitor

Days = list[pd.DataFrame]
VERDICT = ("alarm", "notify", "top_column", "incidents")
QUICK = {"time_column": "when", "notify_on": "incident", "max_rows": 400}
DAILY = {**QUICK, "period": "1D", "n_permutations": 19}
BATCHES = {**QUICK, "n_permutations": 199, "degrees": 1}
# Each run's series, how many of its days are the reference, and its settings.
RUNS: dict[str, tuple[str, int, dict[str, Any]]] = {
    "bikes": ("bikes", 60, {**DAILY, "rolling": 60}),
    "hotels": ("hotels", 40, {**DAILY, "rolling": 40}),
    "seoul, fixed": ("seoul", 40, {**DAILY, "season": "weekday", "persistence": (2, 3)}),
    "flights, counted": ("flights", 30, {**DAILY, "rolling": 30}),
    "segments": ("varied", 30, {**DAILY, "rolling": 30, "segments": "region", "cooldown": 2}),
    "muted": ("varied", 30, {**DAILY, "rolling": 30, "mute": "a", "min_effect": 0.4}),
    "one period": ("steady", 1, {**DAILY, "rolling": 30, "n_permutations": 199, "degrees": 1}),
    "batches": ("steady", 3, {**BATCHES, "rolling": 5}),
    "batches, counted": ("steady", 3, {**BATCHES, "rolling": 3, "max_rows": 150, "mute": "a"}),
    "fixed": ("steady", 3, {**BATCHES, "notify_on": "alarm", "cooldown": 1}),
    "fixed, segments": ("steady", 2, {**BATCHES, "segments": "kind", "alpha": 0.05}),
    "traffic, no period": ("traffic", 20, {**BATCHES, "persistence": (2, 2)}),
}


@cache
def series(name: str, data: Path) -> Days:
    rng = np.random.default_rng(0)
    if name in ("varied", "steady"):
        shape = {"segments": 4} if name == "varied" else {"variation": 0}
        return calibration.each_day(calibration.days(rng, 60, **shape))
    return real_series.days_of(name, data)


def story(monitor: Monitor, days: Days) -> Iterator[tuple[str, Any]]:
    """What happens to a pipeline in a few weeks. Each step comes with its report."""
    rng = np.random.default_rng(1)

    def check(n: int, batch: pd.DataFrame, **more: Any) -> Any:
        return monitor.check(batch, batch_id=str(n), **more)

    for n, fault in enumerate(real_series.FAULTS):
        if (columns := real_series.choose_columns(days[n], fault, rng)) is not None:
            yield f"{n} {fault}", check(n, real_series.with_fault(days[n], fault, columns, rng))
        yield f"{n} untouched", check(n, days[n])

    numbers = days[11].select_dtypes("number").nunique().sort_values(kind="stable").index
    x, y = numbers[-1], numbers[-2]
    scaled = [day.assign(**{x: day[x] * 100}) for day in days]
    for n in (11, 13, 12, 14):
        yield f"{n} lasting", check(n, scaled[n])
    holed = scaled[15].assign(**{y: scaled[15][y].mask(np.arange(len(days[15])) % 2 == 0)})
    yield "15 second fault", check(15, holed)
    yield "16 column lost", check(16, scaled[16].drop(columns=x))
    yield "17 no rows", check(17, days[17].head(0), at=days[17]["when"].min())
    yield "18 lasting", check(18, scaled[18])
    monitor.accept("18", columns=[x])
    yield "19 accepted", check(19, scaled[19], at=days[19]["when"].min())
    yield "20 stale", check(20, scaled[19], at=days[20]["when"].min())
    yield "21 collapse", check(21, scaled[21].head(3))
    undated = scaled[22]["when"].mask(np.arange(len(days[22])) % 4 == 0)
    yield "22 undated", check(22, scaled[22].assign(when=undated))
    yield "23 old unit", check(23, days[23])
    yield "24 renamed", check(24, scaled[24].rename(columns={y: "renamed"}))
    yield "25 three days", check(25, pd.concat([scaled[25], days[26], scaled[27]]))
    yield "28 after", check(28, scaled[28])


def record(name: str, data: Path) -> Iterator[tuple[str, Any]]:
    source, n_past, settings = RUNS[name]
    days, monitor = series(source, data), Monitor("verdicts", **settings)
    monitor.set_reference(pd.concat(days[:n_past]))
    for step, report in story(monitor, days[n_past : n_past + 29]):
        yield f"{name}: {step}", {**report.to_dict(), "checked_at": None}
    yield f"{name}: incidents", {"incidents": monitor.incidents().to_dict("records")}


def compare(before: dict[str, Any], after: dict[str, Any]) -> int:
    """Print what differs, and return in how many records."""
    changed = [key for key in after if before.get(key) != after[key]]
    for key in changed:
        old, new = before.get(key, {}), after[key]
        fields = [name for name in new if old.get(name) != new[name]]
        print(f"{key}: {', '.join(fields)}")
        for name in (name for name in fields if name in VERDICT):
            print(f"    {name} was {old.get(name)}\n    {name} is  {new[name]}")
    print(f"{len(changed)} of {len(after)} records differ.")
    return len(changed)


def read(path: Path) -> dict[str, Any]:
    return dict(map(json.loads, path.read_text().splitlines()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the real tables")
    parser.add_argument("output", type=Path)
    parser.add_argument("--against", type=Path, help="an earlier output")
    parser.add_argument("--only", nargs="+", default=list(RUNS), choices=list(RUNS), metavar="RUN")
    options = parser.parse_args()
    logging.getLogger("rks_monitor").setLevel(logging.ERROR)
    with options.output.open("w") as file:
        for name in options.only:
            file.writelines(json.dumps(pair) + "\n" for pair in record(name, options.data))
    if options.against and compare(read(options.against), read(options.output)):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
