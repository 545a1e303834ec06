"""A measure's record, and its values. Shapes: N periods, the new one last, and K values each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rks_monitor.formatting import number, percent
from rks_monitor.stats import Floats, Indices, Mask, median, share_of
from rks_monitor.timeseries.score import Rule

ANY_CHANGE = ("shape", "moved", "spread", "pile", "levels")
_USUAL_RULE = Rule()
_HANDFUL = 4  # rows


class Units(NamedTuple):
    """`plain` undoes the scale that a measure is scored on. A mere score is never quoted."""

    plain: Callable[[Any], Any]
    is_share: bool = False
    is_quoted: bool = True

    def figure(self, value: float) -> str:
        return percent(float(np.clip(value, 0, 1))) if self.is_share else number(value)


SHARE, NUMBER, LOGARITHM = Units(share_of, is_share=True), Units(np.asarray), Units(np.exp)
SCORE = Units(np.asarray, is_quoted=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measure:
    """One number for each period, and usually for each column.

    Attributes
    ----------
    compute : callable
        From what it `reads` to its `Measurements`, or None where it does not apply. Whatever it
        chooses, it must choose without knowing which period is the new one.
    reads : str
        "profiles": a `Series`, of whole periods and then of each segment. "periods": only the
        first. "rows": `PooledRows`. "segments": the measurements of one column's segments.
        "steps": a snapshot's `Steps`, which take the place of all but the table's measures.
    about : str
        What is at fault when it is unusual.
    label : str
        Its name in a sentence. It may quote the fields of `detectors.wording.Particulars`.
    changes : tuple of str
        The descriptions of a column that agree with it; the first is its own.
    step : int
        Of a measure of the table: 0 for rows that are lost, 1 for too many, and 2 for stale ones.
    twin : Measure or None
        The plainer measure that speaks for it.
    unitless : bool
        It varies no more during an incident than before, whatever the column's new units.
    sharp : bool
        The world hardly moves it, so even a low score is a fault of the pipeline.
    after_accept : str
        How its old record moves to a new normal. One that compares a period with all the others
        is "dropped", since its long record says nothing of a short one.
    """

    compute: Callable[[Any], Any]
    reads: Literal["profiles", "periods", "rows", "segments", "steps"] = "profiles"
    about: Literal["values", "missing", "relation", "table", "joint"] = "values"
    label: str = ""
    changes: tuple[str, ...] = ANY_CHANGE
    units: Units = SHARE
    rule: Rule = _USUAL_RULE
    step: int = 0
    twin: Measure | None = None
    unitless: bool = False
    sharp: bool = False
    after_accept: Literal["shifted", "rescaled", "dropped", "kept"] = "shifted"


def measure(label: str = "", **fields: Any) -> Callable[[Callable[[Any], Any]], Measure]:
    """Make a `Measure` of the function that computes it."""
    return lambda compute: Measure(compute=compute, label=label, **fields)


class Measurements(NamedTuple):
    values: Floats  # (N, K); NaN where a period cannot tell
    weights: Floats  # (N, K) up to 1; less for a period with fewer rows than usual
    noise: Floats  # (K,) the standard error of sampling, in a period of the usual size
    owners: Indices  # (2, K) its subject twice, or a column and its partner
    parameters: Floats  # (K,) a threshold, a category's key, a probe's position or a degree
    kinds: NDArray[np.object_]  # (K,) the `Measure` of each, once they are collected

    def take(self, chosen: Any) -> Measurements:
        return Measurements._make(field[..., chosen] for field in self)

    def labelled(self, kind: Measure) -> Measurements:
        return self._replace(kinds=np.full(len(self.noise), kind))

    def of(self, *kinds: Measure) -> Mask:
        return np.array([kind in kinds for kind in self.kinds], dtype=bool)

    def having(self, field: str, value: Any = True) -> Mask:
        """Those whose `Measure` has this value in a field."""
        return np.array([getattr(kind, field) == value for kind in self.kinds], dtype=bool)

    def identities(self) -> list[tuple[Any, ...]]:
        """For pairing with another set: each one's kind, owners, and place among such."""
        seen: Counter[tuple[Any, ...]] = Counter()
        identities = []
        for key in zip(self.kinds, *self.owners.tolist(), strict=True):
            identities.append((*key, seen[key]))
            seen[key] += 1
        return identities

    def among(self, positions: Indices, n_periods: int) -> Measurements:
        """Those of some periods, placed at their positions among all."""
        values = np.full((n_periods, len(self.noise)), np.nan)
        weights = np.zeros_like(values)
        values[positions], weights[positions] = self.values, self.weights
        return self._replace(values=values, weights=weights)

    def fall_to_none(self, *, of_rest: bool = False) -> Measurements:
        """The logarithm of these shares, or of their complements, with half a row added."""
        plain = 1 - share_of(self.values) if of_rest else share_of(self.values)
        logs = np.log(plain + self.noise**2 / 2)
        return self._replace(values=logs, noise=np.ones_like(self.noise))


def measured(
    values: Floats,
    rows: Any,
    owners: Any,
    *,
    sampling: Any = 1.0,
    floor: Any = 0.0,
    parameters: Any = np.nan,
) -> Measurements:
    """(N, K) values, each from so many `rows`; None where their number does not matter.

    `sampling` is the standard error that one row would have, and `floor` is added to the noise.
    """
    size = values.shape[1]
    if rows is None:
        rows = np.ones(values.shape)
    else:  # among a handful of rows, one can make any figure
        rows = np.broadcast_to(
            rows / (1 + _HANDFUL**2 / np.maximum(rows, 1) ** 2) ** 2, values.shape
        )
    typical = np.nan_to_num(median(np.where(rows > 0, rows, np.nan)), nan=1)
    # A small period is shrunk as if all its variation were sampling noise, which errs to quiet.
    weights = np.sqrt(np.clip(np.nan_to_num(rows) / typical, 0, 1))
    return Measurements(
        values,
        weights,
        sampling / np.sqrt(typical) + floor + np.zeros(size),
        np.broadcast_to(owners, (2, size)),
        np.broadcast_to(np.asarray(parameters, dtype=float), size),
        np.full(size, None),
    )


def join(parts: Iterable[Measurements]) -> Measurements:
    return Measurements(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))
