"""Tables past max_rows: every row counts, and the p-value keeps its promise."""

import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.large import NULLS, Pieces, badly_joined, moved_far, null_trial, table
from rks_monitor import InputError, rks_test
from rks_monitor.comparison.pipeline import compare
from rks_monitor.counts.significance import log_fisher_p
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.source import Source

N = 300_000
QUICK = {"max_rows": 1_000, "n_permutations": 199}


@pytest.fixture(scope="module")
def tables():
    rng = np.random.default_rng(0)
    city = pd.Categorical.from_codes(rng.integers(0, 3, 2 * N), ["a", "b", "c"])
    return table(rng, N, 5).assign(city=city[:N]), table(rng, N, 5).assign(city=city[N:])


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def test_one_row_in_a_thousand_moved_far_is_found_blamed_and_described(tables, rng):
    result = rks_test(tables[0], moved_far(tables[1], rng), **QUICK)
    top = result.columns[0]
    assert result.p_value < 1e-30
    assert top.name == "x2"
    assert "above" in top.summary or "or more" in top.summary
    assert 0.05 < top.effect <= result.effect < result.effect_upper < 0.08
    assert {column.change for column in result.columns[1:]} == {"none"}
    assert result.rows_used == {
        "test": {"reference": 1_000, "batch": 1_000},
        "counts": {"reference": N - 1_000, "batch": N - 1_000},
    }
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_bad_join_in_one_percent_is_blamed_on_its_two_columns(tables, rng):
    result = rks_test(tables[0], badly_joined(tables[1], rng), **QUICK)
    assert result.p_value < 1e-30
    assert {(c.name, c.change) for c in result.columns[:2]} == {
        ("x0", "relation"),
        ("x1", "relation"),
    }
    assert result.effect > 0.05


@pytest.mark.parametrize(
    ("name", "value", "change", "words"),
    [
        ("x4", 0.0, "pile", "exactly 0: 0.20% of the batch"),
        ("x4", np.nan, "gaps", "missing: 0.20% of the batch, 0% of the reference"),
        ("x4", 1e308, "shape", "0.20% of the batch"),
        ("x4", -np.inf, "pile", "0.20% of the batch"),
        ("city", "Oslo", "new_level", "'Oslo': 0.20% of the batch"),
    ],
)
def test_a_rare_fault_is_put_in_words(tables, name, value, change, words):
    batch = tables[1].astype({"city": "str"})
    batch.loc[::500, name] = value
    top = rks_test(tables[0], batch, max_rows=100, n_permutations=199).columns[0]
    assert (top.name, top.change) == (name, change)
    assert words in top.summary


def test_the_neighbours_of_a_broken_column_are_not_said_to_have_changed(tables):
    old, new = (side[:30_000] for side in tables)
    result = rks_test(old, new.assign(x0=np.nan), **QUICK)
    assert [column.name for column in result.columns if column.change != "none"] == ["x0"]


def test_a_tiny_shift_of_a_million_rows_is_found_and_is_plainly_small(rng):
    old, new = table(rng, 10**6, 4), table(rng, 10**6, 4)
    result = rks_test(old, new.assign(x2=new["x2"] + 0.02), **QUICK)
    assert result.p_value < 1e-10
    assert result.columns[0].name == "x2"
    assert 0.012 < result.effect < result.effect_upper < 0.03


def test_a_witness_reports_its_true_shares_and_the_batchs_own_row_numbers(tables):
    batch = tables[1].assign(x4=tables[1]["x4"] * 1.5)
    result = rks_test(tables[0], batch, **QUICK)
    for degree in result.degrees.values():
        scores = degree.witness.score(batch)
        assert degree.witness.batch_share == pytest.approx(np.mean(scores > 0), abs=3e-4)
    scores = result.witness.score(batch)
    assert result.details["top_rows"]
    for row in result.details["top_rows"]:
        assert scores[row["position"]] == pytest.approx(row["score"])


def test_a_large_reference_exposes_a_few_wild_rows_in_a_small_batch(tables):
    batch = tables[1][:500].copy()
    batch.loc[:3, "x4"] = [5.5, 6.0, 6.5, 7.0]
    result = rks_test(tables[0], batch, **QUICK)
    assert result.rows_used["counts"] == {"reference": N - 1_000, "batch": 500}
    assert (result.p_value < 0.001, result.columns[0].name) == (True, "x4")


def test_a_fault_is_found_among_grouped_rows(tables, rng):
    old, new = (
        side.assign(user=rng.integers(0, 9_000, N) + i * N) for i, side in enumerate(tables)
    )
    result = rks_test(old, moved_far(new, rng), groups="user", **QUICK)
    assert (result.p_value, result.columns[0].name) == (0.01, "x2")


