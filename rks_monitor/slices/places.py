"""Where a fault is, as a report keeps it, and which rows of a table that comes to."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from rks_monitor.comparison.results import Witness
from rks_monitor.errors import quoted
from rks_monitor.readers.predictions import open_scored
from rks_monitor.settings import ComparisonSettings
from rks_monitor.slices.predicates import Condition, Predicate, read_for, rows_where
from rks_monitor.stats import Mask
from rks_monitor.tables import names
from rks_monitor.tables.outputs import is_output

Extent = Literal["some", "all", "unknown", "absent"]

_log = logging.getLogger("rks_monitor")


@dataclass(frozen=True, kw_only=True)
class Place:
    """The rows of one fault.

    Attributes
    ----------
    extent : str
        Of the rows that meet `predicate`, "some" means that the fault is in them, and in no
        others. With "all" and "unknown", the predicate only holds the periods at fault. "absent"
        means that the batch should have had such rows.
    witness_above : float or None
        The rows must also score above this.
    words : str
        Such as "28 of 231 rows, those where ...".
    what : str
        The fault's summary without those words, if it has them.
    rows : list of int
        The positions of a few that are at fault, the clearest first.
    keys : dict
        Each key column's values in those rows.
    """

    extent: Extent
    words: str
    what: str = ""
    predicate: Predicate = ()
    sql: str | None = None
    witness_above: float | None = None
    rows: list[int] = field(default_factory=list)
    keys: dict[str, list[str]] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "predicate": [condition.to_dict() for condition in self.predicate]}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Place:
        known = {f.name: data[f.name] for f in fields(cls) if f.name in data}
        return cls(**{**known, "predicate": tuple(map(Condition.from_dict, data["predicate"]))})


def locate(
    places: Sequence[Place],
    table: Any,
    settings: ComparisonSettings,
    order: Sequence[str],
    witness: Witness | None,
) -> Mask:
    """The rows in any of the places. `order` has the reference's columns, if they may be needed."""
    found = [np.zeros(0, dtype=bool)]
    kinds = ("some", "all") if any(one.extent == "some" for one in places) else ("all", "unknown")
    places = [place for place in places if place.extent in kinds]
    for frame in open_scored(table, None, settings, "the table").frames():
        if len(found) == 1:
            places = _applicable(places, list(frame.columns))
        conditions = [condition for place in places for condition in place.predicate]
        typed = read_for(conditions, frame, settings, order)
        chosen = np.zeros(len(frame), dtype=bool)
        for place in places:
            own = rows_where(place.predicate, typed)
            if place.witness_above is not None and witness is not None and len(frame):
                own &= witness.score(frame) > place.witness_above
            chosen |= own
        found.append(chosen)
    return np.concatenate(found)


def _applicable(places: Sequence[Place], columns: list[str]) -> list[Place]:
    """Predictions that were given beside a table are not in it."""
    outputs = {one.column for place in places for one in place.predicate if is_output(one.column)}
    if lacking := outputs - names.locate(outputs, columns).keys():
        _log.warning(
            "The table has no %s, so the faults in its predictions are not located. "
            "Add the predictions to it under such names.",
            quoted(sorted(lacking)),
        )
    return [place for place in places if lacking.isdisjoint(one.column for one in place.predicate)]
