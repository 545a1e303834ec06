"""A quick version of benchmarks/null.py."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from benchmarks.null import CASES, most_allowed, null_p_values
from rks_monitor import rks_test

TRIALS = 100


@cache
def p_values(case):
    return pd.DataFrame(null_p_values(case, 199, trial) for trial in range(TRIALS))


@pytest.mark.parametrize("case", CASES)
def test_false_alarm_rate_stays_within_alpha(case):
    rates = (p_values(case) <= 0.05).mean()
    assert (rates <= most_allowed(0.05, TRIALS)).all(), rates


@pytest.mark.parametrize("level", [0.01, 0.05, 0.1, 0.2, 0.35, 0.5])
def test_stopping_early_holds_every_level(level):
    pooled = pd.concat(map(p_values, CASES))
    rates = (pooled <= level).mean()
    assert (rates <= most_allowed(level, len(pooled))).all(), rates


def test_the_default_aggregate_uses_its_level():
    assert (pd.concat(map(p_values, CASES))["min"] <= 0.1).mean() > 0.06


def test_clustered_rows_raise_false_alarms_without_groups():
    rng = np.random.default_rng(0)
    rows = np.repeat(rng.normal(size=(60, 3)), 8, axis=0) + 0.1 * rng.normal(size=(480, 3))
    frame = pd.DataFrame(rows).assign(user=np.repeat(np.arange(60), 8))
    assert rks_test(frame[:240], frame[240:], exclude="user").p_value <= 0.01
    assert rks_test(frame[:240], frame[240:], groups="user").p_value > 0.01
