import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.common import full_flights
from rks_monitor import Comparison, InputError, rks_test


def table(seed, n=400):
    rng = np.random.default_rng(seed)
    distance = rng.lognormal(6, 0.6, n)
    return pd.DataFrame(
        {
            "age": rng.normal(40, 10, n),
            "distance": distance,
            "minutes": distance / 8 + rng.normal(0, 5, n),
            "city": rng.choice(["Oslo", "Lima", "Pune"], n),
            "member": rng.random(n) < 0.3,
            "score": np.where(rng.random(n) < 0.1, np.nan, rng.random(n)),
        }
    )


def some(frame, share):
    return np.arange(len(frame)) < share * len(frame)


FAULTS = {
    "age": lambda t: t.age + 6,
    "distance": lambda t: t.distance * 1.609,
    "city": lambda t: t.city.mask(some(t, 0.1), "Kyiv"),
    "member": lambda t: t.member | some(t, 0.4),
    "score": lambda t: t.score.mask(some(t, 0.3)),
}


def faulty(column):
    return table(1, 300).assign(**{column: FAULTS[column]})


@pytest.mark.parametrize("column", FAULTS)
def test_the_faulty_column_comes_first(column):
    result = rks_test(table(0), faulty(column))
    assert result.p_value <= 0.01
    assert result.columns[0].name == column
    assert result.columns[0].p_value <= 0.01
    assert all(other.p_value > 0.01 for other in result.columns[1:])


def test_a_bad_join_is_a_changed_relation_and_no_changed_column():
    batch = table(1).assign(minutes=table(2).minutes)
    first, second = rks_test(table(0), batch).columns[:2]
    assert {first.name, second.name} == {"distance", "minutes"}
    assert first.relation_p_value <= 0.01 < first.p_value
    assert first.change == "relation"
    assert second.name in first.summary


def test_a_shift_changes_no_relation_of_an_independent_category_or_count():
    def draw(rng, shift):
        frame = table(rng.integers(2**30), 300).assign(visits=rng.poisson(0.5, 300))
        return frame.assign(age=frame.age + shift, region=frame.city.mask(some(frame, 0.2), "-"))

    rng, accused = np.random.default_rng(0), 0
    for _ in range(30):
        columns = rks_test(draw(rng, 0), draw(rng, 10), n_permutations=99).columns
        accused += any(c.relation_p_value <= 0.05 for c in columns if c.name != "age")
    assert accused <= 6


@pytest.mark.parametrize("method", ["full", "paper"])
def test_each_witness_gives_its_statistic_also_after_json(method):
    reference, batch = table(0), faulty("distance")
    plain = rks_test(reference, batch, method=method, degrees=(0, 1, 2, 3, 5)).to_dict()
    result = Comparison._from_dict(json.loads(json.dumps(plain, allow_nan=False)))
    assert list(result.degrees) == [0, 1, 2, 3, 5]
    for one in result.degrees.values():
        gap = one.witness.score(batch).mean() - one.witness.score(reference).mean()
        assert abs(gap) == pytest.approx(one.statistic)
        assert np.linalg.norm(list(one.witness.direction.values())) == pytest.approx(1)


def test_the_witness_finds_the_rows_of_a_new_cluster():
    rng = np.random.default_rng(0)
    reference, batch = rng.normal(size=(2, 600, 9))
    batch[100:130] += 2
    result = rks_test(reference, batch)
    top = np.argsort(-result.degrees[3].witness.score(batch))[:30]
    assert np.isin(top, range(100, 130)).mean() > 0.9
    assert min(result.degrees[3].witness.direction.values()) > 0.15


@pytest.mark.parametrize(("d", "apart"), [(4, 0.87), (12, 0.94)])
def test_two_modes_in_an_oblique_direction_are_found(d, apart):
    rng, found = np.random.default_rng(0), []
    for _ in range(10):
        reference, batch = rng.normal(size=(2, 512, d))
        batch[:, 0] = apart * rng.choice([-1, 1], 512) + (1 - apart**2) ** 0.5 * batch[:, 0]
        turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
        found.append(rks_test(reference @ turn, batch @ turn, n_permutations=199).p_value <= 0.05)
    assert sum(found) >= 8


def test_a_drift_that_only_a_component_sees_names_that_components_columns():
    """In the flights, sched_dep_time is exactly 100 * hour + minute."""
    flights, named = full_flights().drop(columns=["year", "tailnum", "time_hour"]), 0
    for seed in range(8):
        rows = flights.sample(1_000, random_state=seed)
        batch = rows[500:].assign(minute=lambda t: t.minute + some(t, 0.1))
        result = rks_test(rows[:500], batch, n_permutations=199)
        named += all(name in str(result) for name in ("sched_dep_time", "hour", "minute"))
    assert named >= 6


