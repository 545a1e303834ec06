"""Tables that have broken drift tools, each through the whole test."""

import json
import os
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import pytest
import torch

from rks_monitor import InputError, rks_test

N = 300


def run(reference, batch, **settings):
    result = rks_test(reference, batch, n_permutations=199, **settings)
    json.dumps(result.to_dict(), allow_nan=False)
    return result


def essence(result):
    return result.p_value, result.effect, result.columns


def blamed(result):
    top = result.columns[0]
    assert result.p_value <= 0.01
    return top.name, top.change, top.summary


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def pair(rng):
    return [
        pd.DataFrame(
            {"x": rng.normal(size=N), "n": rng.poisson(4, N), "city": rng.choice(list("abc"), N)}
        )
        for _ in range(2)
    ]


def test_every_spelling_of_missing_is_missing(pair):
    missing = np.arange(N) % 7 == 0
    tables = [table.assign(flag=(table.x > 0).astype(object)) for table in pair]
    tables = [table.mask(pd.Series(missing), axis=0) for table in tables]
    expected = essence(run(*tables))
    for respell in (
        lambda table: table.astype({"n": "Int64", "flag": "boolean", "city": "string"}),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.astype(object).where(table.notna(), pd.NA),
        lambda table: table.astype(object).where(table.notna(), None),
    ):
        assert essence(run(tables[0], respell(tables[1]))) == expected


def test_new_missing_values_are_blamed_and_no_row_is_dropped(pair):
    result = run(pair[0], pair[0].assign(x=pair[0].x.mask(np.arange(N) % 5 == 0)))
    assert blamed(result) == (
        "x",
        "gaps",
        "more missing values: 20% of the batch, 0% of the reference",
    )
    assert result.n_batch == N


def test_a_code_is_one_category_as_a_float_or_an_integer_and_missing_is_another():
    batch = {"code": [1, 2] * 60}
    assert run({"code": [1.0, 2.0] * 60}, batch, categorical="code").p_value > 0.5
    result = run({"code": [1.0, 2.0, np.nan] * 40}, batch, categorical="code")
    assert blamed(result)[1:] == (
        "gaps",
        "fewer missing values: 0% of the batch, 33% of the reference",
    )


def test_infinities_are_values_of_their_own(pair):
    pair[1].loc[:29, "x"] = [np.inf, -np.inf] * 15
    assert blamed(run(*pair))[::2] == ("x", "infinite: 10% of the batch, 0% of the reference")


@pytest.mark.parametrize("fill", [np.nan, None, 1.0, "a"])
def test_an_empty_or_constant_column_on_both_sides_leaves_the_others_tested(fill, pair):
    reference, batch = (table.assign(k=fill) for table in pair)
    assert run(reference, batch).p_value > 0.01
    assert blamed(run(reference, batch.assign(x=batch.x + 1)))[0] == "x"


@pytest.mark.parametrize(
    ("name", "fill", "summaries"),
    [
        ("x", np.nan, ("empty in the batch", "was empty in the reference")),
        ("city", None, ("empty in the batch", "was empty in the reference")),
        ("n", 4, ("now always 4", "was always 4")),
        ("city", "a", ("now always 'a'", "new categories")),
    ],
)
def test_a_change_to_or_from_empty_or_constant_is_drift(name, fill, summaries, pair):
    flat = pair[1].assign(**{name: fill})
    for tables, summary in zip([(pair[0], flat), (flat, pair[0])], summaries, strict=True):
        top = blamed(run(*tables))
        assert top[0] == name
        assert top[2].startswith(summary)


def test_a_new_category_is_named_if_it_is_frequent_enough(pair):
    pair[1].loc[0, "city"] = "Oslo"
    assert run(*pair).p_value > 0.01
    pair[1].loc[:29, "city"] = "Oslo"
    assert blamed(run(*pair)) == ("city", "new_level", "new category 'Oslo': 10% of the batch")


def test_thousands_of_postal_codes_are_categories(rng):
    reference, batch = ({"area": [f"{n:05}" for n in rng.integers(3000, size=3000)]} for _ in "ab")
    result = run(reference, batch)
    assert (result.columns[0].kind, result.p_value > 0.01) == ("categorical", True)
    batch["area"][:150] = ["02139"] * 150
    assert "'02139'" in blamed(run(reference, batch))[2]


