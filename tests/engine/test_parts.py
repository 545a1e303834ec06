from collections import Counter

import numpy as np
import pytest
import torch

from rks_monitor.engine.aggregate import (
    adjusted_p_values,
    aggregate,
    is_beyond_doubt,
    split_p_values,
)
from rks_monitor.engine.bins import Ranked
from rks_monitor.engine.bundles import Bundles, RowSets, signed_weights
from rks_monitor.engine.by_period import PeriodSearch
from rks_monitor.engine.coordinates import Flags, Ordered, Prior
from rks_monitor.engine.geometry import fit_geometry
from rks_monitor.engine.search import BatchedSearch
from rks_monitor.engine.splits import Splits

CPU = torch.device("cpu")


def single_rows(n):
    return Bundles(np.arange(n), CPU)


def random_labels(n, n_batch, count):
    return single_rows(n).labels(Splits(np.arange(n) < n_batch, None, 0).draw(1, count))


def bundled(n, n_batch):
    splits = Splits(np.random.default_rng(0).permutation(n) < n_batch, None, 0, bundle=True)
    return splits, Bundles(splits.bundle_of, CPU)


def test_splits_are_uniform_and_start_with_the_observed_one():
    observed = np.array([True, False, False, True, False])
    drawn = Splits(observed, None, 3).draw(0, 5000)
    assert (drawn[0] == observed).all()
    counts = Counter(map(bytes, drawn))
    assert len(counts) == 10
    assert all(420 < count < 580 for count in counts.values())


def test_groups_move_whole_and_a_group_on_both_sides_swaps_or_stays():
    groups = np.array([0, 0, 1, 2, 2, 2, 3, 3, 3])
    splits = Splits(np.array([1, 1, 0, 0, 0, 0, 1, 1, 0], dtype=bool), groups, 0)
    drawn = {"".join(map(str, row.astype(int))) for row in splits.draw(1, 200)}
    assert drawn == {a + b for a in ("110000", "001000", "000111") for b in ("110", "001")}
    assert splits.log_count() == pytest.approx(np.log(6))


def test_bundles_keep_both_sizes_and_start_with_the_observed_split():
    splits, _ = bundled(3_011, 1_003)
    drawn = splits.draw(0, 400)[:, splits.bundle_of]
    assert np.bincount(splits.bundle_of).max() == 5
    assert (drawn[0] == splits.in_batch).all()
    assert (drawn.sum(axis=1) == 1_003).all()
    # Three rows of each side fill no bundle.
    assert (drawn.min(axis=0) == drawn.max(axis=0)).sum() == 6


@pytest.mark.parametrize("n_sets", [3, 300])
def test_counts_by_bundle_are_those_of_the_rows(n_sets):
    splits, bundles = bundled(3_000, 1_003)
    members, drawn = np.random.default_rng(1).permutation(3_000), splits.draw(0, 7)
    counted = RowSets(members, np.full(n_sets, 3_000 // n_sets), bundles).count(
        bundles.labels(drawn)
    )
    by_row = drawn[:, splits.bundle_of][:, members].reshape(7, n_sets, -1).sum(axis=2)
    assert (by_row == counted.numpy().T).all()


def test_the_quick_search_treats_a_split_alike_wherever_it_stands():
    splits, bundles = bundled(3_011, 1_003)
    points = torch.randn(3_011, 4, generator=torch.Generator().manual_seed(0))
    weights = signed_weights(bundles.labels(splits.draw(0, 12)))
    search = BatchedSearch(points, (0, 1, 2, 3), bundles)
    forward, backward = search.quick_values(weights), search.quick_values(weights.flip(0))
    thorough = search.solve(bundles.by_row(weights), 20)
    for degree, values in forward.items():
        torch.testing.assert_close(values, backward[degree].flip(0), rtol=1e-4, atol=0)
        assert 0.6 < (values / thorough[degree].values).mean() <= 1.02


def test_the_search_treats_a_split_alike_wherever_it_stands():
    points = torch.randn(90, 4, generator=torch.Generator().manual_seed(0))
    weights = signed_weights(random_labels(90, 20, 12))
    search = BatchedSearch(points, (0, 1, 2, 3), single_rows(90))
    forward, backward = search.solve(weights), search.solve(weights.flip(0))
    for degree, found in forward.items():
        torch.testing.assert_close(found.values, backward[degree].values.flip(0), rtol=1e-4, atol=0)


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 5])
def test_batched_values_are_their_neurons_gaps(degree):
    points = 3 * torch.randn(70, 3, generator=torch.Generator().manual_seed(1))
    labels = random_labels(70, 25, 8)
    found = BatchedSearch(points, (degree,), single_rows(70)).solve(signed_weights(labels))[degree]
    for in_batch, value, direction, offset in zip(labels.by_bundle.T.bool(), *found, strict=True):
        shifted = points @ direction - offset
        on = (shifted >= 0).float() if degree == 0 else shifted.relu() ** degree
        assert offset >= 0
        gap = float(on[in_batch].mean() - on[~in_batch].mean())
        assert float(value) == pytest.approx(abs(gap), rel=1e-3)


def test_contrasts_have_unit_variance_with_ties_missing_values_and_unequal_sizes():
    rng = np.random.default_rng(0)
    values = np.stack([rng.normal(size=300), rng.poisson(2, 300)])
    values[0, :70] = np.nan
    labels = random_labels(300, 40, 4000)
    ordered = (
        Ordered(Ranked.of(values), Prior(*[1] * 6), single_rows(300)).z_scores(labels).flatten(0, 1)
    )
    flags = Flags([np.arange(9), np.arange(100, 280)], single_rows(300)).z_scores(labels)
    z = torch.cat([ordered[ordered.any(dim=1)], flags])
    assert len(z) > 40
    assert z.mean(dim=1).abs().max() < 0.08
    assert (z.std(dim=1) - 1).abs().max() < 0.08


