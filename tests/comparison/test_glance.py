"""A backtest's first look must never say what the whole test would not."""

import numpy as np
import pandas as pd

from rks_monitor.comparison.core import compare_typed
from rks_monitor.comparison.glance import plain_drift
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.conform import conform
from rks_monitor.tables.inference import infer_schema

SETTINGS = MonitorSettings()


def typed(seed, shift):
    sides = np.random.default_rng(seed).normal(size=(2, 150, 4))
    sides[1, :, 0] += shift
    frames = [pd.DataFrame(side, columns=list("abcd")) for side in sides]
    schema = infer_schema(frames[0], SETTINGS)
    return [conform(frame, schema, SETTINGS).table for frame in frames]


def test_it_settles_nothing_without_drift():
    assert not any(plain_drift(*typed(seed, 0), SETTINGS) for seed in range(100))


def test_what_it_settles_is_drift_in_the_whole_test():
    pairs = [typed(seed, shift) for seed, shift in enumerate(np.linspace(0.4, 1.2, 16))]
    settled = [pair for pair in pairs if plain_drift(*pair, SETTINGS)]
    assert 4 <= len(settled) < len(pairs)
    assert all(compare_typed(*pair, SETTINGS).p_value <= SETTINGS.alpha for pair in settled)
