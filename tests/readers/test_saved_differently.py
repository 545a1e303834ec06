"""What a writer does to a column is not drift, and does not hide drift."""

import numpy as np
import pandas as pd
import pytest

from rks_monitor import InputError, rks_test
from rks_monitor.explain import describe
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.conform import labels
from rks_monitor.tables.precision import of_saved
from rks_monitor.tables.typed import Column

QUICK = {"n_permutations": 19, "degrees": (1,)}


def test_na_is_a_category_among_regions(typed, write):
    reference = write("region,x\nNA,1\nEU,2\n,3\nAPAC,4\n")
    assert typed(reference).cells["region"] == ["NA", "EU", None, "APAC"]
    assert typed(reference, write("region,x\nNA,1\nNA,2\n", "b.csv")).cells["region"] == ["NA"] * 2
    assert typed(reference, missing_values=["NA"]).cells["region"] == [None, "EU", None, "APAC"]


@pytest.mark.parametrize(
    ("cells", "categories"),
    [(["NA", "EU"], ("EU", "NA")), (["NA"], ("NA",)), (["NA", "a"], ("a",))],
)
def test_na_is_a_segment_among_regions(cells, categories):
    assert labels(pd.DataFrame({"v": cells}), "v", ComparisonSettings()).categories == categories


@pytest.mark.parametrize(
    ("cells", "noted"),
    [
        ("NA,US,DE", True),
        ("None,Mild,Severe", True),
        ("NA,male,female", False),
        ("None,a,b", False),
    ],
)
def test_missing_that_looks_like_a_category_gets_a_note(typed, write, cells, noted):
    table = typed(write("kind,x\n" + "".join(f"{cell},1\n" for cell in cells.split(","))))
    assert table.cells["kind"] == [None, *cells.split(",")[1:]]
    assert ("counts as missing" in table.notes) == noted


def test_a_column_of_na_alone_is_empty(typed, write):
    batch = write("v,x\nNA,1\nNA,2\n")
    for reference in ([1.5, 2.5], ["a", "b"]):
        assert typed({"v": reference, "x": [1, 2]}, batch).cells["v"] == [None, None]


@pytest.mark.parametrize("layout", ["{} kg", "{}ms", "{} °C", "{} km/h", "{} days"])
def test_numbers_with_a_unit_are_numbers(typed, layout):
    values = (np.arange(40) % 15 + 0.5).tolist()
    reference = {"v": [layout.format(value) for value in values]}
    assert typed(reference).cells["v"] == values
    assert typed(reference, {"v": [3.5]}).cells["v"] == [3.5]
    (change,) = typed(reference, {"v": ["3.5 lb"]}).changes
    assert "'3.5 lb'" in change.message


@pytest.mark.parametrize(
    "cells", [["36 months", "60 months"], [f"{row}{seat}" for row in range(1, 9) for seat in "ABC"]]
)
def test_a_few_amounts_and_codes_stay_categories(typed, cells):
    assert typed({"v": cells * 5}).kinds == {"v": "categorical"}


@pytest.mark.parametrize("layout", ["%.15g", "%.10f", "%.6f", "%g", "float32"])
def test_rounding_by_the_writer_is_not_drift(tmp_path, layout):
    steps = np.random.default_rng(0).integers(0, 7, (120, 3))
    frame = pd.DataFrame(
        {"thirds": steps[:, 0] / 3, "scaled": (steps[:, 1] - 2.1) / 1.37, "rate": steps[:, 2] / 10}
    )
    if layout == "float32":
        saved = frame.astype("float32").astype("float64")
    else:
        frame.to_csv(saved := tmp_path / "saved.csv", index=False, float_format=layout)
    for pair in ((frame, saved), (saved, frame)):
        assert [column.effect for column in rks_test(*pair, **QUICK).columns] == [0, 0, 0]


@pytest.mark.parametrize("value", [1234.56, 0.25, 1e9 + 0.5, 7.0, np.inf, np.nan])
def test_short_numbers_are_meant_as_they_stand(value):
    assert of_saved(np.full(9, value)) == 0


def test_a_step_in_the_last_digit_is_drift():
    result = rks_test({"v": [40.712812] * 30}, {"v": [40.712813] * 30}, **QUICK)
    assert result.columns[0].summary == "always 40.712813, and was always 40.712812"


def test_a_code_among_rounded_numbers_is_quoted_as_it_is():
    values = np.tile([0.333333, 0.666667, 1.333333], 40)
    coded = np.where(np.arange(120) < 40, 9999999, values)
    assert "9999999:" in rks_test({"v": values}, {"v": coded}, **QUICK).columns[0].summary


def test_filled_missing_values_are_named_with_their_spike():
    values = np.where(np.arange(300) < 90, np.nan, np.linspace(5, 9, 300))
    sides = (Column("v", "numeric", side) for side in (values, np.nan_to_num(values)))
    summary = describe(*sides).summary
    assert "fewer missing values: 0% of the batch, 30% of the reference" in summary
    assert "a spike at 0: 30% of the batch, 0% of the reference" in summary


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("t.json", lambda f, p: f.to_json(p, orient="split"), "one JSON object for each row"),
        ("t.json", lambda f, p: f.to_json(p, orient="table"), "one JSON object for each row"),
        ("t.json", lambda f, p: p.write_text('{"a": [1, 2], "b": [3, 4]}'), "one JSON object"),
        ("t.csv.tar.gz", lambda f, p: f.to_csv(p), "tar archive"),
        ("t.xls", lambda f, p: f.to_html(p), "web page"),
        ("t.csv", lambda f, p: p.write_text("version https://git-lfs.github.com/spec/v1\n"), "LFS"),
    ],
)
def test_a_file_that_only_passes_for_a_table_is_refused(
    typed, orders, tmp_path, name, save, message
):
    save(orders.drop(columns="day"), tmp_path / name)
    with pytest.raises(InputError, match=message):
        typed(tmp_path / name)
