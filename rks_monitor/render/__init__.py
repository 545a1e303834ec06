"""Plain dicts in, text and HTML out.

A `result` is the ``to_dict()`` of a comparison or of a monitor's report.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from rks_monitor.errors import InputError
from rks_monitor.render.terminal import alert, text
from rks_monitor.render.words import printable

__all__ = ["alert", "drill_html", "html", "notebook", "overview_html", "printable", "text"]


def html(
    result: Mapping[str, Any],
    history: Sequence[Mapping[str, Any]] | None = None,
    path: str | os.PathLike[str] | None = None,
) -> str:
    """One self-contained page, also written to `path` if one is given.

    `history` has a monitor's batches in time order, a row each.
    """
    from rks_monitor.render.page import fill

    page = fill("page.html", result, history)
    if path is not None:
        try:
            Path(path).write_text(page, encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Choose another path."
            ) from error
    return page


def notebook(result: Mapping[str, Any]) -> str:
    """The same page as a fragment, whose styles reach nothing else in the notebook."""
    from rks_monitor.render.page import fill

    return fill("report.html", result)


def drill_html(name: str, rows: Sequence[Mapping[str, Any]]) -> str:
    """One self-contained page of what a monitor would find and miss."""
    from rks_monitor.render.page import fill_drill

    return fill_drill(name, rows)


def overview_html(monitors: Sequence[Mapping[str, Any]], now: datetime) -> str:
    """One self-contained page of how a store's monitors stand at the time `now`."""
    from rks_monitor.render.page import fill_overview

    return fill_overview(monitors, now)
