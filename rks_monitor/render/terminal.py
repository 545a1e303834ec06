"""A result as a few lines of plain text."""

from __future__ import annotations

from rks_monitor import formatting
from rks_monitor.render import findings, lead, words
from rks_monitor.render.findings import Result
from rks_monitor.render.words import printable

_MOST = 5  # lines of one kind
_NAME = 60
_SENTENCE = 600


def text(result: Result, *, is_stored: bool = True) -> str:
    """What `alert` says, and then the rows, the figures, whatever else moved and the notes."""
    told = {one["column"] for one in findings.incidents(result, "new", "ongoing")}
    changes = [c["message"] for c in result.get("schema_changes") or () if c["column"] not in told]
    reason = findings.verdict(result).reason
    more = [
        *_rows(result),
        _figures(result),
        *_few([change for change in changes if change not in reason], "schema change"),
        *_faults(result, told),
        *_few(_segments(result), "segment"),
    ]
    notes = _few([f"Note: {note}" for note in result.get("notes") or ()], "note")
    return _laid_out(result, [*_lead(result, is_stored), *more, *_others(result), *notes])


def alert(result: Result) -> str:
    """For someone who is paged: only what is at fault."""
    if not lead.leading(result):
        return text({**result, "notes": ()})
    rows = _rows(result) if result["settings"].get("send_keys") else []
    return _laid_out(result, [*_lead(result, True), *rows, *_others(result)])


def _laid_out(result: Result, body: list[str]) -> str:
    verdict = findings.verdict(result)
    title = verdict.headline.upper() if result.get("alarm") else verdict.headline
    if "batch_id" in result:
        monitor, batch = (printable(result[key], _NAME) for key in ("monitor", "batch_id"))
        title += f" for {monitor}, batch {batch}"
    lines = [printable(line, _SENTENCE) for line in (verdict.reason, *body)]
    return f"{title}: " + "\n  ".join(lines)


def _lead(result: Result, is_stored: bool) -> list[str]:
    return [
        _labelled(line.label, line.text + f": {line.command}" * bool(line.command))
        for line in lead.lines(result, is_stored=is_stored)
    ]


def _labelled(label: str, line: str) -> str:
    return f"{label + ':' * bool(label):<8}{line}"


def _others(result: Result) -> list[str]:
    """The incidents that it does not lead with."""
    reason, leading = printable(findings.verdict(result).reason, _SENTENCE), lead.leading(result)
    known = [one for one in findings.incidents(result, "ongoing") if one not in leading]
    return [
        *_mention("Also ongoing", [one for one in known if not _is_dated_in(reason, one)]),
        *_mention("Slow drift", findings.incidents(result, "new", "ongoing", trends=True)),
        *_mention("Resolved", findings.incidents(result, "resolved")),
    ]


def _rows(result: Result) -> list[str]:
    if (place := findings.listed_rows(result)) is None:
        return []
    if not (keys := place["keys"]):
        positions = ", ".join(map(str, place["rows"][:_MOST]))
        return [_labelled("Rows", f"such as those at positions {positions}, from 0")]
    rows = ["/".join(values) for values in zip(*keys.values(), strict=True)][:_MOST]
    return [_labelled("Rows", f"such as {'/'.join(keys)} {words.listed(rows)}")]


def _figures(result: Result) -> str:
    """The numbers behind the verdict, on one line."""
    parts = []
    if result.get("p_value") is not None:
        parts.append(f"p = {words.p_value(result['p_value'])}")
        if result.get("period_p_value") is not None:
            parts.append(f"among past periods p = {words.p_value(result['period_p_value'])}")
        parts.append(f"effect {result['effect']:.2f}")
    parts.append(f"{words.counted(result['n_batch'], 'row')} against {result['n_reference']:,}")
    return ", ".join(parts)


def _faults(result: Result, told: set[str | None]) -> list[str]:
    """The columns that moved, other than those whose incidents have been `told`."""
    blamed, echoes = findings.blame(result)
    found = [(c["name"], c["summary"]) for c in blamed if c["name"] not in told]
    leading = lead.leading(result)
    lines = _few([f"- {printable(name, _NAME)}: {summary}" for name, summary in found], "column")
    if echoes:
        lines.append(words.side_effects([column["name"] for column in echoes]))
    if region := findings.region(result):
        return [*lines, _region(region)]
    if leading:
        is_joint = any(one["change"] == "joint" for one in leading)
        return lines + _witness(result) if is_joint else lines
    return lines or (_witness(result) if findings.rows_differ(result) else [])


def _region(region: Result) -> str:
    rows = ", ".join(map(str, region["rows"][:_MOST]))
    examples = f" Batch rows in it include {rows}." if rows else ""
    return f"- One region moved, the {region['summary']}.{examples}"


def _witness(result: Result) -> list[str]:
    if not (witness := result.get("witness")):
        return []
    names = words.listed([name for name, _ in findings.weights(witness, 3)])
    batch, reference = (
        formatting.percent(witness[f"{side}_share"]) for side in ("batch", "reference")
    )
    if findings.witness_is_by_periods(result):
        return [f"- Far out along {names} lie {batch} of the batch and {reference} of past rows."]
    return [
        f"- No one column explains it. The samples differ most along {names}, far out on which "
        f"lie {batch} of the batch and {reference} of the reference."
    ]


def _is_dated_in(reason: str, incident: Result) -> bool:
    return f"{words.in_a_reason(incident['column'], incident['change'])} since " in reason


def _mention(status: str, incidents: list[Result]) -> list[str]:
    names = [
        f"{printable(words.subject(one), _NAME)} (since {printable(one['since'], _NAME)})"
        for one in incidents
    ]
    return (
        [f"{status}: {words.listed(list(dict.fromkeys(names)), longest=_SENTENCE)}"]
        if names
        else []
    )


def _segments(result: Result) -> list[str]:
    """A fault that was placed has been told with its rows."""
    placed = {one["column"] for one in findings.places(result) if one["extent"] != "unknown"}
    return [
        f"- Segment {printable(s['column'], _NAME)} = {printable(s['level'], _NAME)}: "
        f"{s['summary']}"
        for s in findings.flagged_segments(result)
        if s["top_column"] is None or s["top_column"] not in placed
    ]


def _few(lines: list[str], noun: str) -> list[str]:
    if len(lines) <= _MOST + 1:
        return lines
    return [*lines[:_MOST], f"... and {len(lines) - _MOST:,} more {noun}s"]
