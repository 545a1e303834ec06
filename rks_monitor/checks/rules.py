"""From a signal to an alarm: effect, persistence and cooldown, and the sentence that says why."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rks_monitor.checks.signals import Signal
from rks_monitor.settings import MonitorSettings

Summary = Mapping[str, Any]

ADVICE_WINDOW = 10


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """`flagged` is what the batch alone earns; `alarm` is that once persistence agrees."""

    flagged: bool
    alarm: bool
    notify: bool
    reason: str


def look_back(settings: MonitorSettings) -> int:
    """How many earlier batches the rules read."""
    return max(settings.persistence[1] - 1, settings.cooldown, ADVICE_WINDOW)


def decide(
    signal: Signal,
    breaks: Sequence[str],
    earlier: Sequence[Summary],
    version: int,
    settings: MonitorSettings,
) -> Verdict:
    """`breaks` are sentences that each make an alarm outright; `earlier` is newest first."""
    needed, among = settings.persistence
    small = signal.raised and signal.effect_upper < settings.min_effect
    flagged = bool(breaks) or (signal.raised and not small)
    # A new reference starts the count afresh.
    recent = [past for past in earlier[: among - 1] if past["reference_version"] == version]
    count = flagged + sum(past["flagged"] for past in recent)
    alarm = bool(breaks) or (flagged and count >= needed)
    if breaks:
        more = f" There are {len(breaks) - 1:,} more such faults." if len(breaks) > 2 else ""
        reason = " ".join(breaks[: 1 if more else 2]) + more
    elif small:
        reason = f"{signal.finding}, but the effect is below min_effect ({settings.min_effect:g})."
    elif flagged and not alarm:
        reason = (
            f"{signal.finding}, but that makes only {count} of the last {among} batches, "
            f"and persistence asks for {needed}."
        )
    else:
        reason = f"{signal.finding}."
    cooling = any(past["notify"] for past in earlier[: settings.cooldown])
    return Verdict(flagged=flagged, alarm=alarm, notify=alarm and not cooling, reason=reason)


def recent_alarms(verdict: Verdict, earlier: Sequence[Summary]) -> tuple[int, int] | None:
    """How many of the last few batches were flagged, and of how many, if it is most of them."""
    flags = [verdict.flagged, *(past["flagged"] for past in earlier[: ADVICE_WINDOW - 1])]
    is_most = verdict.flagged and sum(flags) >= 3 and 2 * sum(flags) > len(flags)
    return (sum(flags), len(flags)) if is_most else None
