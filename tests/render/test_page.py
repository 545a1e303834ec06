import re
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rks_monitor import InputError, render, rks_test
from rks_monitor.render import charts, timeline


def sections(page):
    return re.findall(r'<section id="(\w+)"', page)


def test_the_verdict_comes_first_and_the_evidence_after_it(tables):
    result = rks_test(tables[0], tables[2], n_permutations=199)
    page = result.to_html()
    assert page.index("<h1>Drift</h1>") < page.index("<section")
    assert sections(page) == ["columns", "rows", "witness", "degrees", "record"]
    assert page.count('class="observed"') == 4
    assert f"offset {result.witness.offset:.3g}" in page
    listed = re.findall(r'<span title="score [^"]+">(\d+)<', page)
    scores = result.witness.score(tables[2])
    assert scores[int(listed[0])] == scores.max()


def test_a_batch_that_could_not_be_tested_has_a_page(awkward_monitor):
    page = awkward_monitor.to_html(batch_id="empty")
    assert "<h1>Alarm</h1>" in page
    assert "history" in sections(page)
    assert "witness" not in sections(page)


@pytest.mark.parametrize(
    "values",
    [[1.0] * 40, [np.inf, -np.inf] * 20, [1e308, -1e308] * 20, [np.nan] * 40, [5e-324, 0] * 20],
    ids=["constant", "infinite", "huge", "empty", "tiny"],
)
def test_extreme_columns_are_drawn_inside_their_charts(values):
    reference = pd.DataFrame({"x": np.random.default_rng(0).normal(size=40)})
    page = rks_test(reference, pd.DataFrame({"x": values}), n_permutations=99).to_html()
    positions = re.findall(r' (?:x|y|x1|width|height)="([^"]*)%"', page)
    assert positions
    assert all(0 <= float(position) <= 100 for position in positions)


def test_fifty_columns_and_a_long_history_fit_in_a_megabyte():
    names = [f"{index}{'<温&' * 100}" for index in range(50)]
    reference, batch = np.random.default_rng(0).normal(size=(2, 200, 50))
    result = rks_test(
        pd.DataFrame(reference, columns=names),
        pd.DataFrame(batch + 2, columns=names),
        n_permutations=99,
    )
    row = {"alarm": True, "n_batch": 200, "p_value": 0.01, "top_column": names[0]}
    history = [
        {**row, "batch_id": f"{day}{names[0]}", "effects": dict.fromkeys(names, 1.0)}
        for day in range(1000)
    ]
    page = render.html(result.to_dict(), history)
    assert "history" in sections(page)
    assert len(page.encode()) < 1_000_000


def test_the_heat_map_puts_the_blamed_column_first_and_marks_its_batch():
    row = {"n_batch": 9, "p_value": 0.001, "top_column": "steady"}
    quiet = {"batch_id": "a", "alarm": False, "period_p_value": 1.0}
    alarm = {"batch_id": "b", "alarm": True, "period_p_value": 0.01}
    history = [
        {**row, **quiet, "effects": {"swings": 0.9, "steady": 0.0}},
        {**row, **alarm, "effects": {"swings": 0.9, "steady": 0.4}},
    ]
    past = timeline.timeline(history, {"batch_id": "b", "settings": {"alpha": 0.01}})
    name, cells, _ = past.heat[0]
    assert name == "steady"
    assert [(cell.shade, cell.blamed) for cell in cells] == [(0, False), (3, True)]
    assert [point.p_height for point in past.points] == [0, past.alpha_height]


def test_bars_ticks_and_the_mark_share_one_axis():
    data = {
        "edges": [0, 25, 50, 75, 100],
        "reference": [0.8, 0.2, 0, 0],
        "batch": [0.4, 0, 0, 1e-4],
    }
    chart = charts.histogram(data, mark=60)
    assert [(b.left, b.reference, b.batch) for b in chart.bins] == [
        (0, 100, 50),
        (25, 25, 0),
        (75, 0, 2),  # a few far rows stay visible
    ]
    assert chart.mark == pytest.approx(60)
    assert [tick.at for tick in chart.ticks] == pytest.approx([float(t.label) for t in chart.ticks])


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=6))
def test_any_axis_has_distinct_labels_in_order(edges):
    shares = [0.1] * (len(edges) - 1)
    ticks = charts.histogram({"edges": sorted(edges), "reference": shares, "batch": shares}).ticks
    assert all(0 <= tick.at <= 100 for tick in ticks)
    assert all(a.at < b.at and a.label != b.label for a, b in pairwise(ticks))


def test_importing_render_loads_no_template_engine():
    code = "import sys, rks_monitor.render; sys.exit('jinja2' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_page_that_cannot_be_written_names_its_path(tmp_path):
    result = rks_test(np.arange(20.0), np.arange(20.0), n_permutations=19)
    with pytest.raises(InputError, match="absent"):
        result.to_html(tmp_path / "absent" / "page.html")
