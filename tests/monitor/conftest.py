import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import days, each_day
from rks_monitor import Monitor


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def table(rng):
    """Independent rows; `shift` moves column b."""

    def make(n=200, shift=0.0):
        frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
        return frame.assign(b=frame["b"] + shift)

    return make


@pytest.fixture
def daily(rng):
    """A monitor of simulated days that differ, and the days that follow its reference."""

    def make(n_past=110, n_later=5, shape=None, edit=lambda frame: frame, **settings):
        frame = edit(days(rng, n_past + n_later, **(shape or {})))
        settings = {"time_column": "when", "period": "1D", "n_permutations": 99, **settings}
        monitor, pieces = Monitor("daily", **settings), each_day(frame)
        monitor.set_reference(pd.concat(pieces[:n_past]))
        return monitor, pieces[n_past:]

    return make
