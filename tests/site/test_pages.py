"""The site's pages and metrics, over real stores."""

import html
import re
import shlex
import shutil
import zipfile
from pathlib import Path
from urllib.parse import urldefrag, urljoin

import fsspec
import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient
from prometheus_client.parser import text_string_to_metric_families

from rks_monitor import Monitor
from rks_monitor.cli import main
from rks_monitor.render import addresses
from rks_monitor.store import open_store
from rks_monitor.store.files import Files
from rks_monitor.store.locations import folder_name
from tests.impact.conftest import classify, world
from tests.site.conftest import (
    FARE,
    FAULTY_ROWS,
    GOOD,
    IDS,
    NAME,
    QUICK,
    SPOILT,
    client_of,
    days_ago,
    shop,
)

SHOP = f"/monitors/{folder_name(NAME)}"


def links(answer):
    found = map(html.unescape, re.findall(r'<a href="([^"]*)"', answer.text))
    return [urljoin(str(answer.url), link) for link in found]


def crawl(site, start="http://site/"):
    """Each page's text, and the fewest clicks that lead to it. No link may be dead."""
    pages, waiting = {}, [(start, 0)]
    for link, clicks in waiting:
        url, anchor = urldefrag(link)
        if url not in pages:
            answer = site.get(url)
            assert (answer.status_code, url.startswith(start)) == (200, True), url
            pages[url] = answer.text, clicks
            waiting += [(link, clicks + 1) for link in links(answer)]
        assert not anchor or f'id="{anchor}"' in pages[url][0], link
    return pages


def incident(site, column, status="open"):
    page = site.get(SHOP)
    pages = (site.get(link) for link in links(page) if "/incidents/" in link)
    heading = f'<bdi>{column}</bdi> <span class="tag [a-z]+">{status}<'
    return next(page for page in pages if re.search(heading, html.unescape(page.text)))


def positions(page):
    return [int(found) for found in re.findall(r"<tr><th>(\d+)</th>", page.text)]


def stored_files(store):
    return {path: path.stat().st_mtime_ns for path in store.rglob("*")}


def test_no_link_is_dead_every_report_is_near_and_nothing_is_written(store):
    before, host = stored_files(store), FastAPI()
    host.mount("/a/prefix", client_of(store).app)
    pages = crawl(TestClient(host), "http://site/a/prefix/")
    clicks = [clicks for url, (_, clicks) in pages.items() if "/reports/" in url]
    assert (len(clicks), max(clicks)) == (len(IDS) + 1 + 3, 3)
    assert sum("/columns/" in url for url in pages) == 2 + 3
    assert not any(re.search("<script|<img|<b>shop", text) for text, _ in pages.values())
    assert not any("private@" in text for url, (text, _) in pages.items() if SHOP in url)
    assert stored_files(store) == before


def test_a_long_history_is_paged_and_its_oldest_report_is_three_clicks_away(site, store):
    late = open_store(store, "late")
    entry = late.entries()[0]
    for number in range(100):
        own = {"batch_id": f"old {number}", "report_id": f"r{number}"}
        report = {**late.report(entry), **own, "at": days_ago(200 - number).isoformat()}
        late.add_report(report, summary=entry.summary)
    first = site.get("/monitors/late")
    [second] = [site.get(link) for link in links(first) if "page=" in link]
    assert ("old 0<" in first.text, "old 0<" in second.text) == (False, True)
    assert len({link for link in links(first) + links(second) if "/reports/" in link}) == 103


def test_the_stores_of_earlier_releases_are_served(tmp_path):
    tests = Path(__file__).parents[1]
    zipfile.ZipFile(tests / "store" / "release-320b788.zip").extractall(tmp_path)
    [released] = {path.parents[1] for path in tmp_path.rglob("format.json")}
    for store in (released, tests / "store" / "format-1", tests / "store" / "format-2"):
        assert any("/reports/" in url for url in crawl(client_of(store)))


