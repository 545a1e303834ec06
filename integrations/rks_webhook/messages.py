"""What each service takes, within its limits. In none of them is users' text markup."""

from __future__ import annotations

import html
import json
from typing import Any

from rks_monitor.render import printable

_CARD_BYTES = 24_000  # Teams takes about 28 kB, with what its flow adds
_SUMMARY_BYTES = 1_024
_LONGEST_FIELD = 255


def encoded(message: dict[str, Any]) -> bytes:
    return json.dumps(message, allow_nan=False).encode()


def slack(text: str, link: str | None) -> dict[str, Any]:
    """Escaped and unformatted, so that a column named <!channel> pings no one."""
    text = f"{text}\n{link}" if link else text
    return {"text": html.escape(text, quote=False), "mrkdwn": False}


def teams(text: str, link: str | None) -> dict[str, Any]:
    """An adaptive card, with as many of the text's lines as fit."""
    lines = [printable(line.strip(), 1_000) for line in text.split("\n") if line.strip()]
    message = _card(lines, link)
    while len(lines) > 1 and len(encoded(message)) > _CARD_BYTES:
        lines.pop()
        message = _card([*lines, "The report has more."], link)
    return message


def _card(lines: list[str], link: str | None) -> dict[str, Any]:
    # A TextBlock would be read as Markdown, and a TextRun is not.
    runs = [{"type": "TextRun", "text": line} for line in lines]
    runs[0]["weight"] = "Bolder"
    card = {
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [{"type": "RichTextBlock", "inlines": [run]} for run in runs],
        "actions": [{"type": "Action.OpenUrl", "title": "Open", "url": link}] if link else [],
        "msteams": {"width": "Full"},
    }
    kind = "application/vnd.microsoft.card.adaptive"
    return {"type": "message", "attachments": [{"contentType": kind, "content": card}]}


def trigger(
    *,
    monitor: str,
    column: str | None,
    change: str,
    summary: str,
    severity: str,
    details: dict[str, Any],
    link: str | None,
) -> dict[str, Any]:
    """A PagerDuty event, less its two keys."""
    subject = ", ".join(printable(name, 80) for name in (monitor, column) if name is not None)
    payload = {
        "summary": _cut(f"{subject}: {printable(summary)}", _SUMMARY_BYTES),
        "source": _cut(printable(monitor), _LONGEST_FIELD),
        "severity": severity,
        "class": change,
        "custom_details": details,
    }
    if column is not None:
        payload["component"] = _cut(printable(column), _LONGEST_FIELD)
    links = [{"href": link, "text": "Open in rks-monitor"}] if link else []
    return {"event_action": "trigger", "payload": payload, "links": links}


def resolve() -> dict[str, Any]:
    return {"event_action": "resolve"}


def _cut(text: str, n_bytes: int) -> str:
    return text.encode()[:n_bytes].decode(errors="ignore")
