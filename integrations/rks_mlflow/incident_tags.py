"""A report's incidents as a run's tags, which a person sees on the run's page."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime
from typing import TYPE_CHECKING

from rks_monitor.delivery.summary import incident_lines

if TYPE_CHECKING:
    from rks_monitor import Report

_LONGEST_TAG = 5_000  # the least that MLflow promises for any backend


def tags(report: Report, logged: Mapping[str, str], prefix: str) -> dict[str, str]:
    """The incidents as of the latest batch. A backfill leaves the `logged` tags as they are."""
    text_tag, time_tag = f"rks.{prefix}incidents", f"rks.{prefix}incidents_at"
    if time_tag in logged and report.at < datetime.fromisoformat(logged[time_tag]):
        return {}
    text = "\n".join(incident_lines(report.incidents)) or "None."
    return {text_tag: tag_text(text), time_tag: report.at.isoformat()}


def tag_text(text: str) -> str:
    return text.encode(errors="replace")[:_LONGEST_TAG].decode(errors="ignore")
