"""rks_test keeps its promise when Algorithm 1 does the search."""

import numpy as np
import pytest

from rks_monitor import rks_test

TRIALS = 60


def test_false_alarms_stay_within_the_level():
    rng = np.random.default_rng(0)
    p_values = np.array(
        [
            rks_test(
                rng.standard_t(3, size=(22, 2)),
                rng.standard_t(3, size=(10, 2)),
                solver="paper",
                method="paper",
                degrees=(0, 2),
                n_permutations=9,
                seed=seed,
            ).p_value
            for seed in range(TRIALS)
        ]
    )
    for level in (0.1, 0.2, 0.5):
        assert (p_values <= level).mean() <= level + 3 * np.sqrt(level * (1 - level) / TRIALS)
    assert (p_values <= 0.5).mean() > 0.2  # A test that never rejects would pass the above.


@pytest.mark.parametrize("solver", ["paper", "paper-nolog"])
def test_every_degree_finds_a_plain_shift(solver):
    reference, batch = np.random.default_rng(1).normal(size=(2, 64, 3))
    batch[:, 1] += 2
    result = rks_test(reference, batch, solver=solver, method="paper", n_permutations=19)
    assert [found.p_value for found in result.degrees.values()] == pytest.approx([0.05] * 4)
    assert max(result.witness.direction, key=lambda c: abs(result.witness.direction[c])) == "1"
