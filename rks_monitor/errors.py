"""The exceptions that a caller may catch."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any


class RKSError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(RKSError, ValueError):
    """A table, file or setting cannot be used. The message names it and the remedy."""


class StoreError(RKSError):
    """The store cannot be read or written. What it held before is unchanged."""


class DriftError(RKSError):
    """A batch raised an alarm, and the caller asked for an exception.

    Attributes
    ----------
    report : Report
        The report of that batch.
    """

    def __init__(self, message: str, report: Any = None) -> None:
        super().__init__(message)
        self.report = report


def quoted(names: Iterable[object], most: int = 5) -> str:
    """List users' names for a message, cutting a long list short with a count."""
    texts = [str(name) for name in names]
    shown = ", ".join(repr(text if len(text) <= 80 else text[:77] + "...") for text in texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"