def test_a_store_behind_a_url_is_served(store):
    fsspec.filesystem("memory").put(str(store), "memory://site-test/store", recursive=True)
    site = client_of("memory://site-test/store")
    assert set(positions(incident(site, FARE))) <= set(FAULTY_ROWS)
    assert ">mended<" not in site.get("/").text
    shop("memory://site-test/store").check(GOOD, batch_id="mended")
    assert ">mended<" in site.get("/").text
    fsspec.filesystem("memory").rm("memory://site-test", recursive=True)


def test_an_incident_shows_its_own_rows(site):
    assert len(set(positions(incident(site, FARE))) & set(FAULTY_ROWS)) == 20
    gaps = incident(site, "miles")
    assert positions(gaps) == list(range(170, 190))
    assert "80 of " in gaps.text


@pytest.mark.parametrize("step", ["check", "set_reference"])
def test_a_column_that_is_made_private_leaves_the_rows_of_older_reports(site, store, step):
    report = Monitor("late", store=store, **QUICK).check(SPOILT)
    address = f"/monitors/late/reports/{report.report_id}"
    assert "private@example.com" in site.get(address).text
    getattr(Monitor("late", store=store, private="email", **QUICK), step)(GOOD)
    page = site.get(address)
    assert (len(positions(page)), "private@example.com" in page.text) == (20, False)


def test_a_lost_column_has_no_rows_to_blame(site, store):
    shop(store).check(SPOILT.drop(columns="miles"), batch_id="lost", at=days_ago(0))
    assert shop(store).report("lost").top_column == "miles"
    assert not positions(incident(site, "miles"))


def test_a_batch_that_is_stored_as_a_sample_shows_faulty_values_and_no_positions(site, store):
    shop(store, max_rows=200).check(SPOILT, batch_id="large", at=days_ago(0))
    page = site.get(f"{SHOP}/reports/{shop(store).report('large').report_id}")
    values = re.findall(r'class="blamed"><bdi>([\d.]+)<', page.text)
    assert (len(values), min(map(float, values)) > 40, positions(page)) == (20, True, [])


def test_an_incident_shows_what_it_costs_and_a_report_its_late_labels(site, store):
    monitor = Monitor("trips", store=store, label="late", **QUICK)
    monitor.set_reference(reference := world(500, 0), predictions=classify(reference))
    rows = world(300, 1, first_id=1_000).assign(distance=lambda rows: rows["distance"] * 2)
    report = monitor.check(rows.drop(columns="late"), predictions=classify(rows), model=classify)
    monitor.add_labels(rows, on="id")
    texts = [html.unescape(text) for text, _ in crawl(site).values()]
    assert any("What it costs" in text and report.impact.summary in text for text in texts)
    realised = f"{monitor.performance()['value'][0]:.3f}"
    assert realised in site.get(f"/monitors/trips/reports/{report.report_id}").text


