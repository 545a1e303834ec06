"""The report in real Chromium."""

import re
import shutil
from datetime import UTC, datetime

import pytest
from playwright.sync_api import sync_playwright

from rks_monitor import render
from rks_monitor.checks.overview import overview

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser, tmp_path):
    """Open a page, and fail if it asks for anything else or the browser complains."""
    pages, events, path = [], [], tmp_path / "report.html"

    def visit(html, width=1200, scheme="light"):
        path.write_text(html, encoding="utf-8")
        page = browser.new_page(viewport={"width": width, "height": 800}, color_scheme=scheme)
        pages.append(page)
        page.on("request", lambda request: events.append(request.url))
        page.on("console", lambda message: events.append(message.text))
        page.goto(path.as_uri())
        return page

    yield visit
    for page in pages:
        page.close()
    assert set(events) == {path.as_uri()}


@pytest.fixture(params=["page", "notebook"])
def html(request, awkward_monitor, awkward):
    if request.param == "page":
        return awkward_monitor.to_html()
    # A fragment has no content security policy to fall back on.
    fragment = awkward_monitor.report(awkward[0])._repr_html_()
    return f'<!doctype html><meta charset="utf-8">{fragment}'


def test_names_and_categories_stay_text(visit, html, awkward):
    page = visit(html)
    assert page.evaluate("window.ran") is None
    assert page.locator("script, img").count() == 0
    assert set(page.locator("#columns h3 bdi").all_inner_texts()) == {*awkward, "kind"}
    assert set(awkward[:8]) <= set(page.locator("#columns .bars bdi").all_inner_texts())
    assert f"<b>shop</b> · batch {awkward[0]}" == page.locator(".context").inner_text()


@pytest.mark.parametrize("width", [320, 390, 1200])
def test_nothing_spills_sideways(visit, awkward_monitor, width):
    page = visit(awkward_monitor.to_html(), width)
    for summary in page.locator("summary").all():
        summary.click()
    assert page.locator("#record table").first.is_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == width
    boxes = [svg.bounding_box() for svg in page.locator("svg").all()]
    assert len(boxes) > 20
    assert all(box["width"] > 120 and box["height"] > 10 for box in boxes)


@pytest.mark.parametrize("width", [320, 1200])
def test_a_relation_and_its_measure_fit_the_page(visit, daily, width):
    page = visit(daily.to_html(batch_id="join"), width)
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert "<b>size</b>" in page.locator(".relation bdi").all_inner_texts()
    paths = page.locator(".dots, .line, .band").all()
    assert len(paths) >= 6
    assert all(path.bounding_box()["width"] > 50 for path in paths)


@pytest.mark.parametrize("width", [320, 1200])
def test_names_stay_text_in_the_overview(visit, store, awkward_monitor, awkward, width):
    now = datetime(2024, 1, 9, tzinfo=UTC)
    page = visit(render.overview_html(overview(store, now), now), width)
    assert page.locator("script, img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == width
    first = page.locator(".monitor").first
    assert first.locator("h3 bdi").inner_text() == "<b>shop</b>"
    assert first.locator("p bdi").inner_text() == awkward[0]
    assert len(set(first.locator("li b").all_inner_texts()) & {*awkward, "kind"}) == 5
    assert first.locator(".strip i").first.get_attribute("title").startswith("\"'><img src")
    assert "5 days overdue" in first.inner_text()


@pytest.mark.parametrize("width", [320, 1200])
def test_the_impact_and_the_performance_fit_the_page(visit, scored, awkward, width):
    page, impact = visit(scored.to_html(), width), scored.report("wed").impact
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert page.locator("script").count() == 0
    assert page.locator("#impact .card > p").first.inner_text() == impact.summary
    assert f"{impact.if_broken:.3f}" in page.locator("#impact dd").all_inner_texts()
    names = page.locator("#impact .bars bdi").all_inner_texts()
    assert (names[0], awkward[0] in names) == ("distance", True)
    intervals = [line.bounding_box() for line in page.locator(".score line").all()]
    assert [box["height"] > 10 for box in intervals] == [True, True]


def luminance(page, selector, name):
    colour = page.locator(selector).first.evaluate("(e, n) => getComputedStyle(e)[n]", name)
    channels = [int(part) / 255 for part in re.findall(r"\d+", colour)]
    linear = [c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in channels]
    return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2]


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_text_is_readable_in_light_and_dark(visit, awkward_monitor, scheme):
    page = visit(awkward_monitor.to_html(), scheme=scheme)
    ground = luminance(page, ".card", "backgroundColor")
    assert (ground > 0.5) == (scheme == "light")
    for selector, name in [("h1", "color"), ("h3", "color"), (".hint", "color"), ("text", "fill")]:
        dark, light = sorted([ground, luminance(page, selector, name)])
        assert (light + 0.05) / (dark + 0.05) >= 4.5


def test_a_notebook_keeps_its_own_styles(visit, awkward_monitor, awkward):
    cell = '<!doctype html><meta charset="utf-8"><h2 class="card hint" id="theirs">Mine</h2>'
    styles = """() => {
        const style = getComputedStyle(document.getElementById("theirs"));
        return [style.color, style.font, style.margin, style.padding, style.colorScheme];
    }"""
    fragment = awkward_monitor.report(awkward[0])._repr_html_()
    assert visit(cell + fragment).evaluate(styles) == visit(cell).evaluate(styles)
