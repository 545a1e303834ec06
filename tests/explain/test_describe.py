"""The summary names the fault that was put in, and its figures are true."""

import re

import numpy as np
import pytest

from rks_monitor.detectors.wording import Reading
from rks_monitor.explain import describe, histogram, relation
from rks_monitor.measures.numbers import spread
from rks_monitor.tables.typed import Column

SHAPES = {
    "normal": lambda rng, n: rng.normal(50, 10, n),
    "heavy-tailed": lambda rng, n: 100 + 5 * rng.standard_t(3, n),
    "uniform": lambda rng, n: rng.random(n),
    "counts": lambda rng, n: rng.poisson(6, n).astype(float),
    "skewed": lambda rng, n: rng.lognormal(3, 0.8, n),
    "mostly zero": lambda rng, n: rng.lognormal(3, 1, n) * (rng.random(n) < 0.3),
}
SYMMETRIC = list(SHAPES)[:4]
NOT_INFLATED = list(SHAPES)[:5]


def some(rng, values, share, replacement):
    return np.where(rng.random(len(values)) < share, replacement, values)


def scaled(values, factor):
    return np.median(values) + factor * (values - np.median(values))


FAULTS = {
    "offset": (lambda rng, x: x + x.std() / 2, "moved", "moved up", NOT_INFLATED),
    "far offset": (lambda rng, x: x - 3 * x.std(), "moved", "moved down", SHAPES),
    "cents": (lambda rng, x: x * 100, "moved", "multiplied by about .* unit", SHAPES),
    "inches": (lambda rng, x: x / 2.54, "moved", "divided by about [23]", SHAPES),
    "wider": (lambda rng, x: scaled(x, 1.7), "spread", "wider", SYMMETRIC),
    "narrower": (lambda rng, x: scaled(x, 0.5), "spread", "narrower", SYMMETRIC),
    "outage": (lambda rng, x: some(rng, x, 0.1, np.nan), "gaps", "more missing values", SHAPES),
    "imputed": (lambda rng, x: some(rng, x, 0.15, np.median(x)), "pile", "a spike", NOT_INFLATED),
    "sentinel": (lambda rng, x: some(rng, x, 0.05, -999), "pile", "a spike at -999:", SHAPES),
    "outliers": (
        lambda rng, x: some(rng, x, 0.06, x + x.std() * rng.uniform(8, 16, len(x))),
        *("shape", "above", SHAPES),
    ),
    "by zero": (lambda rng, x: some(rng, x, 0.05, np.inf), "pile", "infinite", SHAPES),
    "stuck": (lambda rng, x: x * 0 + 7, "pile", "now always 7;", SHAPES),
    "two modes": (
        lambda rng, x: x.mean() + x.std() * rng.normal(rng.choice([-0.95, 0.95], len(x)), 0.3),
        *("shape", "between", ["normal", "uniform"]),
    ),
}


def numeric(values, **fields):
    return Column("x", "numeric", np.asarray(values, float), **fields)


def categorical(values):
    levels, codes = np.unique(values, return_inverse=True)
    return Column("x", "categorical", codes.astype(np.int32), tuple(levels.tolist()))


def trials(fault, shape, n_trials=20):
    for seed in range(100, 100 + n_trials):
        rng = np.random.default_rng(seed)
        old, new = SHAPES[shape](rng, 1000), FAULTS[fault][0](rng, SHAPES[shape](rng, 600))
        yield old, new, describe(numeric(old), numeric(new))


@pytest.mark.parametrize(
    ("fault", "shape"), [(fault, shape) for fault in FAULTS for shape in FAULTS[fault][3]]
)
def test_a_numeric_fault_is_called_by_its_name(fault, shape):
    _, change, start, _ = FAULTS[fault]
    found = [words for _, _, words in trials(fault, shape)]
    assert sum(w.change == change and bool(re.match(start, w.summary)) for w in found) >= 17, found


