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
from benchmarks.power.published import PUBLISHED

ROWS = 512
DIMENSIONS = (4, 16)
TUNED_ON = ("wine", "flights")
HELD_OUT = ("bank", "weather")

# No test has a say in a drift's size. Each range runs from too faint for any test to gross.
_SHARES = (0.01, 0.3)  # of the rows
_DEVIATIONS = (0.02, 0.6)  # standard deviations, or a correlation
_SHAPES = {"correlation": _DEVIATIONS, "cluster": _SHARES, "two modes": (0.6, 1.0)}
_FAULTS = {
    "offset": _DEVIATIONS,
    "shuffle": _SHARES,
    "unit": _SHARES,
    "default": _SHARES,
    "tilt": _DEVIATIONS,
    "new category": _SHARES,
    "missing": _SHARES,
}

Rng = np.random.Generator
Pair = tuple[pd.DataFrame, pd.DataFrame]


@dataclass(frozen=True)
class Cell:
    group: str
    name: str
    draw: Callable[[float, Rng], Pair]
    sizes: tuple[float, float] | None = None  # least and greatest; None where a paper fixes it
    table: str = ""
    fault: str = ""
    column: str = ""

    def size(self, trial: int, trials: int) -> float:
        """The trials climb through the range of sizes in equal ratios."""
        if self.sizes is None:
            return 0.0
        least, greatest = self.sizes
        return float(least * (greatest / least) ** ((trial + 0.5) / trials))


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
        for shape, sizes in _SHAPES.items():
            yield Cell("shapes", f"{shape}, d={d}", partial(_shape, shape, d), sizes)


def published_cells() -> Iterator[Cell]:
    for name, setting in PUBLISHED.items():
        yield Cell("published", name, lambda _, rng, draw=setting.draw: _frames(*draw(rng)))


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
    values = batch[column].to_numpy(object if fault == "new category" else float, copy=True)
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
        values[hit] = "new" if fault == "new category" else np.nan
    batch[column] = values
    return reference, batch


def _related(numbers: pd.DataFrame) -> list[str]:
    """Columns with a relation for a shuffle to break."""
    correlation = numbers.corr("spearman").abs() - np.eye(numbers.shape[1])
    return list(correlation.index[correlation.max() > 0.15])


def table_cell(name: str, table: pd.DataFrame, fault: str, column: str) -> Cell:
    step = 0.0 if fault == "new category" else _grid(table[column])
    draw = partial(_faulty, table, column, fault, step)
    return Cell("tables", f"{name}: {fault} in {column}", draw, _FAULTS[fault], name, fault, column)


def table_cells(data: Path, seed: int, names: tuple[str, ...]) -> Iterator[Cell]:
    """Each fault goes into a column drawn from the seed."""
    for name in names:
        table = load_table(name, data)
        numbers = table.select_dtypes("number")
        measured = [column for column in numbers if numbers[column].nunique() >= 15]
        choices = {"new category": [column for column in table if column not in numbers]}
        choices["shuffle"] = _related(numbers)
        for fault in _FAULTS:
            column = str(generator(seed, name + fault).choice(choices.get(fault, measured)))
            yield table_cell(name, table, fault, column)