def test_the_commands_on_an_incidents_page_answer_it(site, store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("monitor.yaml").write_text(f"{{name: '{NAME}', store: store, exclude: email}}")
    GOOD.to_parquet("good.parquet")
    page = incident(site, FARE)
    commands = re.findall(r'class="command">(.*?)</code>', page.text)
    correct, accept, *others = (shlex.split(html.unescape(command))[1:] for command in commands)
    for number, answer in enumerate(others, 1):
        assert main(answer) == 0
        assert f">{answer[0]}ed<" in site.get(SHOP).text
        shop(store).undo(number)
    assert number == 2
    assert main([word.replace("CORRECTED_TABLE", "good.parquet") for word in correct]) == 0
    assert shop(store).report("-x y").revision == 1
    assert main(accept) == 0
    assert incident(site, FARE, "accepted")
    assert incident(site, "miles", "open")
    for batch_id in shop(store).history()["batch_id"]:
        shop(store).check(GOOD, batch_id=batch_id)
    assert "Corrected in" in incident(site, "miles", "corrected").text


def test_an_incidents_address_outlives_a_backfill(site, store):
    page = incident(site, FARE)
    shop(store).check(SPOILT, batch_id="earlier", at=days_ago(2.5))
    assert ">earlier</a>" in site.get(page.url).text


def test_an_alerts_link_outlives_a_correction(site, store, filled):
    old = site.get(filled.alerts[IDS[0]])
    assert "This batch was checked again" in old.text
    assert f"http://site{SHOP}/reports/{shop(store).report(IDS[0]).report_id}" in links(old)


def test_what_is_new_shows_without_a_restart_and_only_that_is_read(site, store, monkeypatch):
    assert "3 monitors: 1 with an open incident, 1 overdue" in site.get("/").text
    shop(store).check(GOOD, batch_id="mended")
    shutil.move(store / "unused", store / "renamed")
    read, original = [], Files.read
    monkeypatch.setattr(Files, "read", lambda f, n: read.append(f.where(n)) or original(f, n))
    text = site.get("/").text
    assert "3 monitors: 1 overdue, 1 with no batch yet, 1 in order" in text
    assert (">mended<" in text, ">renamed<" in text) == (True, True)
    assert not [name for name in read if "/late/reports/" in name]


def test_a_damaged_monitor_hides_no_other_and_recovers(site, store):
    record = store / "late" / "log" / "000000000002.json"
    whole = record.read_bytes()
    record.write_text("{}")
    assert "1 damaged, 1 with an open incident" in site.get("/").text
    assert "000000000002.json does not match" in site.get("/monitors/late").text
    assert site.get(SHOP).status_code == 200
    record.write_bytes(whole)
    assert "damaged" not in site.get("/").text


def test_a_damaged_report_hides_no_other(site, store):
    monitor = open_store(store, NAME)
    lost, *_, last = monitor.entries()
    Path(monitor.files.where(lost.objects["report"]["name"])).unlink()
    page = site.get(SHOP)
    assert (page.status_code, "is missing" in page.text) == (200, True)
    assert site.get(f"{SHOP}/reports/{lost.report_id}").status_code == 503
    assert site.get(f"{SHOP}/reports/{last.report_id}").status_code == 200
    assert "The report is damaged" in site.get(f"/{addresses.column(monitor.folder, FARE)}").text


@pytest.mark.parametrize(
    "path",
    [
        "/monitors/%2e%2e",
        "/monitors/..%2Foutside",
        "/monitors/outside",
        "/monitors/late/reports/..%2Fformat.json",
        "/monitors/late/format.json",
        "/monitors/late/incidents/x",
        "/monitors/late/columns/%00",
        "/monitors/late?page=2",
        "/monitors/late?page=<b>",
        "/docs",
    ],
)
def test_an_address_reaches_nothing_but_the_stores_pages(site, store, path):
    shutil.copytree(store / "late", store.parent / "outside")
    answer = site.get(path)
    assert (answer.status_code, links(answer)) == (404, ["http://site/"])
    assert "default-src 'none'" in answer.headers["Content-Security-Policy"]


def test_the_metrics_say_how_each_monitor_stands(site, store):
    shutil.copytree(store / "late", store / "worn")
    (store / "worn" / "log" / "000000000002.json").write_text("{}")
    found = {
        (sample.name.removeprefix("rks_monitor_"), sample.labels["monitor"], *column): sample.value
        for family in text_string_to_metric_families(site.get("/metrics").text)
        for sample in family.samples
        for column in [[sample.labels["column"]] if "column" in sample.labels else []]
    }
    assert [found["overdue", name] for name in (NAME, "late", "unused")] == [0, 1, 0]
    assert [found["open_incidents", name] for name in (NAME, "late")] == [2, 0]
    assert (found["incident", NAME, FARE], found["last_batch_rows", NAME]) == (1, 250)
    checked = shop(store).report("last").checked_at.timestamp()
    assert found["last_check_timestamp_seconds", NAME] == checked
    assert {key: value for key, value in found.items() if "worn" in key} == {("damaged", "worn"): 1}
    shutil.rmtree(store)
    assert site.get("/metrics").status_code == 503