@pytest.mark.parametrize("fault", ["outliers", "two modes", "sentinel"])
def test_the_shares_that_are_quoted_can_be_counted_by_the_user(fault):
    regions = {
        r"above (\S+)": np.greater,
        r"below (\S+)": np.less,
        r"(?:a spike at|equal to) (\S+)": np.equal,
        r"between (\S+) and (\S+)": lambda x, low, high: (low <= x) & (x <= high),
    }
    n_checked = 0
    for old, new, words in (trial for shape in SHAPES for trial in trials(fault, shape, 4)):
        for pattern, inside in regions.items():
            if found := re.match(rf"{pattern}: (\S+)% of the batch, (\S+)%", words.summary):
                *bounds, in_new, in_old = map(float, found.groups())
                counted = [100 * inside(side, *bounds).mean() for side in (new, old)]
                assert [in_new, in_old] == pytest.approx(counted, rel=0.05, abs=0.051)
                n_checked += 1
    assert n_checked >= 12


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("a" * 60 + "b" * 40, "a" * 50 + "b" * 30 + "c" * 20, "new category 'c': 20% of the batch"),
        (
            "a" * 50 + "b" * 30 + "c" * 20,
            "a" * 60 + "b" * 40,
            "lost category 'c': 20% of the reference",
        ),
        ("a" * 60 + "b" * 40, "a" * 60 + "B" * 40, "new category 'B': 40% of the batch; gone: 'b'"),
        (
            "a" * 80 + "b" * 20,
            "a" * 50 + "b" * 50,
            "more 'b': 50% of the batch, 20% of the reference",
        ),
        ("a" * 60 + "b" * 40, "a" * 100, "now always 'a', which was 60% of the reference"),
        ("ab" * 50, "ba" * 50, "no clear change"),
    ],
)
def test_a_change_of_levels_is_named(old, new, expected):
    assert describe(categorical(list(old)), categorical(list(new))).summary == expected


def test_levels_that_any_sample_would_bring_are_not_called_new():
    rng = np.random.default_rng(0)
    old, new = rng.integers(3000, size=(2, 1000)).astype(str)
    old[:50], new[:100] = "hub", "hub"
    assert describe(categorical(old), categorical(new)).summary.startswith("more 'hub'")


def test_float32_rounding_is_no_change():
    old = np.random.default_rng(0).choice([0.1, 0.2, 0.7], 500)
    new = numeric(old.astype(np.float32), resolution=float(np.finfo(np.float32).eps))
    assert describe(numeric(old), new).change == "none"


def test_a_small_move_of_large_values_shows_enough_digits():
    old = 1e9 + np.linspace(-1, 1, 301)
    summary = describe(numeric(old), numeric(old + 0.5)).summary
    assert summary == "moved up: median 1,000,000,000 to 1,000,000,000.5"


@pytest.mark.parametrize(
    ("fault", "start"),
    [
        (lambda v: v + 0.2, "the mean vector moved"),
        (lambda v: v + np.eye(32)[5], "element 5 moved"),
        (lambda v: v * 10, "the vectors' length: multiplied by about 10"),
        (
            lambda v: v * (np.arange(400) % 10 > 0)[:, None],
            "the vectors' length: a spike at 0: 10%",
        ),
        (lambda v: v / np.linalg.norm(v, axis=1)[:, None], "the vectors' length: now always 1;"),
        (lambda v: np.where(v > 3, np.nan, v), "vectors with NaN"),
    ],
)
def test_a_fault_in_vectors_is_named(fault, start):
    old, new = np.random.default_rng(0).normal(0.3, size=(2, 400, 32))
    found = describe(Column("v", "vector", old), Column("v", "vector", fault(new)))
    assert found.summary.startswith(start)


def test_a_relation_names_its_columns():
    assert relation(["a", "b"]) == ("relation", "its relationship to 'a', 'b' changed")


def test_one_wild_value_does_not_flatten_the_histogram():
    old = np.random.default_rng(0).normal(size=1000)
    chart = histogram(numeric(old), numeric([*old[:-2], 1e12, np.nan]))
    assert chart["edges"][-1] < 4
    assert chart["missing"] == {"reference": 0, "batch": 0.001}
    assert sum(chart["batch"]) == pytest.approx(0.999)


def test_each_small_whole_number_has_a_bin_of_its_own():
    chart = histogram(numeric([1, 2, 2, 3]), numeric([3, 3]))
    assert chart["edges"] == [0.5, 1.5, 2.5, 3.5]
    assert (chart["reference"], chart["batch"]) == ([0.25, 0.5, 0.25], [0, 0, 1])


def test_a_rare_level_that_changed_is_drawn_among_many():
    old = [f"common {n % 40}" for n in range(2000)]
    chart = histogram(categorical(old), categorical(old + ["rare"] * 25))
    assert chart["labels"][-2:] == ["rare", "(30 others)"]


def test_a_column_is_not_called_divided_when_only_its_bulk_moved():
    """Lead times in two seasons: the longest are alike, and the typical ones are not."""
    rng = np.random.default_rng(0)
    summer, winter = (np.rint(365 * rng.beta(a, 2, 3_000)) for a in (1.2, 0.45))
    summary = describe(*(Column("lead", "numeric", x) for x in (summer, winter))).summary
    assert "divided" not in summary
    assert (
        "divided by about 2.6"
        in describe(
            *(Column("lead", "numeric", x) for x in (summer, np.rint(summer / 2.6)))
        ).summary
    )


def test_a_usual_range_that_overflowed_is_left_out_and_not_written_as_zero():
    reading = Reading(spread, "the spread", [12.0], [3.0], [None])
    assert reading.description().summary == "the spread: 12"
    assert reading._replace(high=[5.0]).description().summary.endswith("where 3 to 5 is usual")
