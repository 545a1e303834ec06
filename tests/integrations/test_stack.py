"""The shipped DAGs under a real scheduler and API server, with MLflow, a webhook and mail.

It takes minutes, so it runs only with `-m stack`. Set RKS_SCREENSHOTS to a folder to keep the
pictures of the two UIs that the docs show.
"""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import requests
from mlflow import MlflowClient
from playwright.sync_api import expect, sync_playwright

from rks_airflow.scratch import environment, example_dags
from rks_monitor import Monitor
from tests.integrations import support
from tests.integrations.support import BIN, free_port, mlflow_runs, running, steps, table, wait_for

pytestmark = pytest.mark.stack

DAYS = ["2013-05-18", "2013-05-19", "2013-05-20", "2013-05-21"]
SPOILT = DAYS[2]


class Airflow:
    """Airflow's REST API."""

    def __init__(self, url):
        self.url = url
        admin = {"username": "admin", "password": "admin"}
        self.token = wait_for(
            lambda: requests.post(f"{url}/auth/token", json=admin).json(), "the API server"
        )

    def call(self, method, path, **body):
        headers = {"Authorization": f"Bearer {self.token['access_token']}"}
        answer = requests.request(method, f"{self.url}/api/v2/{path}", json=body, headers=headers)
        assert answer.ok, answer.text
        return answer.json()

    def runs(self, dag, kind):
        runs = self.call("GET", f"dags/{dag}/dagRuns")["dag_runs"]
        return [run for run in runs if run["run_type"] == kind]

    def finished(self, dag, kind, count):
        def done():
            runs = self.runs(dag, kind)
            return len(runs) == count and all(run["end_date"] for run in runs) and runs

        runs = wait_for(done, f"{count} {kind} runs of {dag}", seconds=900)
        return {(run["logical_date"] or "")[:10]: run for run in runs}

    def clear(self, dag, run_id, task):
        clearing = {"dag_run_id": run_id, "task_ids": [task], "only_failed": False}
        self.call("POST", f"dags/{dag}/clearTaskInstances", dry_run=False, **clearing)

    def backfill(self, dag, days):
        span = {"from_date": f"{days[0]}T00:00:00Z", "to_date": f"{days[-1]}T00:00:00Z"}
        self.call("POST", "backfills", dag_id=dag, max_active_runs=2, **span)


@contextmanager
def api_server(home, env, dags=None):
    # A copy, so that the UI shows no path of the checkout.
    dags = shutil.copytree(dags or example_dags(), home / "dags")
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    env = {
        **environment(home, dags),
        "AIRFLOW__API__BASE_URL": url,
        "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": f"{url}/execution/",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS": "true",
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "false",
        "AIRFLOW__CORE__PARALLELISM": "2",
        "AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT": "300",
        "AIRFLOW__SCHEDULER__SCHEDULER_IDLE_SLEEP_TIME": "2",
        "AIRFLOW__WORKERS__EXECUTION_API_TIMEOUT": "60",
        **env,
    }
    for command in (["db", "migrate"], ["dags", "reserialize"]):
        subprocess.run([BIN / "airflow", *command], env=env, check=True, capture_output=True)
    api = [BIN / "airflow", "api-server", "--host", "127.0.0.1", "--port", str(port), "--workers=1"]
    with running(api, home / "api.log", env):
        yield Airflow(url), env


def scheduler(home, env, *, own_runs):
    """Without `own_runs` it starts no run for today, and none for an asset event either."""
    env = {**env, "AIRFLOW__SCHEDULER__USE_JOB_SCHEDULE": str(own_runs)}
    return running([BIN / "airflow", "scheduler", "--skip-serve-logs"], home / "runs.log", env)


@contextmanager
def browser_page():
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page = browser.new_page(viewport={"width": 1280, "height": 760})
        page.set_default_timeout(120_000)
        page.route(lambda url: "://127.0.0.1:" not in url, lambda route: route.abort())
        yield page
        browser.close()


def look_at_both_uis(task_url, folder):
    expect.set_options(timeout=120_000)
    with browser_page() as page:
        page.goto(f"{task_url}/details")
        link = page.get_by_role("link", name="MLflow run")
        expect(link).to_be_visible()
        run_url = link.get_attribute("href")
        page.wait_for_timeout(15_000)  # the grid of runs fills in column by column
        page.screenshot(path=folder / "airflow-task.png")
        page.goto(f"{run_url}/model-metrics")
        search = page.get_by_role("searchbox").or_(page.get_by_placeholder("Search metric charts"))
        search.first.fill("^(alarm|effect|period_p_value)$")
        for side_panel in page.get_by_role("button", name="Close", exact=True).all()[-1:]:
            side_panel.click()
        expect(page.locator(".js-plotly-plot")).to_have_count(3)
        page.wait_for_timeout(5000)
        page.screenshot(path=folder / "mlflow-run.png")
    return run_url