def test_a_witness_that_fits_noise_shows_no_effect():
    pairs = np.random.default_rng(0).normal(size=(8, 2, 300, 100))
    steps = [rks_test(*pair, n_permutations=19).degrees[0] for pair in pairs]
    assert np.mean([step.statistic for step in steps]) > 0.3
    assert np.mean([abs(s.witness.batch_share - s.witness.reference_share) for s in steps]) < 0.1


def test_effect_is_cohens_h():
    reference, batch = ({"on": np.arange(1000) < count} for count in (10, 50))
    effect = rks_test(pd.DataFrame(reference), pd.DataFrame(batch)).effect
    assert effect == pytest.approx(2 * (np.arcsin(0.05**0.5) - np.arcsin(0.01**0.5)), rel=1e-4)


@pytest.mark.parametrize("n_permutations", [19, 150, 999])
def test_samples_far_apart_reach_the_smallest_p_value(n_permutations):
    reference, batch = np.random.default_rng(0).normal(size=(2, 80, 3))
    result = rks_test(reference, batch + 50, n_permutations=n_permutations)
    assert result.p_value == pytest.approx(1 / (n_permutations + 1))


def test_a_quiet_batch_stops_early():
    result = rks_test(table(0), table(0))
    assert (result.p_value, result.n_permutations) == (1, 99)


def test_one_wild_cell_hides_nothing():
    batch = table(1).assign(minutes=table(2).minutes)
    batch.loc[3, "distance"] = 1e250
    assert rks_test(table(0), batch).p_value <= 0.01


@pytest.mark.parametrize(
    "levels", [["a"], ["a"] * 199 + [None], ["a"] * 199 + ["b"], ["a", "b"] * 99 + ["c"]]
)
def test_a_nearly_constant_category_drowns_no_column(levels):
    reference, batch = table(0, 2000), table(1, 30).assign(age=lambda t: t.age + 12)
    result = rks_test(*(t.assign(kind=np.resize(levels, len(t))) for t in (reference, batch)))
    assert (result.columns[0].name, result.columns[0].p_value) == ("age", 0.001)


def test_a_large_offset_loses_no_precision():
    reference, batch = np.random.default_rng(0).normal(size=(2, 300, 2))
    batch[:, 1] += 0.6
    near, far = (rks_test(reference + offset, batch + offset) for offset in (0, 1e10))
    assert far.degrees[1].statistic == pytest.approx(near.degrees[1].statistic, rel=1e-3)


def test_rounding_is_not_drift():
    prices = np.random.default_rng(0).choice([0.1, 0.7, 1.3], 300)
    reference = pd.DataFrame({"price": prices, "rate": 0.3})
    batch = pd.DataFrame({"price": prices.astype(np.float32), "rate": 0.1 + 0.2})
    assert rks_test(reference, batch).p_value == 1


def test_a_column_named_like_a_feature_keeps_its_name():
    frame = table(0).assign(**{"city=Oslo": lambda t: t.age**2})
    direction = rks_test(frame, frame).witness.direction
    assert {"city=Oslo", "city=Oslo'"} <= set(direction)


def test_one_seed_gives_one_result_on_any_number_of_threads():
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(rks_test(table(0), faulty("age"), seed=4).to_dict())
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert results[0] == results[1]
    assert results[0] != rks_test(table(0), faulty("age"), seed=5).to_dict()


def test_the_callers_torch_modes_change_nothing():
    expected = rks_test(table(0), faulty("age")).to_dict()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"):
            assert rks_test(table(0), faulty("age")).to_dict() == expected
    finally:
        torch.set_default_dtype(torch.float32)


def test_settings_that_cannot_reach_the_level_say_so():
    result = rks_test(table(0), faulty("age"), aggregate="bonferroni", n_permutations=49)
    assert result.p_value > 0.05
    assert any("Raise n_permutations" in note for note in result.notes)
    assert any("too few rows" in note for note in rks_test(table(0, 3), table(1, 2)).notes)


@pytest.mark.parametrize(
    ("batch", "settings", "message"),
    [
        (pd.DataFrame({"other": [1.0, 2.0]}), {}, "in common"),
        (table(1)[:0], {}, "no rows"),
        (table(1), {"n_permutation": 9}, "Did you mean 'n_permutations'"),
        (table(1), {"n_permutations": 0}, "n_permutations"),
        (table(1), {"alpha": 0.1}, "belongs to a Monitor"),
        (table(1), {"device": "cuda:99"}, "device"),
    ],
)
def test_bad_input_names_its_cause(batch, settings, message):
    with pytest.raises(InputError, match=message):
        rks_test(table(0), batch, **settings)


def test_importing_the_package_does_not_load_torch():
    code = "import sys; from rks_monitor import Monitor, rks_test; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
