import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.large import Pieces
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.sampling import fingerprint, sample

PLAIN = ComparisonSettings()
GROUPED = ComparisonSettings(groups="user")


def numbered(n_rows, group_size=5):
    return pd.DataFrame({"row": range(n_rows), "user": np.arange(n_rows) % (n_rows // group_size)})


def draw(frame, size, settings=PLAIN, cuts=(), side="batch"):
    return sample(Pieces(frame, cuts), size, settings, side=side)


@pytest.mark.parametrize("settings", [PLAIN, GROUPED])
def test_a_sample_keeps_the_order_and_ignores_how_the_table_is_cut(settings):
    frame = numbered(20_000)
    whole, cut = (draw(frame, 1_500, settings, cuts) for cuts in ([], [0, 3, 3, 900, 19_999]))
    pd.testing.assert_frame_equal(whole.frame, cut.frame)
    assert (cut.n_rows, len(cut.frame), cut.complete) == (20_000, 1_500, False)
    assert cut.positions.tolist() == cut.frame["row"].tolist() == sorted(cut.frame["row"])


def test_every_row_has_the_same_chance():
    frame = numbered(100)
    drawn = [draw(frame, 10, ComparisonSettings(seed=seed)).positions for seed in range(500)]
    assert stats.chisquare(np.bincount(np.concatenate(drawn), minlength=100)).pvalue > 0.001


def test_the_two_sides_are_sampled_independently():
    old, new = (draw(numbered(10_000), 100, side=side).positions for side in ("reference", "batch"))
    assert len(np.intersect1d(old, new)) < 8


def test_groups_come_whole_and_alike_on_both_sides():
    old, new = (draw(numbered(20_000), 1_500, GROUPED, side=s) for s in ("reference", "batch"))
    assert set(old.frame["user"].value_counts()) == {5}
    assert set(old.frame["user"]) == set(new.frame["user"])


def test_large_groups_are_thinned_so_that_all_of_a_few_take_part():
    drawn = draw(numbered(20_000, group_size=2_000), 500, GROUPED)
    assert (len(drawn.frame), drawn.frame["user"].nunique()) == (500, 10)


def test_one_pass_serves_the_fingerprint_and_every_smaller_sample():
    source = Pieces(numbered(5_000), [70])
    sample(source, 400, PLAIN, side="batch", fingerprint=True)
    source.frames = None
    assert fingerprint(source) == fingerprint(Pieces(numbered(5_000), []))
    assert sample(source, 50, PLAIN, side="batch").frame.equals(draw(numbered(5_000), 50).frame)


MIXED = pd.DataFrame(
    {
        "id": [2**60, 2**60 + 1, 3],
        "x": [1.0, np.nan, -2.5],
        "count": [1, 2, 3],
        "city": ["a", None, "b"],
        "any": ["a", 1, None],
        "at": pd.to_datetime(["2024-01-01", None, "2024-01-03"], utc=True),
        "vector": [np.ones(2_000), np.zeros(2_000), None],
    }
)


def test_a_fingerprint_ignores_order_pieces_and_dtypes():
    retyped = MIXED.astype({"x": "Float64", "count": float, "city": "category"})
    retyped["at"] = retyped["at"].dt.as_unit("ms")
    same = [Pieces(MIXED, []), Pieces(MIXED.iloc[::-1, ::-1], [1, 2]), Pieces(retyped, [0])]
    assert len({fingerprint(source) for source in same}) == 1


def test_a_fingerprint_changes_with_any_cell_name_or_pairing():
    bumped = np.ones(2_000)
    bumped[1_000] = 2
    variants = [MIXED.assign(**{name: np.roll(MIXED[name].to_numpy(), 1)}) for name in MIXED]
    variants += [MIXED, MIXED[:2], pd.concat([MIXED] * 2), MIXED.rename(columns={"x": "y"})]
    variants += [MIXED.assign(id=[2**60, 2**60, 3]), MIXED.assign(x=-MIXED["x"])]
    variants += [MIXED.assign(vector=[bumped, *MIXED["vector"][1:]])]
    assert len({fingerprint(Pieces(frame, [])) for frame in variants}) == len(variants)
