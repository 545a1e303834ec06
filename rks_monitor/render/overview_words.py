"""The words of a store's overview, which its page and its terminal table share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from rks_monitor.render import performance_chart, words

Standing = Mapping[str, Any]

TONES = {
    "damaged": "alarm",
    "incident": "alarm",
    "overdue": "drift",
    "unused": "plain",
    "ok": "quiet",
}
_STATES = {
    "damaged": "damaged",
    "incident": "with an open incident",
    "overdue": "overdue",
    "unused": "with no batch yet",
    "ok": "in order",
}


def tally(monitors: Sequence[Standing]) -> str:
    """Each monitor counts once, under the worst that is true of it.

    >>> tally([{"status": "overdue"}, {"status": "ok"}, {"status": "ok"}])
    '3 monitors: 1 overdue, 2 in order'
    """
    if not monitors:
        return "The store has no monitors"
    counts = Counter(monitor["status"] for monitor in monitors)
    parts = [f"{counts[status]:,} {state}" for status, state in _STATES.items() if counts[status]]
    return f"{words.counted(len(monitors), 'monitor')}: {', '.join(parts)}"


def next_batch(monitor: Standing, now: datetime) -> str:
    if monitor["due"] is None:
        return ""
    if monitor["overdue_seconds"]:
        return f"{words.duration(monitor['overdue_seconds'])} overdue"
    seconds = (datetime.fromisoformat(monitor["due"]) - now).total_seconds()
    return f"due in {words.duration(seconds)}" if seconds > 0 else "due now"


def lateness(monitor: Standing) -> str:
    last = f"The last is {words.printable(monitor['last_batch']['batch_id'], 80)}."
    if not monitor["overdue_seconds"]:
        return f"its batches are on time again. {last}"
    return f"its next batch is {words.duration(monitor['overdue_seconds'])} overdue. {last}"


def furthest(row: Standing, most: int = 3) -> str:
    pairs = list(row.get("distances", {}).items())[:most]
    return ", ".join(f"{words.printable(name, 40)} {distance:.2f}" for name, distance in pairs)


def drift(monitor: Standing) -> list[str]:
    """Sentences on how far it has come from its reference, and how its model does."""
    sentences, figures = [], monitor.get("performance")
    if monitor.get("distances"):
        sentences.append(f"Furthest from the reference: {furthest(monitor)}.")
    if names := [words.subject(one) for one in monitor.get("trends", ())]:
        sentences.append(f"Trends: {words.listed(list(dict.fromkeys(names)))}.")
    if figures:
        estimated, value = (performance_chart.figure(figures[k]) for k in ("estimated", "value"))
        batch, name = words.printable(figures["batch_id"], 40), figures["metric"]
        metric = performance_chart.metric_name(name)
        sentences.append(f"In batch {batch}, {metric}: estimated {estimated}, realised {value}.")
    if changed := monitor.get("reference_changed"):
        since = words.printable(changed["batch_id"], 40)
        sentences.append(f"The reference is version {changed['version']} since batch {since}.")
    return sentences


def recent_alarms(monitor: Standing) -> str:
    history = monitor["history"]
    return f"{sum(batch['alarm'] for batch in history)} of {len(history)}" if history else ""
