"""What a result comes to: its verdict, and the columns that are worth a reader's time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

Result = Mapping[str, Any]

# A bare comparison has no alpha, so its wording follows the two customary levels.
_CLEAR, _LIKELY = 0.01, 0.05
_SMALL_EFFECT = 0.05


@dataclass(frozen=True)
class Verdict:
    """`tone` is "alarm", "drift" or "quiet"."""

    tone: str
    headline: str
    reason: str


def verdict(result: Result) -> Verdict:
    if "alarm" in result:
        if result["alarm"]:
            return Verdict("alarm", "Alarm", result["reason"])
        period_p_value = result.get("period_p_value")
        unusual = result["drift"] if period_p_value is None else period_p_value <= level(result)
        # A muted column has no say in the p-value.
        unusual = unusual or _period(result).get("unusual")
        return Verdict("drift" if unusual else "quiet", "No alarm", result["reason"])
    p_value = result.get("p_value")
    if p_value is None:
        return Verdict("drift", "Not tested", "The two tables could not be compared.")
    if p_value <= _CLEAR:
        return Verdict("alarm", "Drift", "The batch differs from the reference.")
    if p_value <= _LIKELY:
        return Verdict("drift", "Possible drift", "The batch may differ from the reference.")
    return Verdict("quiet", "No drift found", "The samples differ no more than chance allows.")


def level(result: Result) -> float:
    """The p-value at which a monitor alarms: `alpha`, or the least that its periods can give."""
    alpha = (result.get("settings") or {}).get("alpha", _CLEAR)
    return float(_period(result).get("level") or alpha)


def _period(result: Result) -> Result:
    """The details of a judgement among periods; empty if there was none."""
    return (result.get("details") or {}).get("period") or {}


def incidents(result: Result, *statuses: str, trends: bool = False) -> list[Result]:
    """Those of some statuses. A comparison, or a report of the first release, has none."""
    found = (one for one in every_incident(result) if one["status"] in statuses)
    return [one for one in found if (one["change"] == "trend") == trends]


def every_incident(result: Result) -> list[Result]:
    """With `where` and `began`, which a stored report keeps apart."""
    whole = (result.get("details") or {}).get("incidents", ())
    return [
        next((own for own in whole if own.items() >= one.items()), one)
        for one in result.get("incidents") or ()
    ]


def places(result: Result) -> list[Result]:
    """Each has an incident's column and change, and its `Place`. Earlier releases made none."""
    return (result.get("details") or {}).get("places", [])


def place(result: Result, incident: Result) -> Result | None:
    subject = incident["column"], incident["change"]
    return next((one for one in places(result) if (one["column"], one["change"]) == subject), None)


def listed_rows(result: Result) -> Result | None:
    """The first place that names some rows."""
    return next((one for one in places(result) if one["rows"] or one["keys"]), None)


def is_joint(result: Result) -> bool:
    """Whether several columns are at fault together, and none of them alone."""
    return any(one["change"] == "joint" for one in incidents(result, "new", "ongoing"))


def witness_is_by_periods(result: Result) -> bool:
    """Whether the witness was sought for what is unusual, and not for all that differs."""
    details = result.get("details") or {}
    return "period" in details and "witness_encoder" in details


def rows_differ(result: Result) -> bool:
    """Whether the test found a difference. A broken schema or a segment alarms without one."""
    p_value = result.get("p_value")
    differ = result.get("drift") or (p_value is not None and p_value <= _LIKELY)
    return bool(differ) and verdict(result).tone != "quiet"


def region(result: Result) -> Result | None:
    """The region of the data that moved, if the test found one."""
    return (result.get("details") or {}).get("region") if rows_differ(result) else None


def blame(result: Result) -> tuple[list[Result], list[Result]]:
    """The columns that changed, most to blame first, and those that may only echo them.

    One faulty column upsets its relation to every column that goes with it.
    """
    blamed: list[Result] = []
    echoes: list[Result] = []
    at_fault = {one["column"] for one in incidents(result, "new", "ongoing")}
    for column in _changed_columns(result, at_fault):
        outweighed = column["name"] not in at_fault and any(
            other["change"] != "relation"
            and (other["relation_p_value"] or 1) <= _LIKELY
            and other["effect"] > column["effect"]
            for other in blamed
        )
        (echoes if column["change"] == "relation" and outweighed else blamed).append(column)
    return blamed, echoes


def _changed_columns(result: Result, at_fault: set[str | None]) -> list[Result]:
    if verdict(result).tone == "quiet":
        return []
    columns = result.get("columns") or ()
    if period := _period(result):
        # Nearly every column differs on a real day, so only the unusual ones are news.
        names = set(period["unusual"])
    else:
        changed = [column for column in columns if column["change"] != "none"]
        # With millions of rows, changes that are too small to matter are significant too.
        least = (result.get("settings") or {}).get("min_effect", _SMALL_EFFECT)
        large = [column for column in changed if column["effect"] >= least]
        names = {column["name"] for column in large or changed[:1]}
    if result.get("alarm") and not result.get("schema_changes") and not is_joint(result):
        names.add(result.get("top_column"))
    # A column that broke has a section of its own, and its values may be as they were.
    names |= at_fault - {change["column"] for change in result.get("schema_changes") or ()}
    return [column for column in columns if column["name"] in names]


def flagged_segments(result: Result) -> list[Result]:
    """The segments that appeared, vanished or drifted."""
    return [
        segment
        for segment in result.get("segments") or ()
        if segment["status"] in ("new", "gone")
        or (segment["p_value"] is not None and segment["p_value"] <= level(result))
    ]


def weights(witness: Result, most: int) -> list[tuple[str, float]]:
    """The witness's heaviest features, heaviest first, less any that it does not use."""
    heaviest = sorted(witness["direction"].items(), key=lambda item: -abs(item[1]))[:most]
    return [(name, weight) for name, weight in heaviest if weight]
