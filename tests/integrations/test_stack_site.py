"""The site inside a real Airflow, and an alert's link into a real MLflow. Run with `-m stack`."""

import json
import os
from contextlib import ExitStack
from pathlib import Path

import boto3
import pytest
import requests
from moto.server import ThreadedMotoServer
from playwright.sync_api import expect

from rks_mlflow import MlflowSink
from rks_webhook import WebhookSink
from tests.integrations.receivers import KEY, receiver
from tests.integrations.support import free_port, mlflow_server, monitor_with, table
from tests.integrations.test_stack import api_server, browser_page, scheduler

pytestmark = pytest.mark.stack


@pytest.fixture
def lake():
    server = ThreadedMotoServer("127.0.0.1", port := free_port())
    server.start()
    options = {"endpoint_url": f"http://127.0.0.1:{port}"}
    boto3.client("s3", **options).create_bucket(Bucket="lake")
    yield options
    server.stop()


def test_the_page_is_behind_airflows_login_and_a_task_and_its_alerts_link_to_it(
    tmp_path, lake, server
):
    monitor_with(store="s3://lake/monitors", storage_options=lake)
    monitor_with(store=tmp_path / "store")
    (tmp_path / "rides.yaml").write_text("{name: rides, n_permutations: 199}")
    table(1, shift=3).to_parquet(tmp_path / "batch.parquet")
    (tmp_path / "passwords.json").write_text(json.dumps({"admin": "admin", "vera": "secret"}))
    with ExitStack() as stack:
        pager = stack.enter_context(receiver())
        paging = {"conn_type": "pagerduty_events", "password": KEY, "host": pager.pagerduty}
        env = {
            "RKS_TEST_FOLDER": str(tmp_path),
            "AIRFLOW__RKS_MONITOR__STORE": "s3://lake/monitors",
            "AIRFLOW__RKS_MONITOR__STORE_CONN_ID": "lake",
            "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS": "false",
            "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_USERS": "admin:admin,vera:viewer",
            "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(tmp_path / "passwords.json"),
            "AIRFLOW_CONN_CHAT": f"{server.url}/hook",
            "AIRFLOW_CONN_PAGER": json.dumps(paging),
        }
        dags = Path(__file__).parent / "dags" / "site"
        airflow, env = stack.enter_context(api_server(tmp_path, env, dags))
        keys = {"login": "testing", "password": "testing", "extra": json.dumps(lake)}
        airflow.call("POST", "connections", connection_id="lake", conn_type="aws", **keys)
        with scheduler(tmp_path, env, own_runs=False):
            airflow.call("POST", "dags/shown/dagRuns", logical_date=None, dag_run_id="run")
            assert airflow.finished("shown", "manual", 1)[""]["state"] == "success"

        def button(task):
            links = airflow.call("GET", f"dags/shown/dagRuns/run/taskInstances/{task}/links")
            return links["extra_links"]["Drift report"]

        link, site = button("check"), f"{airflow.url}/rks-monitor"
        assert (link.startswith(f"{site}/monitors/rides/"), button("elsewhere")) == (True, None)
        [post], [event] = server.requests, pager.events
        assert post["json"]["report_url"] == event["links"][0]["href"] == link
        logs = [path.read_text() for path in tmp_path.rglob("*.log")]
        assert not any(KEY in log for log in logs)
        for url in (f"{site}/", f"{site}/metrics", f"{site}/monitors/rides", link):
            for cookies in ({}, {"_token": "expired"}):
                answer = requests.get(url, cookies=cookies)
                assert answer.status_code in (401, 403)
                assert "fare" not in answer.text
        assert requests.get(f"{site}/openapi.json").status_code == 404
        bearer = {"Authorization": f"Bearer {airflow.token['access_token']}"}
        assert "rks_monitor_open_incidents" in requests.get(f"{site}/metrics", headers=bearer).text

        folder = Path(os.environ.get("RKS_SCREENSHOTS", tmp_path))
        expect.set_options(timeout=120_000)
        page = stack.enter_context(browser_page())
        page.goto(link)
        page.get_by_role("link", name="Log in").click()
        page.locator("[name=username]").fill("vera")
        page.locator("[name=password]").fill("secret")
        page.locator("[type=submit]").click()
        expect(page.get_by_role("heading", name="Alarm", exact=True)).to_be_visible()
        page.goto(f"{airflow.url}/dags/shown/runs/run/tasks/check/details")
        expect(page.get_by_role("link", name="Drift report")).to_have_attribute("href", link)
        page.get_by_role("link", name="Data drift").click()
        frame = page.frame_locator("iframe")
        frame.get_by_role("link", name="fare").click()
        expect(frame.get_by_role("heading", name="What to do")).to_be_visible()
        page.screenshot(path=folder / "airflow-site.png")


def test_without_a_site_an_alert_links_to_its_report_in_mlflow(tmp_path, server):
    with mlflow_server(tmp_path, free_port()) as url, browser_page() as page:
        requests.get(f"{url}/api/2.0/mlflow/experiments/get?experiment_id=0")  # makes its tables
        sinks = WebhookSink(url=server.url), MlflowSink(tracking_uri=url, timeout=120)
        monitor_with(*sinks).check(table(1, shift=3), batch_id="first day")
        page.goto(server.requests[0]["json"]["report_url"])
        expect(page.frame_locator("iframe").get_by_text("first day")).to_be_visible(timeout=120_000)