def test_a_backfill_alarms_once_everywhere_and_starts_retraining(tmp_path, server):
    support.spoil(tmp_path / "rks-example", SPOILT)
    with ExitStack() as stack:
        tracking = stack.enter_context(support.mlflow_server(tmp_path, free_port()))
        smtp, mails = stack.enter_context(support.mail_server())
        env = {"MLFLOW_TRACKING_URI": tracking, "RKS_WEBHOOK_URL": server.url}
        env["AIRFLOW_CONN_SMTP_DEFAULT"] = smtp
        airflow, env = stack.enter_context(api_server(tmp_path, env))
        first_scheduler = stack.enter_context(ExitStack())
        first_scheduler.enter_context(scheduler(tmp_path, env, own_runs=False))

        airflow.backfill("rks_gate", DAYS)
        gates = airflow.finished("rks_gate", "backfill", len(DAYS))
        assert [day for day in DAYS if gates[day]["state"] != "success"] == [SPOILT]
        assert (len(server.requests), len(mails)) == (1, 1)

        run = f"rks_gate/dagRuns/{gates[SPOILT]['dag_run_id']}"
        airflow.clear("rks_gate", gates[SPOILT]["dag_run_id"], "check")

        def ran_again():
            task = airflow.call("GET", f"dags/{run}/taskInstances/check")
            return (task["try_number"], task["state"]) == (2, "failed")

        wait_for(ran_again, "the cleared task")
        assert (len(server.requests), len(mails)) == (1, 1)
        store = tmp_path / "rks-example" / "store"
        assert Monitor("flights", store=store).history()["batch_id"].tolist() == DAYS
        client = MlflowClient(tracking)
        [logged] = mlflow_runs(client)
        assert steps(client, logged) == steps(client, logged, "witness/distance") == [0, 1, 2, 3]

        airflow.backfill("rks_watch", DAYS[1:3])
        watched = airflow.finished("rks_watch", "backfill", 2)
        assert [run["state"] for run in watched.values()] == ["success", "success"]
        [event] = airflow.call("GET", "assets/events")["asset_events"]
        assert event["source_run_id"] == watched[SPOILT]["dag_run_id"]

        manual = {"logical_date": None, "run_after": "2013-05-22T09:30:00Z"}
        airflow.call("POST", "dags/rks_airports/dagRuns", **manual)
        assert airflow.finished("rks_airports", "manual", 1)[""]["state"] == "success"

        first_scheduler.close()
        for daily in ("rks_gate", "rks_watch", "rks_airports"):
            airflow.call("PATCH", f"dags/{daily}", is_paused=True)
        stack.enter_context(scheduler(tmp_path, env, own_runs=True))
        [retraining] = airflow.finished("rks_retrain", "asset_triggered", 1).values()
        assert retraining["state"] == "success"
        assert str(Monitor("delay-model", store=store).reference()["date"].max())[:10] == SPOILT

        task_url = f"{airflow.url}/dags/{run.replace('dagRuns', 'runs')}/tasks/check"
        folder = Path(os.environ.get("RKS_SCREENSHOTS", tmp_path))
        assert logged.info.run_id in look_at_both_uis(task_url, folder)


def test_scheduled_runs_name_their_batches_and_a_cleared_mapped_task_sends_nothing(
    tmp_path, server
):
    monitors = {}
    for name in ("mapped", "partitioned", "berlin"):
        (tmp_path / f"{name}.yaml").write_text(
            f"{{name: {name}, store: store, notify_on: incident}}"
        )
        monitors[name] = Monitor.from_yaml(tmp_path / f"{name}.yaml")
        monitors[name].set_reference(table(0))
    for index, shift in enumerate([0, 3, 0]):
        table(10 + index, shift).to_parquet(tmp_path / f"part-{index}.parquet")
    table(1).to_parquet(tmp_path / "2013-06-01.parquet")
    env = {"RKS_TEST_FOLDER": str(tmp_path), "AIRFLOW_CONN_CHAT": f"{server.url}/hook"}
    dags = Path(__file__).parent / "dags" / "scheduled"
    with api_server(tmp_path, env, dags) as (airflow, env), scheduler(tmp_path, env, own_runs=True):
        runs = {}
        for name in monitors:
            [runs[name]] = airflow.finished(name, "scheduled", 1).values()
            assert runs[name]["state"] == "success"
        run_id = runs["mapped"]["dag_run_id"]

        def outcome():
            events = airflow.call("GET", "assets/events")["asset_events"]
            return {
                "batches": sorted(monitors["mapped"].history()["batch_id"]),
                "events": [event["extra"]["batch_id"] for event in events],
                "posts": [request["json"]["batch_id"] for request in server.requests],
                "notices": (tmp_path / "notices.txt").read_text().split(),
            }

        expected = {
            "batches": ["2013-06-01[0]", "2013-06-01[1]", "2013-06-01[2]"],
            **{told: ["2013-06-01[1]"] for told in ("events", "posts", "notices")},
        }
        assert outcome() == expected
        airflow.clear("mapped", run_id, "check")

        def ran_again():
            tasks = airflow.call("GET", f"dags/mapped/dagRuns/{run_id}/taskInstances")
            tries = [(task["try_number"], task["state"]) for task in tasks["task_instances"]]
            return tries == [(2, "success")] * 3

        wait_for(ran_again, "the cleared tasks")
        assert outcome() == expected
    for name in ("partitioned", "berlin"):
        report = monitors[name].report("2013-06-01")
        assert report.at.isoformat() == "2013-05-31T22:00:00+00:00"
