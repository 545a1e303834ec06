"""Dates and times, however they are spelt."""

from __future__ import annotations

import pandas as pd

from rks_monitor.errors import InputError
from rks_monitor.settings import ComparisonSettings


def parse_times(frame: pd.DataFrame, name: str, settings: ComparisonSettings) -> pd.Series:
    """A column as UTC times, with NaT for gaps."""
    try:
        return pd.to_datetime(frame[name], utc=True, dayfirst=bool(settings.dayfirst))
    except (KeyError, ValueError) as error:
        raise InputError(f"Cannot read column {name!r} as times: {error}") from None
