"""Where each page of the site is, from its root. No path holds users' text."""

from __future__ import annotations

import base64
import hashlib
import json
from urllib.parse import quote


def token(*parts: object) -> str:
    """Stands for JSON values in a path, a file's name or a key."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def monitor(folder: str) -> str:
    return f"monitors/{folder}"


def report(folder: str, report_id: str) -> str:
    return f"{monitor(folder)}/reports/{quote(report_id, safe='')}"


def incident(folder: str, name: str) -> str:
    return f"{monitor(folder)}/incidents/{name}"


def incident_name(window: str, column: str | None, batch_id: str, change: str) -> str:
    """Any of its batches will do."""
    return f"{token(window, column, batch_id)}-{change}"


def column(folder: str, name: str) -> str:
    code = base64.urlsafe_b64encode(name.encode(errors="surrogatepass")).decode().rstrip("=")
    return f"{monitor(folder)}/columns/{code}"


def column_named(code: str) -> str | None:
    """The name in the last part of a column's path.

    >>> column_named(column("shop", "../größe?").rpartition("/")[2]), column_named("a")
    ('../größe?', None)
    """
    try:
        return base64.urlsafe_b64decode(code + "==").decode(errors="surrogatepass") or None
    except ValueError:
        return None
