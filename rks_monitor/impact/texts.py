"""Keys, labels and classes as text, so that 1, 1.0, "1" and True agree however they were saved."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Texts = NDArray[np.object_]  # None is a missing value

_INTEGER = re.compile(r"(-?\d+)\.0*")
_TRUTH = {"true": "1", "false": "0"}


def as_texts(column: pd.Series) -> Texts:
    """
    >>> as_texts(pd.Series([1, 1.0, "1.0", True, " true", "007", 2.5, None])).tolist()
    ['1', '1', '1', '1', '1', '007', '2.5', None]
    """
    codes, distinct = pd.factorize(column)
    return np.array([*map(_text, distinct), None], dtype=object)[codes]


def as_numbers(texts: Texts) -> NDArray[np.float64]:
    """NaN for what is not a finite number."""
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(dtype=float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def in_order(texts: Iterable[str | None]) -> list[str]:
    """The distinct ones, as scikit-learn orders a model's classes."""
    distinct = np.array(sorted({text for text in texts if text is not None}), dtype=object)
    numbers = as_numbers(distinct)
    return list(distinct if np.isnan(numbers).any() else distinct[np.argsort(numbers)])


def _text(value: Any) -> str | None:
    if isinstance(value, date):
        return pd.Timestamp(value).isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = str(value).strip()
    if match := _INTEGER.fullmatch(text):
        return match[1]
    return _TRUTH.get(text.lower(), text) or None
