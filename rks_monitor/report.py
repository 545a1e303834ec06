"""What a monitor returns for one batch."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from datetime import datetime
from typing import Any, Literal, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from rks_monitor.comparison.results import Comparison
from rks_monitor.errors import quoted
from rks_monitor.render import findings
from rks_monitor.render.words import printable
from rks_monitor.settings import ComparisonSettings
from rks_monitor.slices.places import Place, locate
from rks_monitor.tables.schema import SchemaChange

Status = Literal["new", "ongoing", "resolved"]


@dataclass(frozen=True, kw_only=True)
class SegmentResult:
    """The rows where `column` has the category `level`.

    `status` is "tested", "small", "new" or "gone".
    """

    column: str
    level: str
    status: str
    n_batch: int
    p_value: float | None
    top_column: str | None
    summary: str


@dataclass(frozen=True, kw_only=True)
class Incident:
    """One fault, for as long as it lasts.

    Attributes
    ----------
    column : str or None
        None for a fault of the whole table, such as its row count.
    change : str
        A `ColumnResult.change` or a `SchemaChange.change`; or "rows", "duplicates", "times",
        "stale" or "joint" (several columns together).
    status : str
        "new" in the batch that opens it, then "ongoing", and "resolved" in the batch that ends it.
    since : str
        The id of its first batch.
    where : str or None
        An SQL predicate for this batch's rows at fault, such as ``"country" = 'GBR'``, or for
        those that it lacks. None if the fault is in all rows, or cannot be placed.
    began : datetime or None
        The time of its first faulty row in UTC, if the fault started inside its first batch.
    """

    column: str | None
    change: str
    status: Status
    since: str
    summary: str
    where: str | None = None
    began: datetime | None = None

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "began": self.began and self.began.isoformat()}


@dataclass(frozen=True, kw_only=True)
class Impact:
    """What an alarm's change does to a model, from replaying that change on the reference.

    Attributes
    ----------
    changed : float
        The share of predictions that the change alters materially.
    columns : dict
        The same for each column's change alone, the largest first.
    metric : str or None
        This and the figures below are None unless the reference has labels.
    reference : float or None
        The model's performance on the reference.
    if_broken : float or None
        Its performance if the data is wrong, and the outcomes are as they were.
    if_real : float or None
        Its performance if the data is right, and the outcomes have changed with it.
    """

    changed: float
    columns: dict[str, float]
    summary: str
    metric: str | None = None
    reference: float | None = None
    if_broken: float | None = None
    if_real: float | None = None


@dataclass(frozen=True, kw_only=True)
class Report(Comparison):
    """A `Comparison`, and the monitor's verdict on it.

    Attributes
    ----------
    at : datetime
        The batch's time, in UTC.
    drift : bool
        Whether ``p_value <= alpha``.
    alarm : bool
        This batch should not be trusted.
    notify : bool
        Tell someone now: an alarm outside the cooldown. With ``notify_on="incident"``, only an
        alarm that opens an incident.
    incidents : list of Incident
        Those that this batch opened, continued or ended, in that order.
    impact : Impact or None
        Of an alarm that was checked with a model.
    reason : str
        Why it is or is not an alarm, in a sentence.
    period_p_value : float or None
        How unusual the batch is among past periods.
    report_id : str
        The same for a retry, and new when the data, settings or reference change.
    sequence : int
        The order in which the monitor first saw `batch_id`, from 0.
    revision : int
        0 for the first report of `batch_id`, and one more for each that supersedes it.
    checked_at : datetime
        When this report was made, in UTC.
    """

    monitor: str
    batch_id: str
    at: datetime
    drift: bool
    alarm: bool
    notify: bool
    reason: str
    schema_changes: list[SchemaChange]
    segments: list[SegmentResult]
    period_p_value: float | None
    top_column: str | None
    window: str
    reference_version: int
    report_id: str
    sequence: int
    revision: int
    checked_at: datetime
    incidents: list[Incident] = field(default_factory=list)
    impact: Impact | None = None

    def locate(self, table: Any) -> NDArray[np.bool_]:
        """Which rows of the checked table the faults of this report are in.

        A fault that is everywhere counts in every row of its periods. So does one that could
        not be placed, unless another could.
        """
        places = [Place.from_dict(place) for place in self.details.get("places", ())]
        if self.alarm and not places:  # an earlier release made this report
            places = [Place(extent="unknown", words="")]
        known = ComparisonSettings.model_fields.keys() & self.settings.keys()
        settings = ComparisonSettings.parse({name: self.settings[name] for name in known})
        return locate(places, table, settings, self.details.get("order", ()), self.witness)

    def to_dict(self) -> dict[str, Any]:
        return {
            **{f.name: getattr(self, f.name) for f in fields(self)},
            **super().to_dict(),
            "at": self.at.isoformat(),
            "checked_at": self.checked_at.isoformat(),
            "schema_changes": [asdict(change) for change in self.schema_changes],
            "segments": [asdict(segment) for segment in self.segments],
            "incidents": [incident.to_dict() for incident in self.incidents],
            "impact": self.impact and asdict(self.impact),
        }

    @classmethod
    def _from_dict(cls, data: Mapping[str, Any]) -> Self:
        parsed = {
            "at": datetime.fromisoformat(data["at"]),
            "checked_at": datetime.fromisoformat(data["checked_at"]),
            "schema_changes": [SchemaChange(**change) for change in data["schema_changes"]],
            "segments": [SegmentResult(**segment) for segment in data["segments"]],
            "incidents": list(map(_incident, findings.every_incident(data))),
            "impact": Impact(**data["impact"]) if data.get("impact") else None,
        }
        return super()._from_dict({**data, **parsed})


def _incident(plain: Mapping[str, Any]) -> Incident:
    began = plain.get("began") and datetime.fromisoformat(plain["began"])
    return Incident(**{**plain, "began": began})


def storable(report: Report) -> dict[str, Any]:
    """Earlier releases refuse an incident's field that they do not know, so those go apart."""
    data = report.to_dict()
    whole = [one for one in data["incidents"] if one["where"] or one["began"]]
    return data | {
        "incidents": [
            {name: value for name, value in one.items() if name not in ("where", "began")}
            for one in data["incidents"]
        ],
        "details": data["details"] | ({"incidents": whole} if whole else {}),
    }


