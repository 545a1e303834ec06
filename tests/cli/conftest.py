import json
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from rks_monitor.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def rks(capsys, tmp_path, monkeypatch):
    """Run the command in a folder that holds train.csv, same.csv and moved.csv."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for name, shift in [("train", 0), ("same", 0), ("moved", 20)]:
        columns = {
            "price": rng.normal(50 + shift, 10, 200).round(2),
            "age": rng.integers(18, 80, 200),
            "city": rng.choice(["Oslo", "Lima", "Pune"], 200),
        }
        pd.DataFrame(columns).to_csv(f"{name}.csv", index=False)

    def run(*words):
        return Ran(main(words), *capsys.readouterr())

    return run


@pytest.fixture
def monitored(rks):
    """The same, with a monitor whose reference is train.csv."""
    assert rks("init", "train.csv", "--n-permutations", "199").status == 0
    assert rks("reference", "train.csv").status == 0
    return rks


@pytest.fixture
def days(rks):
    """days.csv: 40 days of rows, with the price multiplied on the last."""
    rng = np.random.default_rng(0)
    dates = pd.date_range("2024-01-01", periods=40).repeat(60)
    frame = pd.DataFrame({"day": dates, "price": rng.normal(50, 5, 2400), "age": rng.random(2400)})
    frame.loc[frame["day"] == dates[-1], "price"] *= 3
    frame.to_csv("days.csv", index=False)
