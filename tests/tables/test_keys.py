"""Labels find their rows, though a writer dropped zeros or changed a UUID's case."""

import uuid

import numpy as np
import pandas as pd
import pytest

from rks_monitor import InputError, Monitor

NUMBERS = range(1000, 1040)
RIGHT = np.arange(40) % 2


def checked(**keys):
    monitor = Monitor("m", label="y", n_permutations=19, columns=["x"])
    rows = pd.DataFrame({**keys, "x": np.arange(40) % 7})
    monitor.set_reference(rows.assign(y=RIGHT), predictions=RIGHT)
    monitor.check(rows, predictions=RIGHT)
    return monitor


def uuid_of(number):
    return str(uuid.UUID(int=number * 7**40 % 2**128))


@pytest.mark.parametrize(
    ("stored", "given"),
    [
        ("{:06}".format, int),
        (int, "{:06}".format),
        ("{:06}".format, float),
        (uuid_of, lambda number: "{" + uuid_of(number).upper() + "}"),
        (lambda number: uuid_of(number).replace("-", ""), uuid_of),
    ],
)
@pytest.mark.parametrize("on", [["id"], ["shop", "id"]])
def test_a_key_matches_under_another_spelling(stored, given, on):
    monitor = checked(id=[stored(number) for number in NUMBERS], shop="north")
    labels = pd.DataFrame({"id": [given(n) for n in NUMBERS], "shop": "north", "y": RIGHT})
    assert monitor.add_labels(labels, on=on).n_matched == 40
    assert monitor.performance()[["value", "n_labelled"]].values.tolist() == [[1, 40]]


def test_keys_that_differ_only_by_zeros_are_never_confused():
    monitor = checked(id=["7", "08", "008", *map(str, NUMBERS[3:])])
    added = monitor.add_labels({"id": ["7", "007", "8"], "y": [0, 1, 1]}, on="id")
    assert (added.n_matched, added.n_unknown, added.n_repeated) == (1, 2, 0)
    assert monitor.performance()["value"].tolist() == [1]


def test_keys_that_do_not_match_are_shown_side_by_side():
    monitor = checked(id=[f"ORD-{number}" for number in NUMBERS])
    with pytest.raises(InputError, match=r"'ORD-1000'.* in the checked rows, and like '1000'"):
        monitor.add_labels({"id": list(NUMBERS), "y": RIGHT}, on="id")