def test_ids_and_times_are_left_out_and_columns_brings_them_back(pair, rng):
    for start, table in zip((0, N), pair, strict=True):
        table["row"] = start + np.arange(N)
        table["uuid"] = [str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(N)]
        table["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table.row, "D")
        table["total"] = 20 * start + rng.integers(1, 9, N).cumsum()
    result = run(*pair)
    assert result.p_value > 0.01
    assert all(repr(name) in " ".join(result.notes) for name in ("row", "uuid", "when", "total"))
    top = blamed(run(*pair, columns=["x", "when"]))
    assert top == ("when", "moved", "moved up: median 2024-05-30 to 2025-03-26")


@pytest.mark.parametrize("dtype", ["category", "bool"])
def test_a_rare_flag_is_categorical(dtype):
    reference, batch = (pd.DataFrame({"f": np.arange(1000) % 100 < k}).astype(int) for k in (1, 5))
    result = run(reference.astype(dtype), batch.astype(dtype))
    assert result.columns[0].kind == "categorical"
    assert blamed(result)[2].endswith("5.0% of the batch, 1.0% of the reference")


def test_names_order_and_index_do_not_change_the_result(pair):
    pair[1]["x"] += 0.2
    tidy = [table.set_axis(["0", "1", "2"], axis=1) for table in pair]
    reference, batch = (table.set_axis([0, 1, 2], axis=1).set_axis([7] * N) for table in pair)
    assert essence(run(reference, batch[[2, 0, 1]])) == essence(run(*tidy))


def test_the_order_of_the_reference_s_columns_does_not_change_the_result(pair):
    pair[1]["x"] += 0.2
    assert essence(run(pair[0].iloc[:, ::-1], pair[1])) == essence(run(*pair))


def test_two_columns_of_one_name_are_refused(pair):
    with pytest.raises(InputError, match="the batch is named 'x'"):
        run(pair[0], pair[1].set_axis(["x", "x", "city"], axis=1))


def test_a_missing_column_and_numbers_as_words_are_refused_together(pair):
    with pytest.raises(InputError, match=r"'x' .* missing.*'n' .*'four'"):
        run(pair[0], pair[1].drop(columns="x").assign(n="four"))


def test_a_new_column_is_only_a_note(pair):
    result = run(pair[0], pair[1].assign(extra=1))
    assert essence(result) == essence(run(*pair))
    assert "New in the batch, and not tested: 'extra'." in result.notes


def test_a_batch_of_no_rows_is_refused_and_one_of_two_is_tested(pair):
    with pytest.raises(InputError, match="no rows in the batch"):
        run(pair[0], pair[1][:0])
    assert 0 < run(pair[0], pair[1][:2]).p_value <= 1


def test_samples_far_apart_get_the_smallest_p_value_and_not_zero(pair):
    assert run(pair[0], pair[1].assign(x=pair[1].x + 1000)).p_value == 1 / 200


def test_another_process_gets_the_same_result_and_nothing_is_touched(pair, tmp_path):
    paths = [str(tmp_path / name) for name in ("a.csv", "b.csv")]
    for table, path in zip(pair, paths, strict=True):
        table.to_csv(path, index=False)
    copies, state = [table.copy() for table in pair], torch.get_rng_state()
    result = run(*pair)
    assert all(table.equals(copy) for table, copy in zip(pair, copies, strict=True))
    assert torch.equal(state, torch.get_rng_state())
    code = "import sys, rks_monitor as r; x = r.rks_test(*sys.argv[1:], n_permutations=199)\n"
    code += "print((x.p_value, x.effect, x.columns))"
    env = {**os.environ, "PYTHONHASHSEED": "123"}
    printed = subprocess.check_output([sys.executable, "-c", code, *paths], env=env, text=True)
    assert printed.strip() == str(essence(result))


def test_float32_against_float64_is_no_drift(rng, tmp_path):
    reference = pd.DataFrame({"x": rng.choice([0.1, 0.2, 0.7], 2000)})
    narrow = reference.astype(np.float32)
    narrow.to_csv(tmp_path / "a.csv", index=False)
    for tables in ((reference, narrow), (narrow, reference), (narrow, tmp_path / "a.csv")):
        assert run(*tables).p_value > 0.5


def test_an_embedding_is_blamed_as_one_column(pair, rng):
    for shift, table in zip((0, 0.4), pair, strict=True):
        table["embedding"] = list(rng.normal(shift, size=(N, 24)).astype(np.float32))
    result = run(*pair)
    assert blamed(result)[:2] == ("embedding", "moved")
    assert [column.kind for column in result.columns].count("vector") == 1


def test_free_text_is_watched_by_its_length(pair):
    texts = [f"order {n} was left {'right ' * (n % 9)}at the door" for n in range(N)]
    result = run(pair[0].assign(review=texts), pair[1].assign(review=[t[:30] for t in texts]))
    assert blamed(result)[2].startswith("length in characters:")
    assert "Free text is tested only by its length and missing values: 'review'." in result.notes
