"""A report cut down to what fits in an XCom, an asset event or a webhook's body."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from rks_monitor import render
from rks_monitor.errors import quoted
from rks_monitor.formatting import shortened
from rks_monitor.render import findings
from rks_monitor.report import Incident, Notice, Report

_FIELDS = (
    *("monitor", "batch_id", "at", "report_id", "alarm", "notify", "drift", "reason"),
    *("p_value", "period_p_value", "effect", "top_column", "n_batch", "n_reference"),
    *("window", "reference_version"),
)
_MOST_LISTED = 5
_MOST_INCIDENTS = 10
_NEWS_FIRST = ("new", "resolved", "ongoing")


def summarise(report: Report, link: str | None = None) -> dict[str, Any]:
    """A small dict of plain JSON values, whose size does not grow with the table's width."""
    plain = report.to_dict()
    columns = findings.blame(plain)[0] if report.alarm else plain["columns"]
    return {
        **{name: plain[name] for name in _FIELDS},
        "columns": columns[:_MOST_LISTED],
        "schema_changes": plain["schema_changes"][:_MOST_LISTED],
        "incidents": [
            {**incident.to_dict(), "summary": shortened(incident.summary)}
            for incident in _listed(report.incidents)
        ],
        **{f"n_{name}_incidents": count for name, count in incident_counts(report).items()},
        "impact": plain["impact"] and _shortened_impact(plain["impact"]),
        "performance": plain["details"].get("performance"),
        "text": str(report) if isinstance(report, Notice) else render.alert(plain),
        "report_url": link,
    }


def incident_counts(report: Report) -> dict[str, int]:
    """How many incidents are "new", "open" (the new ones too) and "resolved"."""
    statuses = [incident.status for incident in report.incidents]
    n_resolved = statuses.count("resolved")
    return {
        "new": statuses.count("new"),
        "open": len(statuses) - n_resolved,
        "resolved": n_resolved,
    }


def incident_lines(incidents: Sequence[Incident]) -> list[str]:
    """A line on each of the first few incidents, and a count of the rest."""
    lines = []
    for incident in _listed(incidents):
        subject = "the whole table" if incident.column is None else quoted([incident.column])
        lines.append(
            f"{incident.status.capitalize()}: {subject}, which began in batch "
            f"{quoted([incident.since])}: {shortened(incident.summary)}"
        )
    if len(incidents) > len(lines):
        lines.append(f"And {len(incidents) - len(lines):,} more.")
    return lines


def _listed(incidents: Sequence[Incident]) -> list[Incident]:
    ordered = sorted(incidents, key=lambda incident: _NEWS_FIRST.index(incident.status))
    return ordered[:_MOST_INCIDENTS]


def _shortened_impact(impact: dict[str, Any]) -> dict[str, Any]:
    largest = sorted(impact["columns"].items(), key=lambda item: -item[1])[:_MOST_LISTED]
    return {**impact, "columns": dict(largest), "summary": shortened(impact["summary"])}
