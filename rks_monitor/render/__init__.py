"""Plain dicts in, text and HTML out.

Every function takes the ``to_dict()`` of a comparison or of a monitor's report.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from rks_monitor.render.terminal import text
from rks_monitor.render.words import printable

__all__ = ["html", "notebook", "printable", "text"]


def html(result: Mapping[str, Any], history: Sequence[Mapping[str, Any]] | None = None) -> str:
    """One self-contained page. `history` has a monitor's batches in time order, a row each."""
    from rks_monitor.render.page import fill

    return fill("page.html", result, history)


def notebook(result: Mapping[str, Any]) -> str:
    """The same page as a fragment, whose styles reach nothing else in the notebook."""
    from rks_monitor.render.page import fill

    return fill("report.html", result)
