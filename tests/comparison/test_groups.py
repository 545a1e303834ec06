"""Groups whose sizes differ between the reference and the batch."""

import numpy as np
import pandas as pd
import pytest

from rks_monitor import rks_test

QUICK = {"groups": "user", "n_permutations": 99}


def users(rng, effects, rows_each, first=0):
    user = np.repeat(np.arange(len(effects)), rng.poisson(rows_each, len(effects)))
    values = effects[user] + rng.normal(size=(len(user), 3))
    return pd.DataFrame(values, columns=list("abc")).assign(user=first + user)


@pytest.mark.parametrize(
    ("reference", "batch", "max_rows"),
    [((300, 100), (5, 100), 500), ((300, 2), (10, 60), 5_000)],
    ids=["made smaller by sampling", "smaller in the data"],
)
def test_smaller_groups_in_the_reference_raise_no_false_alarms(reference, batch, max_rows):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(40):
        old, new = (
            users(rng, rng.normal(size=(n_users, 3)), rows_each, first)
            for (n_users, rows_each), first in ((reference, 0), (batch, 1_000))
        )
        alarms += rks_test(old, new, max_rows=max_rows, **QUICK).p_value <= 0.05
    assert alarms <= 6


def test_a_long_history_of_the_same_users_hides_no_shift():
    rng = np.random.default_rng(0)
    effects = rng.normal(size=(150, 3))
    old, new = users(rng, effects, 30), users(rng, effects + np.array([0.7, 0, 0]), 2)
    result = rks_test(old, new, **QUICK)
    assert result.p_value <= 0.05
    assert result.columns[0].name == "a"
    assert result.n_reference == len(old) > 5 * result.rows_used["test"]["reference"]
    assert any("reference has larger groups" in note for note in result.notes)
    top = result.details["top_rows"][0]
    assert result.witness.score(new)[top["position"]] == pytest.approx(top["score"])


def test_groups_of_like_size_keep_every_row():
    rng = np.random.default_rng(0)
    old, new = (users(rng, rng.normal(size=(n, 3)), 6, n * 1_000) for n in (90, 20))
    assert rks_test(old, new, **QUICK).rows_used == {
        "test": {"reference": len(old), "batch": len(new)}
    }
