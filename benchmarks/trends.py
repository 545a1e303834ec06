"""Slow drift in real series: what becomes a trend, and how often an untouched year notifies.

    python -m benchmarks.trends DATA [year] [creep] [doubling] [--only SERIES ...] [--seed 0]

The reference is a series' first 60 days, and `rolling` is 120. A model predicts one column from
the other numbers. In `doubling`, several columns grow in one run, and the model uses only some.
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks import real_series
from benchmarks.common import Cache, hardware
from rks_monitor import Monitor, Report
from rks_monitor.drill.faults import times

SETTINGS = {"time_column": "when", "period": "1D", "rolling": 120, "notify_on": "incident"}
QUICK = {"n_permutations": 19, "degrees": 1, "max_rows": 1_000}
N_REFERENCE, YEAR, CREEP, DOUBLING = 60, 365, 30, 90
TARGETS = {
    "flights": "arr_delay",
    "bikes": "cnt",
    "hotels": "adr",
    "traffic": "traffic_volume",
    "retail": "Quantity",
    "electricity": "nswprice",
    "seoul": "Rented.Bike.Count",
    "beijing": "PM2.5",
    "air quality": "C6H6(GT)",
}
Days = list[pd.DataFrame]


def all_days(name: str, data: Path) -> Days:
    frame = real_series.load(name, data)
    return [day.reset_index(drop=True) for _, day in frame.groupby(frame["when"].dt.floor("D"))]


def started(days: Days) -> Monitor:
    monitor = Monitor("trends", **SETTINGS, **QUICK)
    monitor.set_reference(pd.concat(days[:N_REFERENCE]))
    return monitor


def trends(report: Report) -> set[str | None]:
    return {i.column for i in report.incidents if i.change == "trend" and i.status != "resolved"}


def tells_of(report: Report, column: str = "") -> bool:
    return report.notify and f"{column and repr(column)} has drifted from the" in report.reason


def trees(reference: pd.DataFrame, target: str) -> Callable[[pd.DataFrame], Any]:
    known = reference.dropna(subset=target).select_dtypes("number")
    inputs = [name for name in known if name != target and known[name].nunique() > 1]
    model = HistGradientBoostingRegressor(max_iter=20).fit(known[inputs], known[target])
    return lambda rows: model.predict(rows[inputs])


def year(days: Days, name: str, seed: int) -> dict[str, Any]:
    """Decay notifies with or without a model, so one run gives both counts."""
    monitor, model = started(days), trees(pd.concat(days[:N_REFERENCE]), TARGETS[name])
    reports = [monitor.check(day, model=model) for day in days[N_REFERENCE:][:YEAR]]
    told = [one.reason[one.reason.find(". ") + 2 :] for one in reports if tells_of(one)]
    n_decays = sum(one.count("has drifted") > one.count("which changes") for one in told)
    return {"days": len(reports), "without a model": n_decays, "with": len(told), "told": told}


def creep(days: Days, name: str, seed: int) -> dict[str, Any]:
    """Missing values rise from 3% to 24% of a column that had none."""
    rng = np.random.default_rng(seed)
    days = days[rng.integers(len(days) - N_REFERENCE - CREEP) :][: N_REFERENCE + CREEP]
    shares = [0.03] * N_REFERENCE + [*np.linspace(0.03, 0.24, CREEP)]
    past = pd.concat(days).drop(columns="when")
    column = str(rng.choice([name for name in past if past[name].isna().mean() < 0.01] or [*past]))
    days = [
        day.assign(**{column: day[column].mask(rng.random(len(day)) < share)})
        for day, share in zip(days, shares, strict=True)
    ]
    monitor, told = started(days), []
    for day, share in list(zip(days, shares, strict=True))[N_REFERENCE:]:
        report = monitor.check(day)
        new = [i for i in report.incidents if i.status == "new" and i.change != "trend"]
        if tells_of(report, column) or (report.notify and column in [i.column for i in new]):
            told.append(round(float(share), 3))
    return {"column": column, "rows": len(days[-1]), "told at": told}


def doubling(days: Days, name: str, seed: int) -> dict[str, Any]:
    """Up to three columns double. The model is the sum of the first two."""
    rng = np.random.default_rng(seed)
    days = days[rng.integers(len(days) - N_REFERENCE - DOUBLING) :][: N_REFERENCE + DOUBLING]
    past = pd.concat(days[:N_REFERENCE]).select_dtypes("number")
    columns = rng.permutation([name for name in past if past[name].nunique() > 30])[:3].tolist()
    used = past[columns[:2]]

    def model(rows: pd.DataFrame) -> pd.Series:
        return ((rows[used.columns] - used.mean()) / used.std()).sum(axis=1)

    monitor, reports = started(days), []
    for number, day in enumerate(days[N_REFERENCE:], 1):
        for column in columns:
            day = times(2 ** (number / DOUBLING))(day, rng, column)
        reports.append(monitor.check(day, model=model))
    held = monitor.incidents().query("change != 'trend' and n_batches >= 14")
    return {
        column: {
            "trend": any(column in trends(one) for one in reports),
            "lasting alarm": column in set(held["column"]),
            "used": column in used,
            "notices": sum(tells_of(one, column) for one in reports),
        }
        for column in columns
    }


def main() -> None:
    studies = {study.__name__: study for study in (year, creep, doubling)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the real tables")
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--only", nargs="+", default=list(TARGETS), metavar="SERIES")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.getLogger("rks_monitor").setLevel(logging.ERROR)
    print(hardware())
    cache = Cache("trends")
    for study in options.studies:
        for name in options.only:
            run = partial(studies[study], all_days(name, options.data), name, options.seed)
            print(study, name, cache.get(f"{study} {name} {options.seed}", run), flush=True)


if __name__ == "__main__":
    main()