def test_bins_never_part_equal_values():
    ranked = Ranked.of(np.random.default_rng(0).poisson(3, (4, 500)).astype(float))
    for values, sizes in zip(ranked.values, ranked.bin_sizes(), strict=True):
        cuts = [cut for cut in sizes.cumsum() if 0 < cut < 500]
        assert len(set(cuts)) > 5
        assert all(values[cut - 1] < values[cut] for cut in cuts)


def test_rounding_noise_is_a_tie():
    assert split_p_values(np.array([[0.3000001], [0.3], [0.1], [0.9]]))[0, 0] == 0.75


@pytest.mark.parametrize(
    ("rule", "expected"), [("min", 0.2), ("fisher", 0.2), ("bonferroni", 0.4), ("average", 0.6)]
)
def test_aggregates_by_hand(rule, expected):
    # Two splits each top one statistic; the observed one is stronger in the other.
    statistics = np.array([[5.0, 4], [1, 5], [2, 1], [3, 2], [4, 3]])
    assert aggregate(statistics, rule, np.ones(2)) == pytest.approx(expected)


def test_a_vast_lead_in_one_lightly_weighted_statistic_is_enough():
    statistics = np.random.default_rng(0).exponential(size=(200, 9))
    statistics[0, 0] = 100
    assert aggregate(statistics, "min", np.array([0.25] + [1] * 8)) <= 0.025


@pytest.mark.parametrize("rule", ["min", "fisher"])
def test_every_split_would_get_a_valid_p_value(rule):
    rng = np.random.default_rng(0)
    statistics = np.column_stack([rng.pareto(1, 60), rng.normal(size=60), rng.integers(0, 3, 60)])
    weights = np.array([1, 0.5, 0.25])
    found = np.sort([aggregate(np.roll(statistics, -i, 0), rule, weights) for i in range(60)])
    assert (found >= np.arange(1, 61) / 60).all()
    assert found[0] == 1 / 60


def test_step_down_p_values_by_hand():
    scores = np.array([[9.0, 4, 1], [5, 0, 0], [0, 5, 0], [0, 0, 2]])
    assert adjusted_p_values(scores).tolist() == [0.25, 0.5, 0.5]


def test_a_split_that_is_beyond_doubt_stays_ahead_of_ten_times_as_many():
    rng = np.random.default_rng(0)
    stopped = list(filter(is_beyond_doubt, rng.exponential(size=(4_000, 100, 10))))
    assert 0 < len(stopped) <= 10
    for first in stopped:
        every = np.vstack([first, rng.exponential(size=(900, 10))])
        assert aggregate(every, "min", np.ones(10)) <= 0.01


def test_a_periods_own_far_rows_do_not_hide_in_its_background():
    rng = np.random.default_rng(0)
    points = torch.tensor(rng.normal(size=(60, 300, 8)), dtype=torch.float32)
    points[-1, :8] += 6 / 8**0.5  # the background is made of each period's first rows
    values = PeriodSearch(points, torch.ones(60, 300)).solve([2])[2].values
    assert values[-1] > 2 * values[:-1].max()


@pytest.mark.parametrize("n_sets", [40, 3_000])
def test_sets_of_any_size_are_counted_whichever_block_they_fall_in(n_sets, monkeypatch):
    monkeypatch.setattr("rks_monitor.engine.bundles.BLOCK_CELLS", 4_000)
    splits, bundles = bundled(3_000, 1_003)
    rng, drawn = np.random.default_rng(1), splits.draw(0, 7)
    sizes = rng.integers(0, 2, n_sets) * rng.integers(1, 30_000 // n_sets, n_sets)
    members = rng.integers(3_000, size=sizes.sum())
    counted = RowSets(members, sizes, bundles).count(bundles.labels(drawn))
    by_row = drawn[:, splits.bundle_of]
    expected = [by_row[:, rows].sum(axis=1) for rows in np.split(members, sizes.cumsum()[:-1])]
    np.testing.assert_array_equal(counted, expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_coordinates_are_ranked_with_every_sign_and_size(dtype):
    odd = [0.0, -0.0, np.inf, -np.inf, np.nan, 1e-42, -1e-42, 3e38, -3e38, 1.5, 1.5, -1.5]
    values = np.random.default_rng(0).normal(size=(50, 2)).astype(dtype).T
    values[1, : len(odd)] = odd
    ranked = Ranked.of(values)
    np.testing.assert_array_equal(ranked.values, np.sort(values, axis=1))
    assert (np.sort(ranked.order, axis=1) == np.arange(50)).all()


def test_a_residual_is_what_a_regression_on_the_other_columns_leaves():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(4_000, 5)) + rng.normal(size=(4_000, 1))
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    owners = np.array([0, 1, 1, 1, 2])
    geometry = fit_geometry(torch.tensor(features).float(), torch.zeros(5), torch.tensor(owners))
    for at, found in enumerate((features @ geometry.residuals.numpy()).T):
        others = features[:, owners != owners[at]]
        fitted = others @ np.linalg.lstsq(others, features[:, at], rcond=None)[0]
        np.testing.assert_allclose(found, features[:, at] - fitted, atol=2e-3)
