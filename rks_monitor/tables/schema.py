"""Which columns are monitored, and as what kind."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

from rks_monitor.tables import names, tokens
from rks_monitor.tables.typed import Column, Kind

Form = Literal[
    "plain",
    "point",
    "comma",
    "time",
    "duration",
    "m:ss",
    "boolean",
    "bits",
    "regions",
    "mixed",
    "empty",
]
Change = Literal["missing", "type", "absent", "gaps", "repeats", "shape"]


@dataclass(frozen=True)
class ColumnSpec:
    """One monitored column, and how the reference wrote it, so that a batch is read alike.

    Attributes
    ----------
    width : int
        A vector's length. For categories, the digits that integers are padded to with
        zeros; 0 leaves them as they are spelt.
    form : str
        For numbers: "point" or "comma" if they are formatted text with that decimal mark, "time",
        "duration", or "m:ss" for durations in which 4:31 is minutes and seconds. For categories:
        "boolean" (true and false), "bits" (1 and 0), "regions" (where NA is a category), "mixed"
        (numbers beside words), or "empty" if the reference has no values.
    stray_words : bool
        Whether the reference has words among its numbers, so that a batch may too.
    unit : str
        What the reference writes beside each of its numbers, such as "kg" or "USD".
    rounded : bool
        Whether the reference's numbers have few decimal places, so that a trace beyond is noise.
    missing_share : float, optional
        For what may be a field, the share of rows without it. A batch may lack an optional key.
    either_mark : bool
        Whether the reference leaves the decimal mark open, so that a batch's 1.234 follows the
        setting `decimal` and its other columns, as in a file.
    truths : tuple of str
        The reference's own words for true and false, such as "Yes" and "No".
    decimals : tuple of str
        The categories that look like decimals, as the reference writes them.
    secret : str
        For a private column, the mark of the secret that made its tokens.
    """

    name: str
    kind: Kind
    width: int = 1
    form: Form = "plain"
    stray_words: bool = False
    unit: str = ""
    rounded: bool = False
    missing_share: float | None = None
    either_mark: bool = False
    truths: tuple[str, ...] = ()
    decimals: tuple[str, ...] = ()
    secret: str = ""

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> ColumnSpec:
        lists = {key: tuple(data[key]) for key in ("truths", "decimals") if key in data}
        return cls(**{**data, **lists})

    def to_dict(self) -> dict[str, Any]:
        """Without what is as by default."""
        changed = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}
        return {k: list(v) if isinstance(v, tuple) else v for k, v in changed.items()}


@dataclass(frozen=True)
class Watch:
    """What the reference showed of a column whose values always differ, such as an id.

    Attributes
    ----------
    holds : str
        What the column is taken for, such as "an id".
    missing, odd : float
        The largest share of missing values, and of values of another form, in any stretch.
    twins : float, optional
        At most how many other rows have a row's value, on average. None allows any repeats.
    most_repeats : int
        How often the commonest value repeats.
    shapes, prefix, length, example
        The form of the values. An empty prefix, or a length of 0, allows any.
    top : float
        For a private column, the largest share of one value in any stretch.
    """

    name: str
    holds: str
    n_rows: int
    missing: float
    odd: float = 1.0
    twins: float | None = None
    most_repeats: int = 0
    shapes: tuple[str, ...] = ()
    prefix: str = ""
    length: int = 0
    example: str = ""
    top: float = 1.0


@dataclass(frozen=True)
class Schema:
    """The monitored columns in the reference's order, and why each other one is left out."""

    columns: tuple[ColumnSpec, ...]
    left_out: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    order: tuple[str, ...] = ()  # the reference's columns, and then the parts of nested ones
    watched: tuple[Watch, ...] = ()

    @property
    def private(self) -> dict[str, str]:
        """The columns that hold tokens, each with the mark of its secret."""
        marks = {watch.name: tokens.mark_in(watch.example) for watch in self.watched}
        marks |= {spec.name: spec.secret for spec in self.columns if spec.secret}
        return {name: mark for name, mark in marks.items() if mark}

    def can_join(self, name: str, key: Column) -> bool:
        """Not if it holds tokens that were made without the reference's secret."""
        mark = tokens.mark_in("".join(key.categories[:1]))
        return mark is None or tokens.NO_SECRET != mark == self.private.get(name, mark)

    def named(self, wanted: Iterable[str]) -> frozenset[str]:
        """The columns that some names stand for. A nested column stands for all its parts."""
        available = [*(spec.name for spec in self.columns), *self.left_out]
        return frozenset().union(*names.covered(wanted, available).values())

    def to_dict(self) -> dict[str, Any]:
        return {
            "columns": [spec.to_dict() for spec in self.columns],
            "left_out": dict(self.left_out),
            "notes": list(self.notes),
            "order": list(self.order),
            "watched": [{**asdict(watch), "shapes": list(watch.shapes)} for watch in self.watched],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Schema:
        columns = tuple(map(ColumnSpec.from_dict, data["columns"]))
        watched = tuple(
            Watch(**{**watch, "shapes": tuple(watch["shapes"])})
            for watch in data.get("watched", ())
        )
        notes, order = tuple(data["notes"]), tuple(data["order"])
        return cls(columns, dict(data["left_out"]), notes, order, watched)


@dataclass(frozen=True, kw_only=True)
class SchemaChange:
    """How a batch's column breaks with the reference's.

    A tested column is "missing", or holds another "type". An id, a time or free text is "absent",
    or has more missing values ("gaps"), more "repeats" or another "shape".
    """

    column: str
    change: Change
    message: str

    @property
    def breaks_test(self) -> bool:
        """Whether a column that should be tested cannot be."""
        return self.change in ("missing", "type")

    def __str__(self) -> str:
        return self.message
