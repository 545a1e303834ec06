"""Which columns are monitored, and as what kind."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from rks_monitor.tables.typed import Kind


@dataclass(frozen=True)
class ColumnSpec:
    name: str
    kind: Kind
    width: int = 1  # of a vector


@dataclass(frozen=True)
class Schema:
    """The monitored columns in the reference's order, and why each other one is left out."""

    columns: tuple[ColumnSpec, ...]
    left_out: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        columns = [asdict(spec) for spec in self.columns]
        return {"columns": columns, "left_out": dict(self.left_out), "notes": list(self.notes)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Schema:
        columns = tuple(ColumnSpec(**spec) for spec in data["columns"])
        return cls(columns, dict(data["left_out"]), tuple(data["notes"]))


@dataclass(frozen=True, kw_only=True)
class SchemaChange:
    """A monitored column that a batch lacks, or holds as another type."""

    column: str
    change: Literal["missing", "type"]
    message: str

    def __str__(self) -> str:
        return self.message