@pytest.mark.parametrize(("in_batch", "counted"), [(2_000, True), (100, False)])
def test_a_batch_of_few_and_far_larger_groups_is_not_counted(in_batch, counted, rng):
    old = table(rng, 40_000, 4).assign(user=rng.integers(2_000, size=40_000))
    new = table(rng, 8_000, 4).assign(user=rng.integers(in_batch, size=8_000))
    result = rks_test(old, Pieces(new, [1, 5_000]), groups="user", **QUICK)
    assert ("counts" in result.rows_used) == counted


def test_vectors_and_text_are_counted(rng):
    def side():
        text = np.array(["word " * k + f"{i}" for i, k in enumerate(rng.integers(5, 30, 20_000))])
        return pd.DataFrame({"v": list(rng.normal(size=(20_000, 6))), "t": text})

    batch = side()
    batch["v"] = [v + 9 * (i % 200 == 0) * np.eye(6)[4] for i, v in enumerate(batch["v"])]
    result = rks_test(side(), batch, max_rows=100)
    assert [column.kind for column in result.columns] == ["vector", "text"]
    assert result.columns[0].summary.startswith("element 4 ")


def test_the_result_does_not_depend_on_how_the_tables_are_cut(tables):
    old, new = (side[:40_000] for side in tables)
    cut = rks_test(Pieces(old, [0, 1, 777]), Pieces(new, [13, 39_999]), **QUICK)
    assert cut.to_dict() == rks_test(old, new, **QUICK).to_dict()


def test_rounding_to_float32_is_no_drift(rng):
    def side():
        prices, epochs = rng.integers(0, 9_999, N) / 100, rng.normal(1e9, 500, N)
        return pd.DataFrame({"price": prices, "epoch": epochs, "constant": 0.1})

    old, new = side(), side().astype("float32")
    assert rks_test(old, new, **QUICK).details["statistics"]["counts"] > 0.01


def test_words_in_a_number_column_beyond_the_sample_break_the_schema(tables):
    old, new = (side[:50_000] for side in tables)
    broken = new.astype({"x4": object})
    broken.loc[49_990:, "x4"] = "12 USD"
    settings = ComparisonSettings(max_rows=100)
    result, changes = compare(Pieces(old, []), Pieces(broken, [49_990]), settings)
    assert [change.column for change in changes] == ["x4"]
    assert (len(result.columns), result.rows_used["counts"]["batch"]) == (5, 49_900)
    with pytest.raises(InputError, match="x4"):
        rks_test(old, Pieces(broken, [49_990]), max_rows=100)
    result, changes = compare(Pieces(broken, [49_990]), Pieces(old, []), settings)
    assert not changes
    assert any("'x4' was left out" in note for note in result.notes)


def test_memory_does_not_grow_with_the_rows():
    class Endless(Source):
        def __init__(self, seed, n_pieces):
            super().__init__("the table")
            self.seeds = range(seed, seed + n_pieces)

        def frames(self):
            return (table(np.random.default_rng(seed), 50_000, 4) for seed in self.seeds)

    rks_test(Endless(0, 1), Endless(100, 1), **QUICK)
    tracemalloc.start()
    result = rks_test(Endless(0, 2), Endless(100, 80), **QUICK)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.n_batch * 4 * 8 / 2


@pytest.mark.parametrize("name", NULLS)
def test_false_alarms_stay_within_the_level(name):
    p_values = np.array([null_trial(name, seed, 4_000) for seed in range(50)])
    for level in (0.05, 0.2):
        assert (p_values <= level).sum(axis=0).max() <= stats.binom.isf(0.001, 50, level)


def test_the_tail_bound_is_never_below_the_exact_tail_and_is_close_far_out(rng):
    n_a, n_b = rng.choice([3, 50, 4_000, 10**6], (2, 2_000))
    share = rng.choice([1e-5, 0.01, 0.5, 0.999], 2_000)
    a, b = (
        rng.binomial(n_a, share),
        rng.binomial(n_b, (share * rng.uniform(0.5, 2, 2_000)).clip(0, 1)),
    )
    law = stats.hypergeom(n_a + n_b, a + b, n_a)
    exact = np.minimum(2 * np.minimum(law.cdf(a), law.sf(a - 1)), 1)
    bound = np.exp(log_fisher_p(a, n_a, b, n_b))
    assert (bound >= exact * (1 - 1e-6) - 1e-290).all()
    far = (exact < 1e-5) & (exact > 1e-290)
    assert far.sum() > 50
    assert (bound[far] < 1.1 * exact[far]).all()


def test_counting_needs_no_torch():
    code = "import sys, rks_spark._source, rks_monitor.counts.counting, rks_monitor.store"
    subprocess.run([sys.executable, "-c", f"{code}; sys.exit('torch' in sys.modules)"], check=True)
