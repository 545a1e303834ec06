"""A result as a few lines of plain text."""

from __future__ import annotations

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
    changes = [change["message"] for change in result.get("schema_changes") or ()]
    body = [
        _figures(result),
        *_few([c for c in changes if c not in verdict.reason], "schema change"),
        *_columns(result),
        *_few(_segments(result), "segment"),
        *_few([f"Note: {note}" for note in result.get("notes") or ()], "note"),
    ]
    head = f"{title}: {printable(verdict.reason, _SENTENCE)}"
    return "\n  ".join([head, *(printable(line, _SENTENCE) for line in body)])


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


def _columns(result: Result) -> list[str]:
    blamed, echoes = findings.blame(result)
    lines = _few([f"- {printable(c['name'], _NAME)}: {c['summary']}" for c in blamed], "column")
    if echoes:
        names = words.listed([column["name"] for column in echoes])
        lines.append(f"Relations changed too, perhaps as a side effect: {names}")
    witness = result.get("witness")
    if lines or not witness or not findings.rows_differ(result):
        return lines
    names = words.listed([name for name, _ in findings.weights(witness, 3)])
    return [
        f"- No one column explains it. The samples differ most along {names}, far out on which "
        f"lie {words.share(witness['batch_share'])} of the batch and "
        f"{words.share(witness['reference_share'])} of the reference."
    ]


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
