"""`check --rows` writes the rows at fault."""

import numpy as np
import pandas as pd
import pytest

from tests.slices.conftest import changed, orders


@pytest.fixture
def day(rks):
    rng = np.random.default_rng(0)
    reference, day = (orders(rng, 0).drop(columns="when") for _ in range(2))
    reference.to_csv("reference.csv", index=False)
    assert rks("init", "reference.csv", "--n-permutations", "199", "--degrees", "1").status == 0
    assert rks("reference", "reference.csv").status == 0
    return day


def test_the_file_has_the_faulty_rows_and_no_formula(rks, day):
    rows = day["country"] == "GBR"
    remarks = np.resize(["=1+1", "@cmd", "-2+3", "-4.5", "fine", "\t=A1"], len(day))
    changed(day, "price", rows, -999).assign(**{"=remark": remarks}).to_parquet("today.parquet")
    ran = rks("check", "today.parquet", "--rows", "faulty.csv")
    assert ran.status == 1
    assert f"Wrote {rows.sum()} rows to faulty.csv" in ran.err
    written = pd.read_csv("faulty.csv")
    assert written["order_id"].tolist() == day["order_id"][rows].tolist()
    assert (written["price"] == -999).all()
    assert set(written["'=remark"]) == {"'=1+1", "'@cmd", "'-2+3", "-4.5", "fine", "'\t=A1"}
    rks("check", "today.parquet", "--rows", "faulty.parquet")
    assert pd.read_parquet("faulty.parquet")["=remark"].tolist() == remarks[rows].tolist()


def test_a_quiet_check_leaves_no_earlier_rows_in_the_file(rks, day):
    day.to_csv("today.csv", index=False)
    day.to_csv("faulty.csv", index=False)
    assert rks("check", "today.csv", "--rows", "faulty.csv").status == 0
    assert pd.read_csv("faulty.csv").shape == (0, day.shape[1])


@pytest.mark.parametrize("path", ["today.csv", "rows.txt", "nowhere/rows.csv"])
def test_a_bad_path_is_refused_before_the_check(rks, day, path):
    day.to_csv("today.csv", index=False)
    ran = rks("check", "today.csv", "--rows", path)
    assert (ran.status, path in ran.err) == (2, True)
    assert len(pd.read_csv("today.csv")) == len(day)
    assert "no reports" in rks("history").out
