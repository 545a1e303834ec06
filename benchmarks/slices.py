"""Faults in some of a real day's rows: whether the report says which, and by what factor.

    python -m benchmarks.slices DATA [--only SERIES ...] [--days 10] [--seed 0] [--label NAME]

Each kind of fault goes into one category, or into the rows from one hour on, which are 5% to 30% of
the day. It also goes into all rows, and into as many drawn at random, where no slice should be
named. A stopped run resumes. On an earlier release, under another label, it counts the alarms.
"""

from __future__ import annotations

import argparse
import logging
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import real_series
from benchmarks.common import Cache, hardware
from benchmarks.real_series import FIRST_JUDGED, HELD_OUT, TUNED, Rng
from benchmarks.replay import SETTINGS
from rks_monitor import Monitor, Report

FACTORS = {"times 1.609": 1.609, "times 100": 100.0}
VALUES = {"zero": 0.0, "-999": -999.0, "missing": np.nan}
OTHER_FACTORS = (0.001, 1 / 60, 0.3048, 2.5, 7.0, 24.0)  # tried in all rows
_LEAST, _MOST = 0.05, 0.3
_STATED = re.compile(r"about ([\d.,e+-]+) times its usual size")


def days_with_hours(name: str, data: Path) -> list[pd.DataFrame]:
    """Two series keep the hour in a column of its own."""
    days, hour = real_series.days_of(name, data), {"flights": "hour", "bikes": "hr"}.get(name)
    if hour is None:
        return days
    return [day.assign(when=day["when"] + pd.to_timedelta(day.pop(hour), "h")) for day in days]


def placements(day: pd.DataFrame, rng: Rng) -> Iterator[tuple[str, np.ndarray]]:
    texts = day.drop(columns="when").select_dtypes(exclude="number")
    hours = day["when"].dt.floor("h")
    choices = {
        "category": [texts[n] == one for n in texts for one in texts[n].dropna().unique()[:100]],
        "time": [hours >= hour for hour in hours.unique()],
    }
    for kind, masks in choices.items():
        if fitting := [mask for mask in masks if _LEAST <= mask.mean() <= _MOST]:
            yield kind, fitting[rng.integers(len(fitting))].to_numpy(dtype=bool)
    yield "random", rng.permutation(len(day)) < max(rng.uniform(_LEAST, _MOST) * len(day), 1)
    yield "all", np.ones(len(day), dtype=bool)


def with_fault(day: pd.DataFrame, column: str, rows: np.ndarray, fault: Any) -> pd.DataFrame:
    """A product is rounded as the column is, unless that would leave little of it."""
    values = day[column].astype(float)
    if fault in VALUES:
        return day.assign(**{column: values.mask(rows, VALUES[fault])})
    factor, known = FACTORS.get(fault, fault), values.dropna()
    digits = next((n for n in range(7) if np.allclose(known, known.round(n), 0, 1e-9)), 15)
    scaled = (values * factor).round(digits if factor > 1 else 15)
    return day.assign(**{column: values.mask(rows, scaled)})


def findings(report: Report, batch: pd.DataFrame, column: str, rows: np.ndarray) -> dict[str, Any]:
    if not report.alarm or not hasattr(report, "locate"):
        return {}
    located, own = report.locate(batch), [i for i in report.incidents if i.status == "new"]
    others = [name for name in batch if name not in {one.column for one in own}]
    summary = next((one.summary for one in own if one.column == column), "")
    stated = _STATED.search(summary)
    return {
        "overlap": (located & rows).sum() / (located | rows).sum(),
        "named": any(f'"{name}"' in (one.where or "") for one in own for name in others),
        "stated": stated and float(stated[1].replace(",", "")),
        "summaries": [f"{one.column}: {one.summary}" for one in own],
    }


def trials_of(name: str, data: Path, n_days: int, seed: int) -> list[dict[str, Any]]:
    days, rng, trials = days_with_hours(name, data), np.random.default_rng(seed), []
    for index in np.sort(rng.choice(np.arange(FIRST_JUDGED, len(days)), n_days, replace=False)):
        monitor, day = Monitor("slices", **SETTINGS, rolling=120), days[index]
        monitor.set_reference(pd.concat(days[index - FIRST_JUDGED : index]))
        numbers = [n for n in day.select_dtypes("number") if day[n].nunique() > 1]
        if not numbers or monitor.check(day, batch_id="day").alarm:
            continue
        for fault in (*FACTORS, *VALUES, float(rng.choice(OTHER_FACTORS))):
            for kind, rows in placements(day, rng):
                column = str(rng.choice(numbers))
                if kind == "all" or isinstance(fault, str):
                    batch = with_fault(day, column, rows, fault)
                    report = monitor.check(batch, batch_id="day")
                    trial = {"series": name, "day": int(index), "fault": fault, "rows": kind}
                    trial |= {"column": column, "share": rows.mean(), "alarm": report.alarm}
                    trials.append(trial | findings(report, batch, column, rows))
    return trials


def figures(trials: pd.DataFrame) -> pd.Series:
    """Shares are in percent."""
    trials = trials.reindex(columns=[*{*trials, "overlap", "named", "stated"}])
    alarms, found = trials[trials["alarm"]], {}
    for kind in ("category", "time"):
        own = alarms[alarms["rows"] == kind]
        found[f"{kind}: trials"] = (trials["rows"] == kind).sum()
        found[f"{kind}: alarms"] = len(own)
        found[f"{kind}: located"] = 100 * (own["overlap"] >= 0.8).mean()
    for kind in ("random", "all"):
        named = alarms.loc[alarms["rows"] == kind, "named"].astype(float)
        found |= {f"{kind}: alarms": len(named), f"{kind}: a slice is named": 100 * named.mean()}
    scaled = alarms[~alarms["fault"].isin(list(VALUES))]
    truth = scaled["fault"].map(lambda fault: FACTORS.get(fault, fault)).astype(float)
    errors = (scaled["stated"].astype(float) / truth - 1).abs()
    found |= {"scale: alarms": len(scaled), "scale: a factor": 100 * errors.notna().mean()}
    found["scale: within 15%"] = 100 * (errors.dropna() <= 0.15).mean()
    return pd.Series(found).round(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the real tables")
    parser.add_argument("--only", nargs="+", default=[*TUNED, *HELD_OUT], metavar="SERIES")
    parser.add_argument("--days", type=int, default=10, help="of each series")
    parser.add_argument("--label", default="slices", help="names the file of results")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.getLogger("rks_monitor").setLevel(logging.ERROR)
    print(hardware())
    cache, parts = Cache(options.label), {}
    for name in options.only:
        run = partial(trials_of, name, options.data, options.days, options.seed)
        parts[name] = pd.DataFrame(cache.get(f"{name} {options.days} {options.seed}", run))
    parts["all"] = pd.concat(parts.values())
    print(pd.DataFrame({name: figures(part) for name, part in parts.items()}).to_string())


if __name__ == "__main__":
    main()
