"""Where periods begin, and which period suits a table."""

import numpy as np
import pandas as pd
import pytest

from rks_monitor.batches.calendar import Calendar
from rks_monitor.batches.propose import propose_period
from rks_monitor.settings import ComparisonSettings


@pytest.mark.parametrize(
    ("period", "start"),
    [
        ("15min", "2024-05-16T13:45"),
        ("6h", "2024-05-16T12"),
        ("1D", "2024-05-16"),
        ("1W", "2024-05-13"),
        ("3M", "2024-04-01"),
    ],
)
def test_periods_begin_where_a_calendar_would_have_them(period, start):
    starts = Calendar(period).starts(np.array(["2024-05-16T13:59", "NaT"], "datetime64[us]"))
    assert starts[0] == np.datetime64(start)
    assert np.isnat(starts[1])


@pytest.mark.parametrize(
    ("name", "step", "expected"),
    [
        ("seen", "1h", "1D"),
        ("seen", "1min", "1h"),
        ("seen", "6h", "1W"),
        ("birth_date", "1h", None),
    ],
)
def test_a_period_is_proposed_only_where_it_holds_enough_rows(name, step, expected):
    times = pd.date_range("2024-01-01", periods=600, freq=step).astype(str)
    frame = pd.DataFrame({"salary": np.arange(30_000, 30_600) // 30, name: times})
    assert propose_period(frame, ComparisonSettings()) == (expected and (name, expected))
