"""`rks-monitor serve` as a process, in real Chromium and under a real Prometheus."""

import json
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
import requests

from rks_monitor.cli import main
from tests.integrations.support import free_port, running, wait_for
from tests.render.test_browser import browser  # noqa: F401
from tests.site.conftest import FARE, FAULTY_ROWS, IDS, NAME, serving

RULES = Path(__file__).parents[2] / "examples" / "prometheus" / "rules.yml"


@pytest.fixture(scope="module")
def url(filled):
    with serving(filled.store) as url:
        yield url


@pytest.mark.parametrize("width", [1200, 360])
def test_an_alerts_link_leads_to_the_faulty_rows_and_on_to_every_page(browser, url, filled, width):  # noqa: F811
    page, complaints = browser.new_page(viewport={"width": width, "height": 740}), []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("request", lambda request: request.url.startswith(url) or complaints.append(request))

    def follow(name, heading):
        page.get_by_role("link", name=name, exact=True).first.click()
        page.get_by_role("heading", name=heading).first.wait_for()
        assert page.evaluate("[document.documentElement.scrollWidth, window.ran]") == [width, None]

    page.goto(filled.alerts[IDS[1]].replace("http://site", url))
    follow("Rows to look at", "Rows to look at")
    assert 0 < page.locator("#rows tbody tr").first.bounding_box()["y"] < 740
    rows = page.locator("#rows tbody th").all_inner_texts()
    assert len(set(map(int, rows)) & set(FAULTY_ROWS)) == 20
    follow(FARE, "What to do")
    follow("The column's history", "Batch by batch")
    follow("All monitors", "Monitors, worst first")
    follow(NAME, "Reports")
    follow(IDS[0], "No alarm")
    assert page.locator(".context").inner_text() == f"{NAME} · batch {IDS[0]}"
    assert complaints == []
    page.close()


def test_it_only_reads_and_answers_only_to_its_own_name(url):
    assert requests.post(url).status_code == 405
    answer = requests.get(url, headers={"Host": "elsewhere.example.com"})
    assert (answer.status_code, "RKS_SITE_URL" in answer.text) == (421, True)
    assert requests.head(url, headers={"Host": "localhost:9000"}).status_code == 200


def test_a_wrong_store_or_a_busy_port_is_refused_with_the_remedy(filled, tmp_path, capsys):
    assert main(["serve", "--store", str(tmp_path / "absent")]) == 2
    assert "There is no store at" in capsys.readouterr().err
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = str(busy.getsockname()[1])
        assert main(["serve", "--store", str(filled.store), "--port", port]) == 2
    assert "Give another --host or --port" in capsys.readouterr().err


@pytest.mark.stack
@pytest.mark.skipif(not shutil.which("promtool"), reason="needs prometheus and promtool on PATH")
def test_prometheus_scrapes_the_metrics_and_the_example_rules_fire(store, tmp_path):
    shutil.copytree(store / "late", store / "worn")
    (store / "worn" / "log" / "000000000002.json").write_text("{}")
    subprocess.run(["promtool", "check", "rules", RULES], check=True)
    with serving(store) as url:
        metrics = requests.get(f"{url}/metrics").content
        subprocess.run(["promtool", "check", "metrics"], input=metrics, check=True)
        targets = [{"targets": [url.removeprefix("http://")]}]
        config = {
            "global": {"scrape_interval": "2s", "evaluation_interval": "1s"},
            "rule_files": [str(RULES)],
            "scrape_configs": [{"job_name": "rks-monitor", "static_configs": targets}],
        }
        (tmp_path / "prometheus.yml").write_text(json.dumps(config))
        address = f"127.0.0.1:{free_port()}"
        command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]

        def alerts():
            answer = requests.get(f"http://{address}/api/v1/alerts")
            found = answer.json()["data"]["alerts"] if answer.ok else []
            return {alert["labels"]["alertname"]: alert for alert in found}

        with running([*command, f"--web.listen-address={address}"], tmp_path / "log", os.environ):
            wait_for(lambda: "DataIncident" in alerts(), "the first scrape")
            wait_for(lambda: "DataMonitorsUnseen" not in alerts(), "the next evaluation")
            raised = alerts()
        assert {name: alert["labels"]["monitor"] for name, alert in raised.items()} == {
            "DataIncident": NAME,
            "DataMonitorOverdue": "late",
            "DataMonitorDamaged": "worn",
        }
        assert requests.get(raised["DataIncident"]["annotations"]["url"]).ok
