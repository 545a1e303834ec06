"""Changes inside one cluster, and the region that the report names."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import ortho_group

from benchmarks.power.published import mixture, perturbed_uniform
from rks_monitor import Monitor, rks_test


def frames(samples):
    return [pd.DataFrame(sample, columns=["x", "y"]) for sample in samples]


def shops(rng, n, tied):
    """In one shop of five, price and weight may go together. No column shows that."""
    shop = rng.integers(5, size=n)
    price, weight, age = rng.normal(size=(3, n))
    weight = np.where(tied & (shop == 2), 0.95 * price + 0.3 * weight, weight)
    return pd.DataFrame(
        {
            "shop": np.array(list("abcde"))[shop],
            "price": price + 6 * shop,
            "weight": weight + 6 * (shop % 2),
            "age": np.where(rng.random(n) < 0.05, np.nan, age),
        }
    )


def test_waves_that_no_half_space_sees_are_found():
    draws = (perturbed_uniform(2, 0.9, 500, np.random.default_rng(seed)) for seed in range(10))
    assert sum(rks_test(*pair, n_permutations=99).p_value <= 0.05 for pair in draws) >= 7


def test_the_region_and_its_rows_lie_in_the_cluster_that_changed():
    reference, batch = frames(mixture(0.5, 800, np.random.default_rng(0)))
    result = rks_test(reference, batch)
    region = result.details["region"]
    assert sorted(region["columns"]) == ["x", "y"]
    assert region["batch_share"] > region["reference_share"]
    assert region["n_rows"] == round(800 * region["batch_share"]) == len(region["rows"])
    assert (batch.iloc[region["rows"]] > 15).all(axis=None)
    assert f"One region moved, the {region['summary']}" in str(result)
    assert "A region that moved" in result.to_html()


def test_a_change_within_one_category_of_a_mixed_table():
    rng = np.random.default_rng(0)
    reference, batch = shops(rng, 1_500, False), shops(rng, 1_500, True)
    result = rks_test(reference, batch)
    assert result.p_value <= 0.01
    assert "price" in result.details["region"]["columns"]
    assert set(batch["shop"].iloc[result.details["region"]["rows"]]) == {"c"}


def test_a_change_within_one_topic_of_an_embedding():
    rng = np.random.default_rng(0)
    topics, noise = rng.integers(8, size=(2, 800)), rng.normal(size=(2, 800, 5))
    noise[1, topics[1] == 0] *= 0.5
    vectors = 2 * rng.normal(size=(8, 48))[topics] + noise @ rng.normal(0, 0.5, (5, 48))
    result = rks_test(*(pd.DataFrame({"text": list(side)}) for side in vectors))
    assert result.p_value <= 0.01
    assert "'text' lies in one cluster" in result.details["region"]["summary"]
    assert set(topics[1, result.details["region"]["rows"]]) == {0}


@pytest.mark.parametrize("through_a_monitor", [False, True])
def test_rows_of_a_sampled_batch_keep_their_own_positions(through_a_monitor):
    reference, batch = frames(mixture(0.4, 3_000, np.random.default_rng(1)))
    if through_a_monitor:
        monitor = Monitor("m", max_rows=700, rolling=3)
        monitor.set_reference(reference)
        result = monitor.check(batch)
    else:
        result = rks_test(reference, batch, max_rows=700)
    rows = result.details["region"]["rows"]
    assert max(rows) > 700
    assert (batch.iloc[rows] > 15).all(axis=None)


def test_a_shifted_column_is_not_called_a_region():
    reference, batch = np.random.default_rng(0).normal(size=(2, 600, 3))
    batch[:, 1] += 1
    result = rks_test(reference, batch)
    assert result.details["statistics"]["local"] <= 0.01
    assert "region" not in result.details


def test_a_region_keeps_names_as_text():
    reference, batch = (
        frame.set_axis(["<b>x", "y"], axis=1)
        for frame in frames(mixture(0.4, 500, np.random.default_rng(0)))
    )
    section = rks_test(reference, batch).to_html().split('id="region"')[1].split("</section>")[0]
    assert "&lt;b&gt;x" in section
    assert "<b>x" not in section


def test_a_small_far_cluster_among_many_rows_is_found_by_degree_3():
    rng = np.random.default_rng(0)
    reference, batch = rng.normal(size=(2, 5_000, 16))
    batch[:60] *= 0.5
    batch[:60, 0] += 4
    turn = ortho_group.rvs(16, random_state=rng)
    result = rks_test(reference @ turn, batch @ turn, n_permutations=99)
    assert result.degrees[3].p_value <= 0.02


def test_bundled_rows_give_one_result_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    reference, batch = shops(rng, 1_500, False), shops(rng, 1_100, True)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 3):
            torch.set_num_threads(threads)
            results.append(rks_test(reference, batch).to_dict())
    finally:
        torch.set_num_threads(before)
    assert results[0] == results[1] == results[2]
