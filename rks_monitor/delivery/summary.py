"""A report cut down to what fits in an XCom, an asset event or a webhook's body."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rks_monitor.report import Report

_FIELDS = (
    *("monitor", "batch_id", "at", "report_id", "alarm", "notify", "drift", "reason"),
    *("p_value", "period_p_value", "effect", "top_column", "n_batch", "n_reference"),
    *("window", "reference_version"),
)
_MOST_LISTED = 5


def summarise(report: Report) -> dict[str, Any]:
    """A small dict of plain JSON values, whose size does not grow with the table's width."""
    plain = report.to_dict()
    return {
        **{name: plain[name] for name in _FIELDS},
        "columns": plain["columns"][:_MOST_LISTED],
        "schema_changes": plain["schema_changes"][:_MOST_LISTED],
        "text": str(report),
    }
