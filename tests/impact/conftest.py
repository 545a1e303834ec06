import numpy as np
import pandas as pd
import pytest

from rks_monitor import Monitor


def world(n, seed, first_id=0):
    """The outcome follows distance and plan; distance goes with duration; colour is noise."""
    rng = np.random.default_rng(seed)
    distance = rng.gamma(4, 25, n).round()
    frame = pd.DataFrame(
        {
            "id": np.arange(first_id, first_id + n),
            "distance": distance,
            "duration": distance / 2 + rng.normal(0, 12, n),
            "speed": distance / 10 + rng.normal(0, 4, n),
            "plan": rng.choice(["basic", "plus", "pro"], n, p=[0.5, 0.3, 0.2]),
            "colour": rng.normal(size=n),
        }
    )
    return frame.assign(late=(rng.random(n) < chance(frame)).astype(int))


def chance(frame):
    odds = (frame["distance"].fillna(100) - 100) / 20 + 2 * (frame["plan"] == "basic") - 1
    return (1 / (1 + np.exp(-odds.clip(-30, 30)))).to_numpy()


def classify(frame):
    return (chance(frame) > 0.5).astype(int)


@pytest.fixture
def make():
    def make(reference=None, predictions=None, **settings):
        settings = {"label": "late", "n_permutations": 99, "degrees": 1, **settings}
        monitor = Monitor("trips", **settings)
        reference = world(2_000, 0) if reference is None else reference
        monitor.set_reference(reference, predictions=predictions and predictions(reference))
        return monitor

    return make
