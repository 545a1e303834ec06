import unicodedata

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from rks_monitor import Monitor, render, rks_test


def test_drift_names_the_column_that_moved_and_no_other(tables):
    reference, _, moved = tables
    result = rks_test(reference, moved, n_permutations=199)
    first, figures, column = str(result).splitlines()
    assert first.startswith("Drift")
    assert "p = 0.005" in figures
    assert "200 rows against 300" in figures
    assert column == f"  - price: {result.columns[0].summary}"


def test_a_quiet_batch_blames_nothing(tables):
    text = str(rks_test(*tables[:2], n_permutations=199))
    assert text.startswith("No drift found")
    assert "  - " not in text


def test_many_changed_columns_still_take_a_few_lines():
    reference, batch = np.random.default_rng(0).normal(size=(2, 100, 30))
    lines = str(rks_test(reference, batch + 3, n_permutations=199)).splitlines()
    assert len(lines) <= 9
    assert "  ... and 25 more columns" in lines


def test_the_neighbour_of_a_faulty_column_is_only_a_side_effect():
    rng = np.random.default_rng(0)
    miles = rng.normal(1000, 100, 600)
    table = pd.DataFrame({"miles": miles, "minutes": miles / 8 + rng.normal(0, 12, 600)})
    result = rks_test(table[:300], table[300:].assign(miles=miles[300:] + 300), n_permutations=199)
    assert str(result).splitlines()[2:] == [
        f"  - miles: {result.columns[0].summary}",
        "  Relationships changed too, perhaps as a side effect: minutes",
    ]


def test_a_significant_but_tiny_change_is_not_listed_beside_a_large_one(tables):
    result = rks_test(tables[0], tables[2], n_permutations=199).to_dict()
    result["columns"][1].update(p_value=1e-9, change="moved", effect=0.01)
    assert render.text(result).count("  - ") == 1
    result["columns"][1].update(effect=0.2)
    assert render.text(result).count("  - ") == 2


def test_a_missing_column_is_named(tables):
    monitor = Monitor("shop", n_permutations=199)
    monitor.set_reference(tables[0])
    text = str(monitor.check(tables[1].drop(columns="age"), batch_id="monday"))
    assert text.startswith("ALARM for shop, batch monday: ")
    assert "'age'" in text


def test_a_batch_that_could_not_be_tested_shows_no_p_value(awkward_monitor):
    text = str(awkward_monitor.report("empty"))
    assert text.startswith("ALARM")
    assert "p =" not in text


def test_a_name_cannot_drive_the_terminal_or_forge_a_line():
    name = "a\x1b[2J\nNo alarm"
    values = np.random.default_rng(0).normal(size=(2, 100))
    result = rks_test(pd.DataFrame({name: values[0]}), pd.DataFrame({name: values[1] + 3}))
    assert r"  - a\x1b[2J\nNo alarm: " in str(result)


@given(st.text(st.characters()))
def test_any_text_becomes_one_line_that_can_be_encoded(text):
    shown = render.printable(text)
    assert len(shown.encode().decode().splitlines()) <= 1
    assert not any(unicodedata.category(character) == "Cc" for character in shown)


def test_long_names_that_differ_at_the_end_stay_apart():
    assert render.printable("x" * 300 + "1", 60) != render.printable("x" * 300 + "2", 60)
