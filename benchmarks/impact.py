"""How well a fault's harm to a model is foretold, beside NannyML's CBPE.

    python -m benchmarks.impact DATA [faults] [regression] [years] --nannyml PYTHON [--seed 0]

`faults` puts each column fault of the alarm benchmark into each column of three tables. Every
harmful one is checked, and a random share of the others. `years` estimates untouched batches.
PYTHON is that of an environment with nannyml and statsmodels. A stopped run resumes.
"""

from __future__ import annotations

import argparse
import json
import logging
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn import compose, ensemble, impute, linear_model, metrics, pipeline, preprocessing

from benchmarks.common import Cache, full_flights, hardware
from benchmarks.real_series import FAULTS, with_fault
from rks_monitor import Monitor

N_TRAIN, N_REFERENCE, N_BATCH = 20_000, 5_000, 2_000
HARMFUL = 0.02  # points of accuracy; for a regression, a tenth more error
_OF_ANY_COLUMN = ("missing in 30%", "shuffled", "stuck")
_CBPE = """
import json, sys, warnings
warnings.simplefilter("ignore")
import nannyml, pandas as pd
reference, batches = (pd.read_csv(path) for path in sys.argv[1:3])
estimator = nannyml.CBPE(
    y_pred_proba="chance", y_pred="class", y_true="label", metrics=["accuracy", "roc_auc"],
    problem_type="classification_binary", chunk_size=len(reference),
).fit(reference)
found = []
for _, batch in batches.groupby("batch"):
    estimator.chunker = nannyml.CountBasedChunker(1)
    result = estimator.estimate(batch.reset_index(drop=True)).filter(period="analysis").to_df()
    found.append({name: float(result[name]["value"].iloc[0]) for name in ("accuracy", "roc_auc")})
print(json.dumps(found))
"""


def cbpe(
    python: str, chances: np.ndarray, labels: pd.Series, batches: list[np.ndarray]
) -> list[dict[str, float]]:
    """Its estimates for each batch of probabilities, fitted on the reference's."""
    reference = pd.DataFrame({"chance": chances, "label": labels.to_numpy()})
    later = pd.concat(pd.DataFrame({"chance": one, "batch": n}) for n, one in enumerate(batches))
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/reference.csv", f"{folder}/batches.csv"]
        for frame, path in zip((reference, later), paths, strict=True):
            frame.assign(**{"class": (frame["chance"] > 0.5).astype(int)}).to_csv(path, index=False)
        quiet = {"NML_DISABLE_USAGE_LOGGING": "1", "DO_NOT_TRACK": "1", "PYTHONPATH": ""}
        done = subprocess.run(
            [python, "-c", _CBPE, *paths],
            stdout=subprocess.PIPE,
            check=True,
            env=os.environ | quiet,
        )
    return json.loads(done.stdout.splitlines()[-1])


def load(name: str, data: Path) -> tuple[pd.DataFrame, list[str]]:
    """The inputs with their "label", and the two inputs that the models ignore."""
    if name == "census":
        frame = pd.read_parquet(data / "census_employment.parquet")
        inputs = frame.loc[:, "AGEP":"RAC1P"]
        inputs = inputs.assign(**{c: "code " + inputs[c].astype(str) for c in inputs.columns[1:]})
        return inputs.assign(label=frame["employed"]), ["ANC", "MIG"]
    if name == "hotels":
        frame = pd.read_parquet(data / "hotel_bookings.parquet")
        dropped = frame.columns.str.contains("^(?:arrival_date|reservation_|company)")
        return frame.loc[:, ~dropped].rename(columns={"is_canceled": "label"}), ["meal", "adults"]
    frame = full_flights().dropna(subset="arr_delay")
    inputs = ["month", "sched_dep_time", "sched_arr_time", "dep_delay", "air_time", "distance"]
    label = frame["arr_delay"] if name == "delays" else (frame["arr_delay"] > 15).astype(int)
    kept = frame[[*inputs, "minute", "carrier", "origin", "dest"]]
    return kept.assign(label=label), ["minute", "origin"]


