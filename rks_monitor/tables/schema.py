"""Which columns are monitored, and as what kind."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from rks_monitor.tables.typed import Kind

Form = Literal["plain", "point", "comma", "time", "boolean", "bits", "regions", "empty"]


@dataclass(frozen=True)
class ColumnSpec:
    """One monitored column, and how the reference wrote it, so that a batch is read alike.

    Attributes
    ----------
    width : int
        A vector's length. For categories, the digits that whole numbers are padded to with
        zeros; 0 leaves them as they are spelt.
    form : str
        For numbers: "point" or "comma" if they are formatted text with that decimal mark, or
        "time". For categories: "boolean" (true and false), "bits" (1 and 0), "regions" (where
        NA is a level), or "empty" if the reference has no values.
    stray_words : bool
        Whether the reference has words among its numbers, so that a batch may too.
    unit : str
        What the reference writes after each of its numbers, such as "kg".
    """

    name: str
    kind: Kind
    width: int = 1
    form: Form = "plain"
    stray_words: bool = False
    unit: str = ""


@dataclass(frozen=True)
class Schema:
    """The monitored columns in the reference's order, and why each other one is left out."""

    columns: tuple[ColumnSpec, ...]
    left_out: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    order: tuple[str, ...] = ()  # of all the reference's columns, for a batch with no names

    def to_dict(self) -> dict[str, Any]:
        columns = [asdict(spec) for spec in self.columns]
        lists = {"notes": list(self.notes), "order": list(self.order)}
        return {"columns": columns, "left_out": dict(self.left_out), **lists}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Schema:
        columns = tuple(ColumnSpec(**spec) for spec in data["columns"])
        return cls(columns, dict(data["left_out"]), tuple(data["notes"]), tuple(data["order"]))


@dataclass(frozen=True, kw_only=True)
class SchemaChange:
    """A monitored column that a batch lacks, or holds as another type."""

    column: str
    change: Literal["missing", "type"]
    message: str

    def __str__(self) -> str:
        return self.message
