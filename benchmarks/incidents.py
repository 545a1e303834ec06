"""How often a monitor pages: on real daily files, and on faults that last.

    python -m benchmarks.incidents DATA [covid] [lasting] [--runs 4] [--seed 0]

`covid` checks Johns Hopkins' daily files for the US. `lasting` puts a gross fault into 30 days of
each real series, and a second one, in another column, into the 15th. A stopped run resumes.
"""

from __future__ import annotations

import argparse
import logging
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import real_series
from benchmarks.common import Cache, hardware
from benchmarks.real_series import FIRST_JUDGED, HELD_OUT, N_DAYS, TUNED
from benchmarks.replay import SETTINGS
from rks_monitor import Monitor, Report

_LASTING = ("times 100", "-999 in 5%", "missing in 30%", "stuck", "zero in 30%")
_SECOND = ("times 1.609", "times 100", "zero in 30%", "-999 in 5%", "missing in 30%", "stuck")
_DAYS, _SECOND_DAY = 30, 14


def covid_days(data: Path) -> list[pd.DataFrame]:
    """Each file as it is, with the date of its name in the column "when"."""
    with zipfile.ZipFile(data / "covid_us_daily.zip") as files:
        names = sorted(files.namelist(), key=lambda name: pd.Timestamp(name[:10]))
        return [pd.read_csv(files.open(n)).assign(when=pd.Timestamp(n[:10])) for n in names]


def covid(data: Path) -> None:
    days = covid_days(data)
    monitor = Monitor("covid", **SETTINGS, rolling=120, notify_on="incident")
    monitor.set_reference(pd.concat(days[:14]))
    n_notices = n_alarms = 0
    for day in days[14:240]:
        report = monitor.check(day, batch_id=day["when"][0].date())
        n_notices, n_alarms = n_notices + report.notify, n_alarms + report.alarm
        for incident in report.incidents:
            if incident.status != "ongoing":
                print(report.batch_id, incident.status, f"{incident.column}: {incident.summary}")
    print(f"Of 226 days, {n_notices} notify and {n_alarms} alarm.")


def _is_new(report: Report, column: str) -> bool:
    """Whether it pages, with this column first."""
    opened = any(one.column == column and one.status == "new" for one in report.incidents)
    return report.notify and opened and report.top_column == column


def lasting_run(days: list[pd.DataFrame], number: int, seed: int) -> dict[str, Any]:
    """Two monitors see the same days, one of them with the lasting fault."""
    rng = np.random.default_rng([seed, number])
    first = int(rng.integers(FIRST_JUDGED, min(N_DAYS, len(days)) - _DAYS))
    span, fault = days[first : first + _DAYS + 1], _LASTING[number % len(_LASTING)]
    numbers = span[0].select_dtypes("number").columns
    varying = [name for name in numbers if all(day[name].nunique() > 1 for day in span)]
    column = str(rng.choice(varying))
    others = [name for name in numbers if name != column and span[_SECOND_DAY][name].nunique() > 1]
    seconds = [(kind, str(rng.choice(others))) for kind in _SECOND]

    def replayed(n_days: int, lasts: bool) -> tuple[list[Report], list[bool]]:
        monitor = Monitor("lasting", **SETTINGS, rolling=120, notify_on="incident")
        monitor.set_reference(pd.concat(days[first - 120 : first]))
        reports, found = [], []
        for index, day in enumerate(span[:n_days]):
            if lasts and index < _DAYS:
                day = real_series.with_fault(day, fault, [column], rng)
            for kind, other in seconds if index == _SECOND_DAY else ():
                both = real_series.with_fault(day, kind, [other], np.random.default_rng(number))
                found.append(_is_new(monitor.check(both, batch_id=index), other))
            reports.append(monitor.check(day, batch_id=index))
        return reports, found

    (*during, after), beside = replayed(_DAYS + 1, lasts=True)
    own = [[one for one in r.incidents if one.column == column] for r in (*during, after)]
    return {
        "fault": fault,
        "column": column,
        "found on the first day": any(one.status == "new" for one in own[0]),
        "notices for its column": sum(any(i.status == "new" for i in day) for day in own[:-1]),
        "notices in all": sum(report.notify for report in during),
        "notices for other columns": sum(
            report.notify and not any(one.status == "new" for one in mine)
            for report, mine in zip(during, own, strict=False)
        ),
        "days that alarm": sum(report.alarm for report in during),
        "resolved at once": {one.status for one in own[-1]} == {"resolved"},
        "second, beside it": beside,
        "second, alone": replayed(_SECOND_DAY + 1, lasts=False)[1],
    }


def lasting(data: Path, names: list[str], n_runs: int, seed: int, label: str) -> None:
    cache, runs = Cache(label), []
    for position, name in enumerate(names):
        days = real_series.days_of(name, data)
        for number in range(position * n_runs, (position + 1) * n_runs):
            run = cache.get(f"{name} {number} {seed}", partial(lasting_run, days, number, seed))
            runs.append({"series": name, **run})
    frame = pd.DataFrame(runs)
    seconds = ["second, beside it", "second, alone"]
    print(frame.assign(**{name: frame[name].map(sum) for name in seconds}).to_string())
    found = frame[frame["found on the first day"]]
    for title, part in (("All runs", frame), ("Found on the first day", found)):
        print(
            f"{title} ({len(part)}): one notice for its column "
            f"{(part['notices for its column'] == 1).sum()}, one in all "
            f"{(part['notices in all'] == 1).sum()}, other columns notify "
            f"{(part['notices for other columns'] > 0).sum()}, alarm throughout "
            f"{(part['days that alarm'] == _DAYS).sum()}, resolved at once "
            f"{part['resolved at once'].sum()}"
        )
    print(*(f"{name}: {np.mean(frame[name].tolist()):.1%}" for name in seconds), sep="; ")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the real tables")
    parser.add_argument("parts", nargs="*", default=["covid", "lasting"])
    parser.add_argument("--only", nargs="+", default=[*TUNED, *HELD_OUT], metavar="SERIES")
    parser.add_argument("--runs", type=int, default=4, help="of each series")
    parser.add_argument("--label", default="incidents", help="names the file of results")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.getLogger("rks_monitor").setLevel(logging.ERROR)
    print(hardware())
    if "covid" in options.parts:
        covid(options.data)
    if "lasting" in options.parts:
        lasting(options.data, options.only, options.runs, options.seed, options.label)


if __name__ == "__main__":
    main()
