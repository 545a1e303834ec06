"""What a comparison returns."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rks_monitor import render

CLEAR = 0.05  # an adjusted p-value up to this earns a column a description
PLAIN = 0.005  # a change that the sample saw this clearly keeps the sample's words


@dataclass(frozen=True, kw_only=True)
class Witness:
    """The neuron that best tells the two samples apart at one degree.

    On a row's standardised features ``z`` its value is
    ``(scale * max(direction . z - offset, 0)) ** degree``; at degree 0 it is 1 where
    ``direction . z >= offset``.

    Attributes
    ----------
    direction : dict
        Feature name to weight, of unit length.
    offset : float
        Where the neuron turns on, along `direction`.
    scale : float
        Converts standardised units to those in which the statistic was measured.
    reference_share, batch_share : float
        The share of each sample that turns the neuron on, counted on held-out rows.
    """

    degree: int
    direction: dict[str, float]
    offset: float
    scale: float
    reference_share: float
    batch_share: float
    _encoder: Mapping[str, Any] = field(repr=False, compare=False)

    def score(self, table: Any) -> NDArray[np.float64]:
        """The neuron's value for each row of a table. The rows that moved score highest."""
        from rks_monitor.comparison.witness_values import score_table

        return score_table(self, self._encoder, table)

    def to_dict(self) -> dict[str, Any]:
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "_encoder"}
        return {**plain, "direction": dict(self.direction)}


@dataclass(frozen=True, kw_only=True)
class DegreeResult:
    """One degree's statistic, its own p-value, and the witness that attains it."""

    degree: int
    statistic: float
    p_value: float
    witness: Witness

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "witness": self.witness.to_dict()}


@dataclass(frozen=True, kw_only=True)
class ColumnResult:
    """What happened to one column.

    Attributes
    ----------
    p_value : float or None
        For a change in this column alone, adjusted for the number of columns.
    relation_p_value : float or None
        For a change in its relationship to the other columns, adjusted likewise.
    effect : float
        Cohen's h of the two samples' shares in the region where they differ most clearly.
    change : str
        "moved", "spread", "new_level", "lost_level", "levels", "gaps", "pile", "shape",
        "relation" or "none".
    summary : str
        The change in words and in the column's units, without the column's name.
    """

    name: str
    kind: str
    p_value: float | None
    relation_p_value: float | None
    effect: float
    change: str
    summary: str


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The result of testing a batch against a reference.

    Attributes
    ----------
    p_value : float or None
        Of the aggregated test. None only in a report whose batch could not be tested.
    effect : float
        The largest Cohen's h among the witnesses and the columns.
    effect_upper : float
        An upper confidence bound for `effect`.
    degrees : dict
        Degree to its statistic, p-value and witness.
    witness : Witness or None
        The most telling of the witnesses. In a report with periods, the neuron that shows what
        is unusual about the batch.
    columns : list
        Every tested column, most to blame first.
    n_reference, n_batch : int
        Rows in each table.
    rows_used : dict
        For each stage that ran, "test" and "counts", the rows of each side that it used.
    n_permutations : int
        Permutations run; fewer than asked for when the batch was plainly quiet.
    settings : dict
        The settings that were used.
    """

    p_value: float | None
    effect: float
    effect_upper: float
    degrees: dict[int, DegreeResult]
    witness: Witness | None
    columns: list[ColumnResult]
    n_reference: int
    n_batch: int
    rows_used: dict[str, dict[str, int]]
    n_permutations: int
    notes: list[str]
    settings: dict[str, Any]
    # Plain JSON values for charts and for scoring rows; not part of the stable interface.
    #   histograms: {column: see explain.histogram}, for the columns most to blame
    #   nulls: {str(degree): {observed, edges, counts}}, the search's values over the splits
    #   statistics: {name: p-value} of every statistic in the aggregate
    #   projection: {edges, reference, batch}, each sample's shares along the witness
    #   top_rows: [{position, score}], the batch rows that the witness scores highest
    #   region: {summary, columns, reference_share, batch_share, n_rows, rows}, if one moved
    #   encoder: how a table becomes standardised features
    #   witness_encoder: the same for `witness`, where that has its own
    #   relations: {column: see explain.scatter}, for the columns whose relation changed
    details: dict[str, Any] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain JSON values, with no NaN or infinity."""
        return {
            **{f.name: getattr(self, f.name) for f in fields(Comparison)},
            "degrees": {str(degree): result.to_dict() for degree, result in self.degrees.items()},
            "witness": self.witness and self.witness.to_dict(),
            "columns": [asdict(column) for column in self.columns],
            "notes": list(self.notes),
        }

    @classmethod
    def _from_dict(cls, data: Mapping[str, Any]) -> Self:
        details = data["details"]

        def witness(plain: Mapping[str, Any], encoder: str = "encoder") -> Witness:
            return Witness(**plain, _encoder=details.get(encoder) or details["encoder"])

        values = {f.name: data[f.name] for f in fields(cls)}
        values["degrees"] = {
            int(degree): DegreeResult(**{**result, "witness": witness(result["witness"])})
            for degree, result in data["degrees"].items()
        }
        values["witness"] = data["witness"] and witness(data["witness"], "witness_encoder")
        values["columns"] = [ColumnResult(**column) for column in data["columns"]]
        return cls(**values)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the self-contained HTML report, and write it to `path` if one is given."""
        return render.html(self.to_dict(), path=path)

    def __str__(self) -> str:
        return render.text(self.to_dict())

    def _repr_html_(self) -> str:
        return render.notebook(self.to_dict())
