"""The kinds of fault that pipelines make. The benchmarks put in the same."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

Rng = np.random.Generator
Change = Callable[..., pd.DataFrame]  # of a period's rows, a generator and some columns' names


class FaultKind(NamedTuple):
    change: Change
    suits: tuple[str, ...]  # kinds of column
    n_columns: int = 1


def with_fault(rows: pd.DataFrame, fault: str, columns: Sequence[str], rng: Rng) -> pd.DataFrame:
    return FAULTS[fault].change(rows, rng, *columns)


def times(factor: float) -> Change:
    """The values keep as many decimal places as they had, as a unit's conversion leaves them."""

    def fault(rows: pd.DataFrame, rng: Rng, column: str) -> pd.DataFrame:
        values = rows[column].astype(float)
        known = values.dropna()
        digits = next((n for n in range(7) if np.allclose(known, known.round(n), 0, 1e-9)), 15)
        return _with(rows, column, (values * factor).round(digits))

    return fault


def _replaced(share: float, value: float) -> Change:
    def fault(rows: pd.DataFrame, rng: Rng, column: str) -> pd.DataFrame:
        chosen = rng.permutation(len(rows)) < max(round(share * len(rows)), 1)
        return _with(rows, column, rows[column].mask(chosen, value))

    return fault


def _shuffled(rows: pd.DataFrame, rng: Rng, column: str) -> pd.DataFrame:
    return _with(rows, column, rng.permutation(rows[column].to_numpy()))


def _stuck(rows: pd.DataFrame, rng: Rng, column: str) -> pd.DataFrame:
    return _with(rows, column, rows[column].dropna().iloc[0])


def _swapped(rows: pd.DataFrame, rng: Rng, one: str, other: str) -> pd.DataFrame:
    return _with(_with(rows, one, rows[other]), other, rows[one])


def _renamed(rows: pd.DataFrame, rng: Rng, column: str) -> pd.DataFrame:
    commonest = rows[column].mode()[0]
    return _with(rows, column, rows[column].replace(commonest, f"{commonest}_v2"))


def _lost(rows: pd.DataFrame, rng: Rng, column: str) -> pd.DataFrame:
    return rows[rows[column] != rows[column].mode()[0]]


def _twice(rows: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    return pd.concat([rows, rows], ignore_index=True)


def _with(rows: pd.DataFrame, column: str, values: object) -> pd.DataFrame:
    rows = rows.copy()
    rows[column] = values
    return rows


_NUMBERS, _CATEGORIES = ("numeric",), ("categorical",)
_ANY = ("numeric", "categorical", "text")
FAULTS = {
    "times 1.609": FaultKind(times(1.609), _NUMBERS),
    "times 100": FaultKind(times(100), _NUMBERS),
    "zero in 30%": FaultKind(_replaced(0.3, 0), _NUMBERS),
    "-999 in 5%": FaultKind(_replaced(0.05, -999), _NUMBERS),
    "missing in 30%": FaultKind(_replaced(0.3, np.nan), _ANY),
    "shuffled": FaultKind(_shuffled, _ANY),
    "stuck": FaultKind(_stuck, _ANY),
    "swapped": FaultKind(_swapped, _NUMBERS, 2),
    "category renamed": FaultKind(_renamed, _CATEGORIES),
    "category lost": FaultKind(_lost, _CATEGORIES),
    "loaded twice": FaultKind(_twice, _ANY, 0),
}
