"""Replay real days through one set of settings, untouched and with a fault put into each.

    python -m benchmarks.replay [--data FOLDER] [--peers PYTHON | --public DAYS]

The first 120 days are the reference. Each later day is judged as it is, and joins the rolling
window; faulty copies of it (of every fourth, in a longer table than a year) are judged on the
side. The flights need no folder.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import full_flights, hardware
from benchmarks.series import Series
from rks_monitor import Monitor

SETTINGS = {"time_column": "when", "period": "1D", "rolling": 120}
ALPHA = 0.01
FAULTS = ("times 1.609", "30% zeros", "30% gaps", "shuffled", "times 1.609, rounded")
PEER_DAYS = 8
PEER_ROWS = 5_000

Table = tuple[pd.DataFrame, list[str]]  # the rows, and the columns that faults go into

_EVIDENTLY = """
import json, sys, warnings
import pandas as pd
from evidently import Report
from evidently.presets import DataDriftPreset
warnings.simplefilter("ignore")
for reference, batch in json.load(sys.stdin):
    result = Report([DataDriftPreset()]).run(pd.read_csv(batch), pd.read_csv(reference))
    print(result.dict()["metrics"][0]["value"]["share"])
"""


def flights() -> Table:
    frame = full_flights()
    frame["when"] = pd.to_datetime(frame[["year", "month", "day"]])
    columns = ["sched_dep_time", "sched_arr_time", "dep_delay", "arr_delay", "air_time", "distance"]
    return frame.sort_values("when", kind="stable"), columns


def tables(data: Path | None) -> Iterator[tuple[str, Table]]:
    yield "flights", flights()
    if data is None:
        return
    bikes = pd.read_csv(data / "bike_hour.csv").rename(columns={"dteday": "when"})
    bikes["when"] = pd.to_datetime(bikes["when"])
    yield "bikes", (bikes, ["temp", "atemp", "hum", "windspeed", "casual", "registered", "cnt"])
    power = pd.read_csv(data / "elec2.csv.gz")
    power["when"] = pd.Timestamp("1996-05-07") + pd.to_timedelta(np.arange(len(power)) // 48, "D")
    yield "electricity", (power, ["nswprice", "nswdemand", "vicprice", "vicdemand", "transfer"])


def with_fault(
    day: pd.DataFrame, column: str, fault: str, rng: np.random.Generator
) -> pd.DataFrame:
    values = day[column].to_numpy(dtype=float)
    hit = rng.random(len(values)) < 0.3
    whole = np.array_equal(values, np.rint(values), equal_nan=True)
    broken = {
        "times 1.609": values * 1.609,
        "30% zeros": np.where(hit, 0, values),
        "30% gaps": np.where(hit, np.nan, values),
        "shuffled": rng.permutation(values),
        # Takes away the hint that a column of whole numbers has turned fractional.
        "times 1.609, rounded": np.rint(values * 1.609) if whole else values * 1.609,
    }
    return day.assign(**{column: broken[fault]})


def trials(
    day: pd.DataFrame, columns: list[str], rng: np.random.Generator
) -> Iterator[tuple[str, str | None, pd.DataFrame]]:
    """Each fault, in a random column that varies that day, and then the day as it is."""
    varying = [column for column in columns if day[column].nunique() > 1]
    for fault in FAULTS if varying else ():
        column = varying[rng.integers(len(varying))]
        yield fault, column, with_fault(day, column, fault, rng)
    yield "untouched", None, day


def ks_alarm(reference: dict[str, np.ndarray], batch: pd.DataFrame) -> bool:
    """Per-column KS with Bonferroni's correction."""
    for name, old in reference.items():
        new = batch[name].dropna().to_numpy()
        if len(new) > 1 and stats.ks_2samp(old, new, method="asymp")[1] <= ALPHA / len(reference):
            return True
    return False


def evidently_shares(python: str, pairs: list[tuple[pd.DataFrame, pd.DataFrame]]) -> list[float]:
    """The share of columns that Evidently's default preset calls drifted, for each pair."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [[f"{folder}/{index}-{side}.csv" for side in "rb"] for index in range(len(pairs))]
        for frames, files in zip(pairs, paths, strict=True):
            for frame, file in zip(frames, files, strict=True):
                frame.to_csv(file, index=False)
        done = subprocess.run(
            [python, "-c", _EVIDENTLY],
            input=json.dumps(paths),
            stdout=subprocess.PIPE,
            text=True,
            check=True,
            env={**os.environ, "DO_NOT_TRACK": "1"},
        )
    return [float(line) for line in done.stdout.split()]


def peers_view(days: list[pd.DataFrame]) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows without ids and the calendar's columns, on which the peers would always alarm."""
    varies = np.mean([day.nunique() > 1 for day in days[::10]], axis=0) > 0.3
    frame = pd.concat(days).loc[:, varies]
    frame = frame.drop(columns=["tailnum", "time_hour", "instant"], errors="ignore")
    return frame, np.cumsum([0, *map(len, days)])


