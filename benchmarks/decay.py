"""Performance incidents on real tables, with labels a week late.

    python -m benchmarks.decay DATA [--seed 0] [--series 2] [--in-time]

A model scores 200 rows a day, and each day's labels are added seven days later. Every few days the
store is copied, and in the copy the outcomes of some rows stop following the model, so that the
metric falls by 0.1. The rows are shuffled, unless `--in-time` keeps their real order and decay.
"""

from __future__ import annotations

import argparse
import logging
import shutil
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from benchmarks import impact
from benchmarks.common import Cache, hardware
from rks_monitor import Monitor

TABLES = ("census", "hotels", "bank")
N_TRAIN, N_REFERENCE, N_ROWS, N_DAYS, DELAY = 10_000, 5_000, 200, 60, 7
FALL, FIRST_FALL, FALL_EVERY, N_FALLEN = 0.1, 5, 3, 6


def scored(name: str, data: Path, rng: np.random.Generator, in_time: bool) -> pd.DataFrame:
    """Rows that the model was not trained on: an id, its prediction and the label."""
    if name == "bank":
        frame = pd.read_csv(data / "bank-additional-full.csv.gz", sep=";")
        frame = frame.assign(label=(frame.pop("y") == "yes").astype(int)).drop(columns="duration")
    else:
        frame = impact.load(name, data)[0]
    if name == "hotels":
        dates = pd.read_parquet(data / "hotel_bookings.parquet")["arrival_date"]
        frame = frame.take(np.argsort(dates.to_numpy(), kind="stable"))
    n_rows = N_TRAIN + N_REFERENCE + N_ROWS * (N_DAYS + DELAY)
    first = rng.integers(len(frame) - n_rows)
    frame = frame.iloc[first:] if in_time else frame.take(rng.permutation(len(frame)))
    known = frame.iloc[: N_TRAIN + N_REFERENCE].sample(frac=1, random_state=rng)
    train, rest = known[:N_TRAIN], pd.concat([known[N_TRAIN:], frame[len(known) : n_rows]])
    model = impact.fitted("trees", train.drop(columns="label"), train["label"])
    chances = model.predict_proba(rest.drop(columns="label"))[:, 1]
    return pd.DataFrame({"id": range(len(rest)), "prediction": chances, "label": [*rest["label"]]})


def fallen(rows: pd.DataFrame, metric: str, rng: np.random.Generator) -> pd.Series:
    """Labels under which the metric is lower by `FALL`, on average."""
    labels = rows["label"]
    if metric == "roc_auc":  # a share of them is drawn at random, which gives 0.5
        share = FALL / (roc_auc_score(labels, rows["prediction"]) - 0.5)
        return labels.mask(rng.random(len(rows)) < share, rng.permutation(labels.to_numpy()))
    is_right = labels == (rows["prediction"] > 0.5)
    return labels.mask(is_right & (rng.random(len(rows)) < FALL / is_right.mean()), 1 - labels)


def series(name: str, metric: str, data: Path, seed: list[int], in_time: bool) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    rows = scored(name, data, rng, in_time)
    later = rows[N_REFERENCE:]
    days = [later[start : start + N_ROWS] for start in range(0, len(later), N_ROWS)]
    settings = {"label": "label", "metric": metric, "n_permutations": 19, "degrees": 1}
    with tempfile.TemporaryDirectory() as folder:
        store, copy = Path(folder, "store"), Path(folder, "copy")
        monitor, opened, trials = Monitor(name, store=store, **settings), [], []
        monitor.set_reference(rows[:N_REFERENCE])
        is_open = False
        for number, day in enumerate(days):
            at = pd.Timestamp("2024-01-01") + pd.Timedelta(days=number)
            monitor.check(day.drop(columns="label"), batch_id=str(number), at=at)
            if (due := number - DELAY) < 0:
                continue
            if due >= FIRST_FALL and (due - FIRST_FALL) % FALL_EVERY == 0 and not is_open:
                shutil.rmtree(copy, ignore_errors=True)
                other = Monitor(name, store=shutil.copytree(store, copy), **settings)
                labels = later.assign(label=fallen(later, metric, rng))
                parts = (labels.loc[one.index] for one in days[due : due + N_FALLEN])
                trials.append([other.add_labels(part, on="id").notify for part in parts])
            added = monitor.add_labels(days[due], on="id")
            opened.append(added.notify)
            is_open = (
                not monitor.incidents().query("change == 'performance'")["until"].notna().all()
            )
    return {"opened": opened, "trials": trials}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the real tables")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--series", type=int, default=2, help="for each table and metric")
    parser.add_argument("--in-time", action="store_true")
    options = parser.parse_args()
    logging.getLogger("rks_monitor").setLevel(logging.ERROR)
    print(hardware())
    cache = Cache("decay")
    for name in TABLES:
        for metric in ("roc_auc", "accuracy"):
            opened, trials = [], []
            for number in range(options.series):
                seed = [options.seed, number]
                run = partial(series, name, metric, options.data, seed, options.in_time)
                found = cache.get(f"{name} {metric} {seed} {options.in_time}", run)
                opened, trials = opened + found["opened"], trials + found["trials"]
            once = [any(told[:3]) and sum(told) == 1 for told in trials]
            print(
                f"{name}, {metric}: told once within three batches in {sum(once)} of {len(once)} "
                f"falls, and within six in {sum(map(any, trials))}; {sum(opened)} of {len(opened)} "
                "untouched batches open an incident",
                flush=True,
            )


if __name__ == "__main__":
    main()
