"""The few lines with which an alarm begins, wherever it is shown."""

from __future__ import annotations

from typing import NamedTuple

from rks_monitor.errors import quoted
from rks_monitor.formatting import shortened
from rks_monitor.render import commands, findings, words
from rks_monitor.render.findings import Result

_MOST_FAULTS = 5


class Line(NamedTuple):
    """`label` is empty where it goes on with the line above."""

    label: str
    text: str
    command: str = ""


def leading(result: Result) -> list[Result]:
    """The incidents that a report is about. Beside a new one, those already known are not."""
    return findings.incidents(result, "new") or findings.incidents(result, "ongoing")


def lines(result: Result, *, is_stored: bool = True) -> list[Line]:
    """What, where, since when, how much it matters and what to do next; none without an incident.

    A batch that is not stored cannot be answered.
    """
    incidents = leading(result)
    if not incidents:
        return []
    by_place: dict[str, list[str]] = {}
    for one in incidents[:_MOST_FAULTS]:
        place = findings.place(result, one) or {}
        what = shortened(place.get("what") or one["summary"])
        is_named = one["column"] is None or quoted([one["column"]]) in what
        whats = by_place.setdefault(place.get("words", ""), [])
        if not (is_named and one["summary"] in result["reason"]):  # which stands just above
            whats.append(what if is_named else f"{words.printable(one['column'], 60)}: {what}")
    found = []
    for where, whats in by_place.items():
        found += [Line("" if at else "What", what) for at, what in enumerate(whats)]
        found += [Line("Where", where)] * bool(where)
    if others := incidents[_MOST_FAULTS:]:
        found.append(Line("Also", words.listed([words.subject(one) for one in others])))
    impact = result.get("impact")
    if is_stored or impact:
        harm = impact["summary"] if impact else "not known, as no model was replayed"
        found += [Line("Since", _since(result, incidents[0]))] * is_stored + [Line("Impact", harm)]
    return found + _next(result, incidents) * is_stored


def _since(result: Result, incident: Result) -> str:
    batch = f"batch {words.printable(incident['since'], 60)}"
    batch = "this batch" if incident["since"] == result["batch_id"] else batch
    began = incident.get("began")
    return f"{words.moment(began)}, in {batch}" if began else batch


def _next(result: Result, incidents: list[Result]) -> list[Line]:
    again = "correct the data and check it again under the same batch id"
    changes = {one["change"] for one in incidents}
    if not result["n_batch"] or changes & {"stale", "rule"}:  # accepting would not end these
        return [Line("Next", again)]
    columns = [one["column"] for one in incidents]
    are_named = None not in columns and "times" not in changes
    accept = commands.answer("accept", result["batch_id"], columns if are_named else [])
    others = "If it will pass, `expect` it; if it is harmless, `dismiss` it; if it is here to stay"
    return [Line("Next", f"{again}. {others}", accept)]
