"""What a result comes to: its verdict, and the columns that are worth a reader's time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rks_monitor.render import words

Result = Mapping[str, Any]

# A bare comparison has no alpha, so its wording follows the two customary levels.
_CLEAR, _LIKELY = 0.01, 0.05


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
        return Verdict("drift" if result["drift"] else "quiet", "No alarm", result["reason"])
    p_value = result.get("p_value")
    if p_value is None:
        return Verdict("drift", "Not tested", "The two tables could not be compared.")
    if p_value <= _CLEAR:
        return Verdict("alarm", "Drift", "The batch differs from the reference.")
    if p_value <= _LIKELY:
        return Verdict("drift", "Possible drift", "The batch may differ from the reference.")
    return Verdict("quiet", "No drift found", "The samples differ no more than chance allows.")


def blamed(result: Result) -> list[Result]:
    """The columns that changed, most to blame first; none when the batch did not drift."""
    drifted = result.get("alarm") or result.get("drift") or verdict(result).tone != "quiet"
    if not drifted:
        return []
    return [column for column in result.get("columns") or () if _changed(column, result)]


def _changed(column: Result, result: Result) -> bool:
    if column["name"] == result.get("top_column") and result.get("alarm"):
        return True
    p_values = (column["p_value"], column["relation_p_value"])
    return any(p is not None and p <= _LIKELY for p in p_values)


def flagged_segments(result: Result) -> list[Result]:
    """The segments that appeared, vanished or drifted."""
    alpha = (result.get("settings") or {}).get("alpha", _CLEAR)
    return [
        segment
        for segment in result.get("segments") or ()
        if segment["status"] in ("new", "gone")
        or (segment["p_value"] is not None and segment["p_value"] <= alpha)
    ]


def weights(witness: Result, most: int) -> list[tuple[str, float]]:
    """The witness's heaviest features, heaviest first."""
    return sorted(witness["direction"].items(), key=lambda item: -abs(item[1]))[:most]


def figures(result: Result) -> str:
    """The numbers behind the verdict, on one line."""
    parts = []
    if result.get("p_value") is not None:
        parts.append(f"p = {words.p_value(result['p_value'])}")
        if result.get("period_p_value") is not None:
            parts.append(f"among past periods p = {words.p_value(result['period_p_value'])}")
        parts.append(f"effect {result['effect']:.2f}")
    parts.append(f"{words.counted(result['n_batch'], 'row')} against {result['n_reference']:,}")
    return ", ".join(parts)
