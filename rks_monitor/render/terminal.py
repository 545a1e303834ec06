"""A result as a few lines of plain text."""

from __future__ import annotations

from rks_monitor import formatting
from rks_monitor.render import findings, words
from rks_monitor.render.findings import Result
from rks_monitor.render.words import printable

_MOST = 5  # lines of one kind
_NAME = 60
_SENTENCE = 600


def text(result: Result) -> str:
    """The verdict, its reason and what moved."""
    verdict = findings.verdict(result)
    title = verdict.headline.upper() if result.get("alarm") else verdict.headline
    if "batch_id" in result:
        monitor, batch = (printable(result[key], _NAME) for key in ("monitor", "batch_id"))
        title += f" for {monitor}, batch {batch}"
    reason = printable(verdict.reason, _SENTENCE)
    # Beside a new fault, those that are already known get no more than a mention.
    new, ongoing = findings.incidents(result, "new"), findings.incidents(result, "ongoing")
    known = {one["column"] for one in ongoing} - {one["column"] for one in new} if new else set()
    changes = [c["message"] for c in result.get("schema_changes") or () if c["column"] not in known]
    body = [
        _figures(result),
        *_few([change for change in changes if change not in verdict.reason], "schema change"),
        *_faults(result, new or ongoing, known),
        *([f"Impact: {result['impact']['summary']}"] if result.get("impact") else []),
        *_few(_segments(result), "segment"),
        *_mention("Also ongoing", [one for one in ongoing if not _is_dated_in(reason, one)]),
        *_mention("Slow drift", findings.incidents(result, "new", "ongoing", trends=True)),
        *_mention("Resolved", findings.incidents(result, "resolved")),
        *_few([f"Note: {note}" for note in result.get("notes") or ()], "note"),
    ]
    return "\n  ".join([f"{title}: {reason}", *(printable(line, _SENTENCE) for line in body)])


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


def _faults(result: Result, leading: list[Result], known: set[str | None]) -> list[str]:
    """The columns to blame, and any of the `leading` incidents that nothing else tells of."""
    blamed, echoes = findings.blame(result)
    found = [(c["name"], c["summary"]) for c in blamed if c["name"] not in known]
    told = {c["column"] for c in result.get("schema_changes") or ()} | {name for name, _ in found}
    found += [
        (words.subject(one), one["summary"])
        for one in leading
        if one["column"] not in told and one["change"] != "joint"
        if one["summary"] not in result["reason"]
    ]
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
    return [
        f"- Segment {printable(s['column'], _NAME)} = {printable(s['level'], _NAME)}: "
        f"{s['summary']}"
        for s in findings.flagged_segments(result)
    ]


def _few(lines: list[str], noun: str) -> list[str]:
    if len(lines) <= _MOST + 1:
        return lines
    return [*lines[:_MOST], f"... and {len(lines) - _MOST:,} more {noun}s"]