def recent(view: tuple[pd.DataFrame, np.ndarray], index: int) -> pd.DataFrame:
    """A sample of the 120 days before one."""
    rows = view[0].iloc[view[1][index - 120] : view[1][index]]
    return rows.sample(min(PEER_ROWS, len(rows)), random_state=index)


def percentages(results: dict[str, dict[str, list[bool]]]) -> str:
    rates = {
        fault: {"days": len(row["alarms"]), **{k: 100 * np.mean(v) for k, v in row.items()}}
        for fault, row in results.items()
    }
    return pd.DataFrame(rates).T.round(1).to_string()


def replay(table: Table, seed: int, verbose: bool) -> str:
    frame, columns = table
    days = [day for _, day in frame.groupby("when")]
    series, rng = Series(pd.concat(days[:120]), **SETTINGS), np.random.default_rng(seed)
    view = peers_view(days)
    results: dict[str, dict[str, list[bool]]] = defaultdict(lambda: defaultdict(list))
    for index in range(120, len(days)):
        numbers = recent(view, index).select_dtypes("number")
        reference = {name: values.dropna().to_numpy() for name, values in numbers.items()}
        faulted = len(days) <= 365 or index % 4 == 0
        for fault, column, batch in trials(days[index], columns if faulted else [], rng):
            outcome, row = series.judge(batch), results[fault]
            row["alarms"].append(outcome.alarm)
            row["KS alarms"].append(ks_alarm(reference, batch))
            if outcome.alarm and column:
                row["blamed"].append(column in outcome.columns[: 2 if fault == "shuffled" else 1])
        if series.keep(outcome).alarm and verbose:
            print(" ", outcome.period.start, outcome.period.n_rows, "rows", outcome.columns[0])
    return percentages(results)


def evidently(table: Table, seed: int, python: str) -> str:
    """It alarms, by default, when half of the columns drift."""
    frame, columns = table
    days = [day for _, day in frame.groupby("when")]
    view, rng = peers_view(days), np.random.default_rng(seed)
    runs = [
        (fault, recent(view, index), batch[view[0].columns])
        for index in np.linspace(120, len(days) - 1, PEER_DAYS).astype(int)
        for fault, _, batch in trials(days[index], columns, rng)
        if fault != FAULTS[-1]
    ]
    results: dict[str, dict[str, list[bool]]] = defaultdict(lambda: defaultdict(list))
    shares = evidently_shares(python, [run[1:] for run in runs])
    for (fault, _, _), share in zip(runs, shares, strict=True):
        results[fault]["alarms"].append(share >= 0.5)
        results[fault]["any column drifts"].append(share > 0)
    return percentages(results)


def agreement(table: Table, n_days: int, seed: int) -> str:
    """Run the public `Monitor` beside the shortcut, with a fault left in every fifth day."""
    frame, columns = table
    days = [day for _, day in frame.groupby("when")]
    reference, rng = pd.concat(days[:120]), np.random.default_rng(seed)
    series, monitor = Series(reference, **SETTINGS), Monitor("replay", **SETTINGS)
    monitor.set_reference(reference)
    same = alarms = 0
    for index, day in enumerate(days[120 : 120 + n_days]):
        batches = [batch for _, _, batch in trials(day, columns, rng)]
        batch = batches[-1] if index % 5 else batches[index // 5 % len(batches)]
        outcome, report = series.keep(series.judge(batch)), monitor.check(batch)
        alarms += report.alarm
        same += (outcome.alarm, outcome.p_value, outcome.columns[0]) == (
            report.alarm,
            report.period_p_value,
            report.top_column or outcome.columns[0],
        )
    return f"Monitor agrees on {same} of {index + 1} days, {alarms} of them alarms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder with bike_hour.csv and elec2.csv.gz")
    parser.add_argument("--peers", help="only run Evidently, with this Python")
    parser.add_argument("--public", type=int, metavar="DAYS", help="only compare with Monitor")
    parser.add_argument("--only", help="one table: flights, bikes or electricity")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="list the untouched alarms")
    options = parser.parse_args()
    print(hardware())
    for name, table in tables(options.data):
        if options.only not in (None, name):
            continue
        print(f"\n{name}", flush=True)
        if options.public:
            print(agreement(table, options.public, options.seed))
        elif options.peers:
            print(evidently(table, options.seed, options.peers))
        else:
            print(replay(table, options.seed, options.verbose))


if __name__ == "__main__":
    main()
