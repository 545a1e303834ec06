"""The model's part of the page."""

from rks_monitor import render
from rks_monitor.render import performance_chart


def test_the_chart_puts_each_figure_at_its_height(scored):
    page = scored.to_html()
    rows = scored.performance()
    assert page.count('<circle class="estimated"') == len(rows) == 3
    assert page.count('<circle class="realised"') == rows["value"].count() == 2
    history = [
        {"batch_id": row["batch_id"], "alarm": False, "performance": row}
        for row in rows.astype(object).where(rows.notna(), None).to_dict("records")
    ]
    marks = performance_chart.chart(history, {}).marks
    drawn = [(rows[name][n], y) for n, mark in enumerate(marks) for name, y in mark.y.items()]
    assert len(drawn) == 9
    assert sorted(drawn) == sorted(drawn, key=lambda pair: -pair[1])
    assert all(0 < y < 100 for _, y in drawn)


def test_a_page_shows_labels_that_came_after_its_report(scored):
    value = scored.performance()["value"][0]
    assert f"<dt>Realised accuracy</dt><dd>{value:.3f}" in scored.to_html(batch_id="mon")
    alone = scored.report("mon").to_html()
    assert "Estimated accuracy" in alone
    assert "Realised" not in alone


def test_a_report_without_these_keys_has_neither_section(scored):
    released = scored.report("wed").to_dict()
    del released["impact"], released["details"]["performance"]
    history = scored.history().assign(period_p_value=None).to_dict("records")
    page = render.html(released, history)
    assert 'id="history"' in page
    assert 'id="impact"' not in page
    assert 'id="performance"' not in page
