import numpy as np
import pytest
from scipy.stats import ks_2samp

from rks_monitor import InputError, rks_statistic

SHAPES = {
    "quiet": lambda x, y: (x, y),
    "spread": lambda x, y: (x, y * [1.6, 1] + 0.2),
    "far from the origin": lambda x, y: (x + np.array([30, -70]), y + np.array([30, -70])),
    "ties": lambda x, y: (x.round(), y.round()),
    "heavy tails": lambda x, y: (x**3, y**3),
}


def samples(shape):
    rng = np.random.default_rng(list(SHAPES).index(shape))
    return SHAPES[shape](rng.normal(size=(50, 2)), rng.normal(size=(75, 2)))


def plain_gap(x, y, direction, offset, degree):
    def mean(rows):
        total = 0.0
        for row in rows:
            shifted = sum(w * value for w, value in zip(direction, row, strict=True)) - offset
            total += (shifted >= 0) if degree == 0 else max(shifted, 0) ** degree
        return total / len(rows)

    return abs(mean(x) - mean(y))


def grid_search(x, y, degree):
    rows = np.concatenate([x, y])
    weights = np.repeat([1 / len(x), -1 / len(y)], [len(x), len(y)])
    angles = np.linspace(0, 2 * np.pi, 360, endpoint=False) + 0.001
    projected = np.column_stack([np.cos(angles), np.sin(angles)]) @ rows.T
    best = 0.0
    for offsets in [np.zeros(len(angles)), *projected.T.clip(min=0)]:
        shifted = projected - offsets[:, None]
        values = shifted >= -1e-9 if degree == 0 else shifted.clip(min=0) ** degree
        best = max(best, np.abs(values @ weights).max())
    return best


@pytest.mark.parametrize("sizes", [(1, 1), (7, 300), (120, 85)])
@pytest.mark.parametrize("centre", [0, -40, 1e9])
@pytest.mark.parametrize("decimals", [0, 6])
def test_one_column_at_degree_0_is_the_ks_statistic(sizes, centre, decimals):
    rng = np.random.default_rng(1)
    x, y = ((centre + 2 * rng.normal(size=size)).round(decimals) for size in sizes)
    found = rks_statistic(x, y, degree=0)
    assert found.statistic == pytest.approx(ks_2samp(x, y).statistic, abs=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("degree", range(4))
def test_two_dimensions_reach_a_grid_search_however_rotated(shape, degree):
    x, y = samples(shape)
    found = rks_statistic(x, y, degree=degree)
    assert found.statistic >= 0.98 * grid_search(x, y, degree)
    turn = np.array([[0.28, 0.96], [-0.96, 0.28]])
    turned = rks_statistic(x @ turn, y @ turn, degree=degree)
    assert turned.statistic == pytest.approx(found.statistic, rel=0.02)


@pytest.mark.parametrize("solver", ["batched", "paper", "paper-nolog"])
@pytest.mark.parametrize("degree", [0, 1, 2, 3, 6])
def test_a_witness_gives_its_statistic(solver, degree):
    rng = np.random.default_rng(2)
    x, y = rng.normal(size=(40, 5)), 1.3 * rng.normal(size=(65, 5)) + 0.3
    found = rks_statistic(x, y, degree=degree, solver=solver)
    assert found.offset >= 0
    assert np.linalg.norm(found.direction) == pytest.approx(1)
    gap = plain_gap(x, y, found.direction, found.offset, degree)
    assert 0 < found.statistic == pytest.approx(gap, rel=1e-9)


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("rows", [np.zeros((5, 3)), np.ones((1, 2)), np.eye(4)])
def test_equal_samples_have_no_gap(degree, rows):
    found = rks_statistic(rows, rows, degree=degree)
    assert found.statistic == pytest.approx(0, abs=1e-12)
    assert np.linalg.norm(found.direction) == pytest.approx(1)


@pytest.mark.parametrize("factor", [1e-40, 1e40])
def test_the_statistic_follows_the_units(factor):
    x, y = samples("spread")
    scaled = rks_statistic(x * factor, y * factor, degree=3).statistic
    assert scaled / factor**3 == pytest.approx(rks_statistic(x, y, degree=3).statistic, rel=1e-3)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1, np.nan], {}, "x holds nan at row 1"),
        (["a"], {}, "not an array of real numbers"),
        ([], {}, "shape"),
        ([[1, 2]], {}, "2 columns and y has 1"),
        ([1e200], {"degree": 3}, "too large"),
        ([1], {"degree": -1}, "degree"),
        ([1], {"solver": "fast"}, "solver"),
        ([1], {"restarts": 2}, "no option 'restarts'"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(InputError, match=message):
        rks_statistic(x, [0.0, 1.0], **{"degree": 1, **options})