def fitted(kind: str, inputs: pd.DataFrame, label: pd.Series) -> Any:
    numbers = list(inputs.select_dtypes("number"))
    texts = [name for name in inputs if name not in numbers]
    is_class = label.nunique() == 2
    if kind == "trees":
        codes = preprocessing.OrdinalEncoder(
            handle_unknown="use_encoded_value", unknown_value=np.nan, max_categories=200
        )
        parts = (codes, texts), ("passthrough", numbers)
        trees = ensemble.HistGradientBoostingClassifier
        trees = trees if is_class else ensemble.HistGradientBoostingRegressor
        last = trees(categorical_features=list(range(len(texts))), max_iter=60, random_state=0)
    else:
        scaled = pipeline.make_pipeline(impute.SimpleImputer(), preprocessing.StandardScaler())
        parts = (preprocessing.OneHotEncoder(handle_unknown="ignore"), texts), (scaled, numbers)
        last = linear_model.LogisticRegression(max_iter=300) if is_class else linear_model.Ridge()
    return pipeline.make_pipeline(compose.make_column_transformer(*parts), last).fit(inputs, label)


def faulty(
    pool: pd.DataFrame, rng: np.random.Generator
) -> Iterator[tuple[str, list[str], pd.DataFrame, pd.DataFrame]]:
    """Each fault in each column that it suits, with a fresh batch before and after it."""
    inputs = [name for name in pool if name != "label"]
    numbers = [name for name in inputs if pd.api.types.is_numeric_dtype(pool[name])]
    for column in inputs:
        for fault, (_, of_numbers, count) in FAULTS.items():
            if count and (of_numbers == (column in numbers) or fault in _OF_ANY_COLUMN):
                others = rng.permutation([name for name in numbers if name != column]).tolist()
                columns = [column, *others][:count]
                clean = pool.sample(N_BATCH, random_state=rng).reset_index(drop=True)
                if len(columns) == count and len(batch := with_fault(clean, fault, columns, rng)):
                    yield fault, columns, clean, batch


def trials(name: str, kind: str, options: argparse.Namespace) -> list[dict[str, Any]]:
    rng, (frame, ignored) = np.random.default_rng(options.seed), load(name, options.data)
    frame = frame.sample(frac=1, random_state=rng).reset_index(drop=True)
    train, reference = frame[:N_TRAIN], frame[N_TRAIN : N_TRAIN + N_REFERENCE]
    used = [column for column in frame if column not in ("label", *ignored)]
    model = fitted(kind, train[used], train["label"])
    is_class = name != "delays"
    score = metrics.accuracy_score if is_class else metrics.mean_absolute_error

    def predict(rows: pd.DataFrame) -> np.ndarray:
        return model.predict(rows[used])

    monitor = Monitor("impact", label="label", min_impact=0.01, n_permutations=199)
    monitor.set_reference(reference)
    usual, found, chances = score(reference["label"], predict(reference)), [], []
    for fault, columns, clean, batch in faulty(frame[N_TRAIN + N_REFERENCE :], rng):
        before, actual = (score(rows["label"], predict(rows)) for rows in (clean, batch))
        harmful = bool(before - actual > HARMFUL if is_class else actual > 1.1 * before)
        is_ignored = set(columns) <= set(ignored)
        # The share of its kind that is checked.
        chance = 1.0 if harmful else options.others * (3 if is_ignored else 1)
        if rng.random() >= chance:
            continue
        report = monitor.check(batch.drop(columns="label"), batch_id="batch", model=predict)
        impact = asdict(report.impact) if report.impact else {"if_broken": usual, "if_real": usual}
        found.append(
            {
                "table": name,
                "model": kind,
                "fault": fault,
                "faulty": "+".join(columns),
                "harmful": harmful,
                "ignored": is_ignored,
                "weight": 1 / min(chance, 1),
                "alarm": report.alarm,
                "notify": report.notify,
                "actual": actual,
                "no change": usual,
                **impact,
            }
        )
        chances += [model.predict_proba(batch[used])[:, 1]] if is_class else []
    if is_class:
        own = model.predict_proba(reference[used])[:, 1]
        estimates = cbpe(options.nannyml, own, reference["label"], chances)
        found = [
            {**one, "CBPE": its["accuracy"]} for one, its in zip(found, estimates, strict=True)
        ]
    return found


