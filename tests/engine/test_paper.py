"""Algorithm 1, batched, against the plain loop and the scikit-learn model that the paper names."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from benchmarks.plain import plain_solve
from rks_monitor.engine import paper
from rks_monitor.engine.paper import PaperOptions, initial_networks, solve
from rks_monitor.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
PUBLISHED = PaperOptions()


def pool(m=83, n=38, features=3, splits=1, dtype=torch.float32):
    """Unequal, uncentred samples with ties; the first split is the true one."""
    rng = np.random.default_rng(4)
    points = rng.normal(0.3, 1.7, size=(m + n, features)).round(1)
    points[m:, 0] = 1.5 * points[m:, 0] + 0.5
    signs = np.r_[np.full(m, -1 / m), np.full(n, 1 / n)]
    weights = np.stack([signs, *(rng.permutation(signs) for _ in range(splits - 1))])
    return torch.tensor(points, dtype=dtype), torch.tensor(weights, dtype=dtype)


def neuron_gap(points, weights, degree, direction, offset):
    margins = points @ direction - offset
    heights = (margins >= 0).to(points) if degree == 0 else margins.relu() ** degree
    return abs(float(weights @ heights))


@pytest.mark.parametrize("objective", ["log", "nolog"])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_each_split_gets_what_a_plain_adam_loop_gets(degree, objective):
    # Float64 and few steps, since the iteration magnifies rounding until the two paths part.
    points, weights = pool(splits=2, dtype=torch.float64)
    options = PaperOptions(
        neurons=4, iterations=30, learning_rate=0.2, penalty=0.7, restarts=2, objective=objective
    )
    starts = initial_networks(3, 5, options).double()
    expected = [
        max(plain_solve(points[w < 0], points[w > 0], degree, s, options) for s in starts)
        for w in weights
    ]
    found = solve(points, weights, degree, seed=5, options=options)
    assert found.values.tolist() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("degree", [1, 3])
def test_published_settings_reach_the_plain_loops_statistic(degree):
    points, weights = pool()
    starts = initial_networks(3, 0, PUBLISHED)
    expected = max(plain_solve(points[:83], points[83:], degree, s, PUBLISHED) for s in starts)
    found = solve(points, weights, degree, seed=0, options=PUBLISHED)
    assert float(found.values) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("m", "n", "features"), [(60, 60, 4), (200, 15, 3), (12, 9, 40)])
def test_degree_zero_is_scikit_learns_half_space(m, n, features):
    points, weights = pool(m, n, features)
    labels = (weights[0] > 0).numpy()
    model = LogisticRegression(class_weight="balanced", tol=1e-10, max_iter=1000)
    inside = model.fit(points.double().numpy(), labels).predict(points.numpy())
    plane = np.r_[model.coef_[0], -model.intercept_] / np.linalg.norm(model.coef_)
    found = solve(points, weights, 0, seed=0, options=PUBLISHED)
    assert np.r_[found.directions[0].numpy(), found.offsets.numpy()] == pytest.approx(
        plane * np.sign(plane[-1]), abs=1e-4
    )
    assert float(found.values) == pytest.approx(inside[labels].mean() - inside[~labels].mean())


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_the_witness_is_a_unit_neuron_at_least_as_good_as_its_network(degree):
    points, weights = pool(splits=4)
    found = solve(points, weights, degree, seed=1, options=PUBLISHED)
    for split, (value, direction, offset) in enumerate(zip(*found, strict=True)):
        assert float(direction.norm()) == pytest.approx(1, abs=1e-5)
        assert offset >= 0
        assert neuron_gap(points, weights[split], degree, direction, offset) >= value * 0.9999 > 0


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_a_split_scores_the_same_wherever_it_stands(degree, monkeypatch):
    points, weights = pool(splits=7)
    together = solve(points, weights, degree, seed=2, options=PUBLISHED).values
    monkeypatch.setattr(paper, "_CHUNK_CELLS", 3 * 121 * 33)
    in_threes = solve(points, weights.flip(0), degree, seed=2, options=PUBLISHED).values.flip(0)
    # A BLAS may round by alignment; a different start or a mixed-up split moves far more.
    assert in_threes.tolist() == pytest.approx(together.tolist(), rel=0.02)


def test_splits_may_bring_rows_of_their_own():
    points, weights = pool(splits=2, dtype=torch.float64)
    options = PaperOptions(iterations=20)
    both = solve(torch.stack([points, 2 * points]), weights, 2, seed=0, options=options)
    alone = solve(2 * points, weights[1:], 2, seed=0, options=options)
    assert float(both.values[1]) == pytest.approx(float(alone.values))


@pytest.mark.parametrize("degree", [0, 1, 3])
@pytest.mark.parametrize("level", [0.0, 2.0])
def test_constant_rows_give_no_gap_and_still_a_direction(degree, level):
    points, weights = pool()
    found = solve(torch.full_like(points, level), weights, degree, seed=0, options=PUBLISHED)
    assert float(found.values) == pytest.approx(0, abs=1e-4)
    assert float(found.directions.norm()) == pytest.approx(1, abs=1e-5)


def test_the_seed_alone_decides_the_start():
    points, weights = pool()
    state, options = torch.get_rng_state(), PaperOptions(iterations=3)
    a, b, c = (solve(points, weights, 1, seed=s, options=options).values for s in (0, 0, 1))
    assert a == b != c
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("neurons", 0),
        ("iterations", 2.5),
        ("restarts", "3"),
        ("learning_rate", float("nan")),
        ("penalty", 0),
        ("objective", "square"),
    ],
)
def test_an_option_out_of_range_is_named(name, value):
    with pytest.raises(InputError, match=name):
        PaperOptions(**{name: value})
