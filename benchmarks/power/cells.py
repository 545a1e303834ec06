"""The drifts: simulated shapes, and pipeline faults in real tables."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm, ortho_group

from benchmarks.common import PAPER_SETTINGS, paper_samples

ROWS = 512
DIMENSIONS = (4, 16)
TUNED_ON = ("wine", "flights")
HELD_OUT = ("bank", "weather")

Rng = np.random.Generator
Pair = tuple[pd.DataFrame, pd.DataFrame]


@dataclass(frozen=True)
class Cell:
    group: str
    name: str
    draw: Callable[[float, Rng], Pair]
    largest: float | None = None  # size of the drift; None where the paper fixes it
    table: str = ""
    fault: str = ""
    column: str = ""


def generator(seed: int, name: str, *more: int) -> Rng:
    return np.random.default_rng([seed, zlib.crc32(name.encode()), *more])


def _frames(x: np.ndarray, y: np.ndarray, rotate: Rng | None = None) -> Pair:
    d = x.shape[1]
    turn = np.eye(d) if rotate is None else ortho_group.rvs(d, random_state=rotate)
    names = [str(index) for index in range(d)]
    return pd.DataFrame(x @ turn, columns=names), pd.DataFrame(y @ turn, columns=names)


def _paper(setting: str, d: int, rotated: bool, _: float, rng: Rng) -> Pair:
    return _frames(*paper_samples(setting, d, rng, ROWS), rng if rotated else None)


def _shape(shape: str, d: int, size: float, rng: Rng) -> Pair:
    x, y = rng.normal(size=(2, ROWS, d))
    if shape == "correlation":
        y[:, 1] = size * y[:, 0] + np.sqrt(1 - size**2) * y[:, 1]
        return _frames(x, y)
    if shape == "cluster":
        rows = rng.random(ROWS) < size
        y[rows] *= 0.5
        y[rows, 0] += 4
    else:  # two modes, with the mean and variance unchanged
        y[:, 0] = size * rng.choice([-1, 1], ROWS) + np.sqrt(1 - size**2) * y[:, 0]
    return _frames(x, y, rng)


def simulated_cells() -> Iterator[Cell]:
    for d in DIMENSIONS:
        for setting in PAPER_SETTINGS:
            yield Cell("paper", f"{setting}, d={d}", partial(_paper, setting, d, False))
    for d in DIMENSIONS:
        for setting in PAPER_SETTINGS[:4]:  # the fifth is the same when rotated
            yield Cell("shapes", f"rotated {setting}, d={d}", partial(_paper, setting, d, True))
        for shape, largest in (("correlation", 0.9), ("cluster", 0.2), ("two modes", 0.999)):
            yield Cell("shapes", f"{shape}, d={d}", partial(_shape, shape, d), largest)


def load_table(name: str, data: Path) -> pd.DataFrame:
    if name == "wine":
        wine = pd.read_csv(data / "winequality-white.csv", sep=";")
        return wine.assign(quality="grade " + wine.quality.astype(str))
    if name == "flights":
        flights = pd.read_csv(data / "flights_sample.csv.gz")
        return flights.drop(columns=["year", "tailnum", "time_hour"])
    if name == "bank":
        return pd.read_csv(data / "bank-additional-full.csv.gz", sep=";")
    return pd.read_csv(data / "noaa_weather.csv").assign(
        target=lambda t: np.where(t.target, "rain", "dry")
    )


def _grid(values: pd.Series) -> float:
    """The step to which a column's values are usually rounded."""
    present = values.dropna()
    return next(
        (10.0**-k for k in range(7) if np.isclose(present, present.round(k), rtol=0).mean() > 0.9),
        1e-6,
    )


def _faulty(
    table: pd.DataFrame, column: str, fault: str, step: float, size: float, rng: Rng
) -> Pair:
    rows = rng.choice(len(table), 2 * ROWS, replace=False)
    if fault == "tilt":
        odds = np.exp(size * norm.ppf(table[column].rank() / (len(table) + 1)))
        odds = np.nan_to_num(odds, nan=1.0)
        odds[rows[:ROWS]] = 0
        rows[ROWS:] = rng.choice(len(table), ROWS, replace=False, p=odds / odds.sum())
    reference, batch = table.iloc[rows[:ROWS]], table.iloc[rows[ROWS:]].copy()
    values = batch[column].to_numpy(object if fault == "new level" else float, copy=True)
    hit = rng.random(ROWS) < size
    if fault == "offset":
        # Rounded as the column is, or any offset at all would show as values never seen before.
        steps = np.floor(size * table[column].std() / step + rng.random(ROWS))
        values = np.where(steps > 0, (values + step * steps).round(6), values)
    elif fault == "shuffle":
        values[hit] = rng.choice(table[column].to_numpy(float), hit.sum())
    elif fault == "unit":
        values[hit] = (np.round(values[hit] * 1.609 / step) * step).round(6)
    elif fault == "default":
        values[hit] = rng.choice([0.0, table[column].median()])
    elif fault != "tilt":
        values[hit] = "new" if fault == "new level" else np.nan
    batch[column] = values
    return reference, batch


def _related(numbers: pd.DataFrame) -> list[str]:
    """Columns with a relation for a shuffle to break."""
    correlation = numbers.corr("spearman").abs() - np.eye(numbers.shape[1])
    return list(correlation.index[correlation.max() > 0.15])


def table_cells(data: Path, seed: int, names: tuple[str, ...]) -> Iterator[Cell]:
    """Each fault goes into a column drawn from the seed."""
    for name in names:
        table = load_table(name, data)
        numbers = table.select_dtypes("number")
        measured = [column for column in numbers if numbers[column].nunique() >= 15]
        choices = {"new level": [column for column in table if column not in numbers]}
        choices["shuffle"] = _related(numbers)
        for fault in ("offset", "shuffle", "unit", "default", "tilt", "new level", "gaps"):
            column = str(generator(seed, name + fault).choice(choices.get(fault, measured)))
            step = 0.0 if fault == "new level" else _grid(table[column])
            draw = partial(_faulty, table, column, fault, step)
            yield Cell("tables", f"{name}: {fault} in {column}", draw, 1.0, name, fault, column)
