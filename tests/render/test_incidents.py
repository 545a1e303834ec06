"""Incidents, relations and measures, in the text and on the page."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from rks_monitor import Monitor, render, rks_test
from rks_monitor.render import findings, measure_charts


def section(page, name):
    return re.search(rf'<section id="{name}">.*?</section>', page, re.DOTALL)[0]


def bullets(report):
    return re.findall(r"(?m)^  (?:What: +|- )(.+?): ", str(report))


def test_a_new_incident_leads_and_a_known_one_is_told_once(daily):
    first, second, lasting, clean = (daily.report(day) for day in ("moved", "join", "still", "ok"))
    assert bullets(first) == bullets(lasting) == ["age"]
    assert bullets(second)[0] in ("price", "<b>size</b>")
    assert len(re.findall(r"\bage\b", str(second))) == 1
    assert "Ongoing: 'age' since" in str(second)
    assert "(since join)" in str(lasting)
    assert "  Resolved: age (since moved)" in str(clean).splitlines()


def test_ongoing_incidents_that_the_reason_left_out_follow_in_a_line(awkward_monitor, awkward):
    report = awkward_monitor.report(awkward[0]).to_dict()
    for incident in report["incidents"][1:3]:
        incident.update(status="ongoing", since="monday")
    told, untold = (incident["column"] for incident in report["incidents"][1:3])
    report["reason"] += f" Ongoing: {told!r} since 1 January; and 1 more."
    assert f"  Also ongoing: {untold} (since monday)" in render.text(report).splitlines()


def test_a_column_with_its_own_incident_is_no_side_effect():
    rng = np.random.default_rng(0)
    miles = rng.normal(1000, 100, 600)
    table = pd.DataFrame({"miles": miles, "minutes": miles / 8 + rng.normal(0, 12, 600)})
    monitor = Monitor("trips", n_permutations=199)
    monitor.set_reference(table[:300])
    report = monitor.check(table[300:].assign(miles=miles[300:] + 300)).to_dict()
    assert [column["name"] for column in findings.blame(report)[1]] == ["minutes"]
    report["incidents"].append({**report["incidents"][0], "column": "minutes"})
    blamed, echoes = findings.blame(report)
    assert ([column["name"] for column in blamed], echoes) == (["miles", "minutes"], [])


def test_the_history_shows_each_incident_as_it_stood_then(daily):
    def rows(batch_id):
        history = section(daily.to_html(batch_id=batch_id), "history")
        found = re.findall(r"<tr><td>.*?</tr>", history)
        assert history.count('class="span"') == len(found)
        return [re.sub(r"<.*?>", " ", row).split()[:5] for row in found]

    assert rows("still")[0][:4] == ["open", "age", "moved", "3"]
    assert rows("ok")[-1] == ["resolved", "age", "moved", "still", "3"]


def correlations(page):
    """Of the points in the reference's panel and in the batch's."""
    paths = re.findall(r'class="dots[^"]*" d="([^"]*)"', page)[:2]
    points = [np.array(re.findall(r"M(\d+) (\d+)h0", path), dtype=float) for path in paths]
    return [-np.corrcoef(side.T)[0, 1] for side in points]  # a page's y runs downwards


def test_a_changed_relation_is_drawn_as_a_relation(daily):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    table = pd.DataFrame({"x": x, "y": x + rng.normal(0, 0.3, 400)})
    compared = rks_test(table[:200], table[200:].assign(y=rng.permutation(x[200:])))
    assert "Distribution in the reference" not in compared.to_html()
    for page in (compared.to_html(), daily.to_html(batch_id="join")):
        before, after = correlations(page)
        assert before > 0.9
        assert abs(after) < 0.3


def test_the_measure_that_alarmed_leaves_its_usual_range(daily):
    [track] = measure_charts.of_column(daily.report("moved").to_dict(), "age")
    ends = re.fullmatch(r"M\S+ (\S+)H\S+V(\S+)H\S+", track.band[-1]).groups()
    assert not float(ends[1]) <= track.y <= float(ends[0])
    assert len(track.line) == 31
    assert track.figures in section(daily.to_html(batch_id="moved"), "columns")


def test_a_fault_of_the_whole_table_blames_no_column(daily):
    assert bullets(daily.report("twice")) == []
    assert "Far out" not in str(daily.report("twice"))
    assert "duplicate" in section(daily.to_html(batch_id="twice"), "table")


def test_an_alarm_that_only_the_witness_raised_leads_with_it():
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=41).repeat(300)
    values = rng.normal(size=(len(days), 16))
    values[-8:] += 1.6 * rng.choice([-1, 1], 16)
    table = pd.DataFrame(values).add_prefix("x").assign(day=days)
    monitor = Monitor("sensors", time_column="day", period="1D", n_permutations=199, max_rows=300)
    monitor.set_reference(table[:-300])
    report = monitor.check(table[-300:])
    assert [(one.column, one.change) for one in report.incidents] == [(None, "joint")]
    page = report.to_html()
    assert re.findall(r'<section id="(\w+)"', page)[:2] == ["witness", "table"]
    assert "It raised an alarm of its own" in page
    assert "What moved" not in page
    assert [line[:17] for line in str(report).splitlines() if " - " in line] == [
        "  - Far out along"
    ]


def test_every_report_of_the_first_release_renders(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "store" / "format-1", tmp_path / "store")
    monitor = Monitor("shop", store=tmp_path / "store")
    history = monitor.history()
    assert history["alarm"].any()
    for batch_id, alarm in zip(history["batch_id"], history["alarm"], strict=True):
        page = monitor.to_html(batch_id=batch_id)
        assert ("<h1>Alarm</h1>" in page) == str(monitor.report(batch_id)).startswith("ALARM")
        assert ("<h1>Alarm</h1>" in page) == alarm
        assert "sets this batch apart" not in page


ANY = st.none() | st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(st.tuples(ANY, ANY, ANY), max_size=4), st.floats(-1e308, 1e308), st.booleans())
def test_any_measure_is_drawn_inside_its_chart(past, value, is_share):
    values, low, high = zip(*past, (value, None, None), strict=True)
    data = {"values": values, "low": low, "high": high, "label": "x", "ends": []}
    track = measure_charts.track({**data, "is_share": is_share})
    places = re.findall(r"-?[\d.]+|nan|inf", "".join([*track.band, *track.line]))
    assert all(0 <= float(at) <= 100 for at in [*places, *(tick.at for tick in track.ticks)])