def run(names: list[str], options: argparse.Namespace) -> pd.DataFrame:
    cache = Cache(options.label)
    found = [
        trial
        for name in names
        for kind in ("trees", "linear")
        for trial in cache.get(
            f"{name} {kind} {options.seed}", partial(trials, name, kind, options)
        )
    ]
    return pd.DataFrame(found)


def errors(found: pd.DataFrame, by: list[str], relative: bool = False) -> str:
    names = [name for name in ("if_broken", "if_real", "CBPE", "no change") if name in found]
    table = found[names].sub(found["actual"], axis=0).abs()
    table = table.div(found["actual"], axis=0) if relative else table
    groups = table.groupby([found[name] for name in by])
    return groups.mean().round(3).assign(faults=groups.size()).to_string()


def faults(options: argparse.Namespace) -> None:
    found = run(["census", "hotels", "flights"], options)
    harmful, alarms = found[found["harmful"]], found[found["alarm"]]
    print("Mean error of the estimated accuracy", errors(found, ["harmful"]), sep="\n")
    print(errors(harmful, ["table", "model"]), errors(harmful, ["fault"]), sep="\n")
    worst = (harmful["if_broken"] - harmful["actual"]).abs().nlargest(8).index
    print(
        harmful.loc[
            worst, ["table", "model", "fault", "faulty", "actual", "if_broken", "summary"]
        ].to_string()
    )
    ignored = found[found["ignored"]]
    print(
        f"With min_impact=0.01, {harmful['notify'].sum()} of {len(harmful)} harmful faults notify "
        f"({harmful['alarm'].sum()} alarm), and {ignored['notify'].sum()} of {len(ignored)} in "
        f"ignored columns. {1 - np.average(alarms['notify'], weights=alarms['weight']):.0%} of "
        "all alarms are spared."
    )


def regression(options: argparse.Namespace) -> None:
    found = run(["delays"], options)
    print("Mean relative error of the estimated MAE")
    print(errors(found, ["harmful", "model"], relative=True))


def years(options: argparse.Namespace) -> None:
    frame = pd.read_parquet(options.data / "census_employment.parquet")
    reference, later = frame[frame["year"] == 2015], frame[frame["year"] > 2015]
    batches = [later[at : at + N_BATCH] for at in range(0, len(later) - N_BATCH + 1, N_BATCH)]
    chances = [batch["predicted_probability"].to_numpy() for batch in batches]
    own = reference["predicted_probability"].to_numpy()
    theirs = pd.DataFrame(cbpe(options.nannyml, own, reference["employed"], chances))
    scores: dict[str, Callable[..., float]] = {
        "accuracy": lambda labels, chance: metrics.accuracy_score(labels, chance > 0.5),
        "roc_auc": metrics.roc_auc_score,
    }
    for metric, score in scores.items():
        # The estimate rests on the predictions alone, so the test is kept small.
        monitor = Monitor("years", label="employed", metric=metric, n_permutations=1, degrees=1)
        monitor.set_reference(reference[["AGEP", "employed"]], predictions=own)
        for batch, chance in zip(batches, chances, strict=True):
            monitor.check(batch[["AGEP"]], predictions=chance)
        actual = [score(b["employed"], c) for b, c in zip(batches, chances, strict=True)]
        ours, other = (
            np.abs(estimates - actual).mean()
            for estimates in (monitor.performance()["estimated"], theirs[metric])
        )
        print(f"{metric}, {len(batches)} batches: error {ours:.4f}, CBPE {other:.4f}")


def main() -> None:
    parts = {part.__name__: part for part in (faults, regression, years)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the real tables")
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--nannyml", required=True, metavar="PYTHON")
    parser.add_argument("--others", type=float, default=0.12, help="of the harmless faults")
    parser.add_argument("--label", default="impact", help="names the file of results")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.getLogger("rks_monitor").setLevel(logging.ERROR)
    print(hardware())
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