def without_keys(report: Report) -> Report:
    """As a sink gets it: with no row's key, unless `send_keys` is set."""
    if report.settings.get("send_keys") or "places" not in report.details:
        return report
    places = [{**place, "keys": {}} for place in report.details["places"]]
    return replace(report, details={**report.details, "places": places})


@dataclass(frozen=True, kw_only=True)
class Notice(Report):
    """Labels have opened or ended a performance incident.

    It is the report of the latest labelled batch, with that news as its `reason` and `incidents`.
    It is never an `alarm`, and `notify` is true if an incident opened.
    """

    notice_id: str

    @classmethod
    def of(cls, report: Report, notice: Mapping[str, Any]) -> Notice:
        incidents = list(map(_incident, notice["incidents"]))
        news: dict[str, Any] = {
            "alarm": False,
            "notify": any(one.status == "new" for one in incidents),
            "reason": " ".join(map(performance_sentence, incidents)),
            "incidents": incidents,
            "top_column": incidents[0].column,
            "details": {**report.details, "performance": notice["performance"], "places": []},
            **{"columns": [], "schema_changes": [], "impact": None},
        }
        return cls(**{**vars(report), **news}, notice_id=notice["id"])

    def __str__(self) -> str:
        return printable(f"Performance of {self.monitor}: {self.reason}")


def performance_sentence(incident: Incident) -> str:
    since = f"batch {quoted([incident.since])}"
    if incident.status == "resolved":
        return f"The performance incident that began in {since} has ended."
    opening = "A performance incident" + (" opens" if incident.status == "new" else " goes on")
    return f"{opening}: since {since}, {incident.summary}."


@runtime_checkable
class Sink(Protocol):
    """Somewhere that reports go. One that has a method `send_notice` gets each `Notice` there."""

    def send(self, report: Report) -> None:
        """Deliver a report, or raise. It may be called twice with one report."""


def stored_report(data: Mapping[str, Any]) -> Report:
    """The inverse of `Report.to_dict`, for a report of any release."""
    return Report._from_dict(data)
