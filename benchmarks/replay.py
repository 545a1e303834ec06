"""Real days through `Monitor.check`, as they are and with gross faults put into them.

    python -m benchmarks.replay DATA [--history 120 28 14] [--only SERIES ...] [--label NAME]

Days 121 to 300 of each series are checked against a rolling history. On every ninth day, each
fault first goes into a copy of the day, which the untouched day then supersedes. A stopped run
resumes. Only the public API is used, so it also runs on an earlier release, under another label.
"""

from __future__ import annotations

import argparse
import logging
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import real_series
from benchmarks.common import Cache, hardware
from benchmarks.real_series import FAULT_EVERY, FAULTS, FIRST_JUDGED, HELD_OUT, TUNED, UNSEEN
from rks_monitor import Monitor

# With `period`, the number of permutations has no say in an alarm.
SETTINGS = {"time_column": "when", "period": "1D", "n_permutations": 19}
UNTOUCHED, CATEGORIES = "untouched", "categories shuffled"
SEGMENTS = {"flights": "origin", "bikes": "weathersit", "hotels": "market_segment"}
SEGMENTS |= {
    "retail": "Country",
    "traffic": "weather_main",
    "beijing": "wd",
    "electricity": "class",
}


def started(days: list[pd.DataFrame], history: int, **settings: Any) -> Monitor:
    monitor = Monitor("replay", **{**SETTINGS, "rolling": history, **settings})
    monitor.set_reference(pd.concat(days[FIRST_JUDGED - history : FIRST_JUDGED]))
    return monitor


def replay(name: str, data: Path, history: int, seed: int) -> list[dict[str, Any]]:
    days = real_series.days_of(name, data)
    monitor, rng = started(days, history), np.random.default_rng(seed)
    trials, related = [], real_series.related_categories(days)
    for index, day in list(enumerate(days))[FIRST_JUDGED:]:
        batches = []
        for fault in FAULTS if (index - FIRST_JUDGED) % FAULT_EVERY == 0 else ():
            if (columns := real_series.choose_columns(day, fault, rng)) is not None:
                batches.append((fault, columns, real_series.with_fault(day, fault, columns, rng)))
        if batches and (varying := [name for name in related if day[name].nunique() > 1]):
            own = np.random.default_rng([seed, index])
            columns = [str(own.choice(varying))]
            batches.append(
                (CATEGORIES, columns, real_series.with_fault(day, "shuffled", columns, own))
            )
        for fault, columns, batch in (*batches, (UNTOUCHED, [], day)):
            report = monitor.check(batch, batch_id=str(index))
            second = [column.name for column in report.columns[1:2] if "shuffled" in fault]
            blamed = bool({report.top_column, *second} & set(columns)) if columns else None
            trials.append(
                {
                    "series": name,
                    "day": index,
                    "fault": fault,
                    "columns": columns,
                    "alarm": report.alarm,
                    "blamed": blamed if report.alarm else None,
                    "reason": report.reason,
                }
            )
    return trials


def segmented(name: str, data: Path) -> list[bool]:
    """Whether each untouched day alarms, with `segments`."""
    days = real_series.days_of(name, data)
    monitor = started(days, 120, segments=SEGMENTS[name])
    return [monitor.check(day).alarm for day in days[FIRST_JUDGED:]]


def rates(trials: pd.DataFrame) -> pd.Series:
    """In percent."""
    faulty = trials[trials["fault"] != UNTOUCHED]
    figures = {
        UNTOUCHED: trials.loc[trials["fault"] == UNTOUCHED, "alarm"].mean(),
        "all faults": faulty["alarm"].mean(),
        "right column": faulty["blamed"].dropna().astype(float).mean(),
        **faulty.groupby("fault", sort=False)["alarm"].mean().reindex([*FAULTS, CATEGORIES]),
    }
    return (100 * pd.Series(figures)).round(1)


def table(trials: pd.DataFrame) -> pd.DataFrame:
    groups = {name: [name] for name in trials["series"].unique()}
    groups |= {
        "tuned": TUNED,
        "held out": HELD_OUT,
        "all eight": (*TUNED, *HELD_OUT),
        "unseen": UNSEEN,
    }
    parts = {label: trials[trials["series"].isin(names)] for label, names in groups.items()}
    return pd.DataFrame({label: rates(part) for label, part in parts.items() if len(part)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the real tables")
    parser.add_argument("--history", type=int, nargs="+", default=[120, 28, 14])
    parser.add_argument("--only", nargs="+", default=[*TUNED, *HELD_OUT], metavar="SERIES")
    parser.add_argument("--label", default="replay", help="names the file of results")
    parser.add_argument("--segments", action="store_true", help="untouched days, with `segments`")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.getLogger("rks_monitor").setLevel(logging.ERROR)
    print(hardware())
    cache = Cache(options.label)
    if options.segments:
        names = [name for name in options.only if name in SEGMENTS]
        alarms = {n: cache.get(f"{n} segments", partial(segmented, n, options.data)) for n in names}
        print(*(f"{name}: {np.mean(own):.1%}" for name, own in alarms.items()), sep="\n")
        print(f"all: {np.mean(np.concatenate(list(alarms.values()))):.1%}")
        return
    for history in options.history:
        trials = []
        for name in options.only:
            run = partial(replay, name, options.data, history, options.seed)
            trials += cache.get(f"{name} {history} {options.seed}", run)
        print(f"\n{history} days of history\n{table(pd.DataFrame(trials)).to_string()}", flush=True)


if __name__ == "__main__":
    main()
