"""Real DAG runs. Starting Airflow is slow, so one process makes them all."""

import base64
import json
import re
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import boto3
import mlflow
import pandas as pd
import pytest
from mlflow import MlflowClient
from moto.server import ThreadedMotoServer
from packaging.version import Version
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from rks_airflow.scratch import Run, run_dags
from rks_airflow.webhooks import connected
from rks_monitor import Monitor
from tests.impact import test_decay as decay
from tests.integrations.support import free_port, http_server, mlflow_runs, steps, table

QUIET, DRIFTED = "2013-06-01", "2013-06-02"
STILL_DRIFTED = "2013-06-04"
CITY = "x' OR '1'='1"
RELEASED = Path(__file__).parent / "released-runs"  # written by the first release's operators

SITE = {"AIRFLOW__API__BASE_URL": "http://127.0.0.1:1/team/"}
ARN = "arn:aws:sagemaker:eu-west-1:123456789012:mlflow-tracking-server/Team"
AZURE = "azureml://ml.example.com/mlflow/v1.0/workspaces/w"
SECRET_URL = "https://chat.example.com/hook?sig=a%2Fb"
# Each is a connection, and what it stands for. They are only read: nothing is sent to them.
MLFLOW_URIS = [
    ("https://me:pw@example.com/team/repo.mlflow", "https://example.com/team/repo.mlflow"),
    ("mlflow://https://example.com:8443/team", "https://example.com:8443/team"),
    ("http://example.com:5000/https", "https://example.com:5000"),
    ({"host": "https://example.com/team", "port": 8443}, "https://example.com:8443/team"),
    ({"host": "http://example.com:5000", "port": 5000}, "http://example.com:5000"),
    ({"host": "example.com", "port": 443, "schema": "/team"}, "https://example.com:443/team"),
    ({"host": "::1", "port": 5000}, "http://[::1]:5000"),
    ("mlflow://databricks", "databricks"),
    ({"host": "databricks://Profile"}, "databricks://Profile"),
    ({"host": ARN}, ARN),
    ({"host": AZURE}, AZURE),
    (AZURE, AZURE),
    ({"host": "sqlite:////data/mlflow.db"}, "sqlite:////data/mlflow.db"),
    ("sqlite:////data/mlflow.db", "sqlite:////data/mlflow.db"),
]
WEBHOOK_URLS = [
    ({"conn_type": "http", "password": SECRET_URL}, SECRET_URL),
    ("https://chat.example.com/hook/a", "https://chat.example.com/hook/a"),
    ({"host": "https://chat.example.com/", "password": "/T/B"}, "https://chat.example.com/T/B"),
    ({"conn_type": "slackwebhook", "password": "T/B"}, "https://hooks.slack.com/services/T/B"),
]
ADDRESSES = {
    "mlflow": {
        **{f"mlflow_{index}": given for index, (given, _) in enumerate(MLFLOW_URIS)},
        "workspace": {"conn_type": "databricks", "host": "dbc.example.com", "password": "dapi1"},
        "hostless": {"password": "token"},
    },
    "webhook": {
        **{f"webhook_{index}": given for index, (given, _) in enumerate(WEBHOOK_URLS)},
        "with_query": SECRET_URL,
    },
}
RUNS = {
    "reference": Run("reference", QUIET),
    "reference again": Run("reference", QUIET),
    "quiet": Run("gate", QUIET),
    "drifted": Run("gate", DRIFTED),
    "drifted again": Run("gate", DRIFTED),
    "manual": Run("gate"),
    "quiet reactions": Run("reactions", QUIET),
    "reactions": Run("reactions", DRIFTED),
    "reactions again": Run("reactions", DRIFTED),
    "missing": Run("missing", QUIET),
    "connections": Run("connections", QUIET, conf={"city": CITY}),
    "credentials": Run("credentials", "2013-06-03"),
    "addresses": Run("addresses", QUIET, conf={kind: [*ids] for kind, ids in ADDRESSES.items()}),
    "mapped": Run("mapped", QUIET),
    "opening": Run("lasting", DRIFTED),
    "lasting": Run("lasting", STILL_DRIFTED),
    "outage": Run("outage", DRIFTED),
    "after the outage": Run("outage", DRIFTED),
    "scored": Run("scored", DRIFTED),
    "decay": Run("decay", DRIFTED),
    "decay again": Run("decay", DRIFTED),
    "native": Run("native", DRIFTED),
    "berlin": Run("berlin", "2013-06-02T00:00+02:00"),
    "upgraded berlin": Run("upgraded_berlin", "2013-06-01T00:00+02:00"),
    "upgraded mapped": Run("upgraded_mapped", "2013-06-05"),
}


def write_files(folder):
    (folder / "monitor.yaml").write_text(
        "{name: rides, store: store, n_permutations: 199, "
        "sinks: {mlflow: {tracking_uri: 'sqlite:///mlflow.db'}}}"
    )
    (folder / "bare.yaml").write_text("{name: rides, n_permutations: 199}")
    (folder / "in").mkdir()
    table(0).to_parquet(folder / "reference.parquet")
    for seed, day in enumerate([DRIFTED, STILL_DRIFTED], 2):
        table(seed, shift=3).to_parquet(folder / "in" / f"{day}.parquet")
    for index, shift in enumerate([0, 3, 0]):
        table(10 + index, shift, rows=60).to_parquet(folder / "in" / f"part-{index}.parquet")
    shutil.copytree(RELEASED, folder / "store")
    for name in ("parts", "incidents", "outage", "berlin", "native", "released"):
        notify_on = ", notify_on: incident" if name == "incidents" else ""
        config = folder / f"{name}.yaml"
        config.write_text(f"{{name: {name}, store: store, n_permutations: 199{notify_on}}}")
        if name != "released":
            Monitor.from_yaml(config).set_reference(table(0))
    today = datetime.now(UTC).date()
    for day in (QUIET, "2013-06-03", today, today + timedelta(days=1)):
        table(1).to_parquet(folder / "in" / f"{day}.parquet")
    rides = pd.concat([table(0).assign(city="Oslo"), table(1, rows=120).assign(city=CITY)])
    with closing(sqlite3.connect(folder / "warehouse.db")) as database:
        rides.to_sql("rides", database, index=False)


def write_scored_files(folder):
    """A model that predicts the fare, which is the tip give or take the miles."""
    reference, batch = table(0), table(2, shift=3)
    fare = make_column_transformer(("passthrough", ["fare"]))
    model = make_pipeline(fare, LinearRegression()).fit(reference, reference["fare"])
    mlflow.sklearn.save_model(model, folder / "model", pip_requirements=[])
    config = folder / "scored.yaml"
    config.write_text("{name: scored, store: store, n_permutations: 199, label: tip}")
    Monitor.from_yaml(config).set_reference(
        reference.assign(id=range(250), prediction=reference["fare"], tip=reference.sum(axis=1))
    )
    batch.assign(id=range(250, 500), prediction=batch["fare"]).to_parquet(folder / "scored.parquet")
    outcomes = pd.DataFrame({"id": range(250, 500), "tip": batch.sum(axis=1)})
    outcomes.to_csv(folder / f"{DRIFTED}.csv", index=False)


def write_decayed_files(folder):
    (folder / "decay.yaml").write_text(
        json.dumps({"name": "m", "store": "store", **decay.SETTINGS})
    )
    decay.checked(decay.DAYS[:1], store=folder / "store")
    decay.fallen(decay.DAYS[0]).to_csv(folder / "outcomes.csv", index=False)


def fill_bucket(endpoint):
    s3 = boto3.client("s3", endpoint_url=endpoint)
    s3.create_bucket(Bucket="lake")
    for seed, key in enumerate([f"{QUIET}.parquet", "parts/a.parquet", "parts/b.parquet"], 3):
        s3.put_object(Bucket="lake", Key=key, Body=table(seed, rows=100).to_parquet())
    return s3


def as_text(connection):
    if isinstance(connection, str):
        return connection
    return json.dumps({"conn_type": "mlflow", **connection})


@pytest.fixture(scope="module")
def airflow(tmp_path_factory, empty_mlflow_file):
    folder = tmp_path_factory.mktemp("operators")
    shutil.copy(empty_mlflow_file, folder)
    write_files(folder)
    write_scored_files(folder)
    write_decayed_files(folder)
    port = free_port()
    lake, endpoint = ThreadedMotoServer("127.0.0.1", port), f"http://127.0.0.1:{port}"
    lake.start()
    try:
        s3, at_lake = fill_bucket(endpoint), {"endpoint_url": endpoint}
        options = {"name": "rides", "store": "s3://lake/store", "storage_options": at_lake}
        (folder / "options.yaml").write_text(json.dumps({**options, "n_permutations": 199}))
        with (
            http_server() as tracking,
            http_server() as chat,
            http_server() as slack,
            http_server() as owner,
        ):
            tracking.answers = [200, 401] * 2  # for the check, and for the sync after it
            secrets = {"login": "me", "password": "hunter2"}
            connections = {
                "LAKE": {"conn_type": "aws", "extra": at_lake, **secrets},
                "LAKE_BY_SERVICE": {
                    "conn_type": "aws",
                    "extra": {"service_config": {"s3": at_lake}},
                    **secrets,
                },
                "WAREHOUSE": {"conn_type": "sqlite", "host": str(folder / "warehouse.db")},
                "TRACKING": {"conn_type": "http", "host": tracking.url, **secrets},
                "CHAT": {"conn_type": "http", "password": f"{chat.url}/hunter2"},
                "OWNER": {"conn_type": "http", "password": owner.url},
                "2013": {"conn_type": "slackwebhook", "password": slack.url},
                **ADDRESSES["mlflow"],
                **ADDRESSES["webhook"],
            }
            env = {
                f"AIRFLOW_CONN_{name.upper()}": as_text(one) for name, one in connections.items()
            }
            env["AIRFLOW__RKS_MONITOR__STORE"] = str(folder / "store")
            results = run_dags(
                folder / "airflow",
                list(RUNS.values()),
                dags_folder=Path(__file__).parent / "dags",
                env={**env, **SITE, "RKS_TEST_FOLDER": str(folder)},
            )
        stored = s3.list_objects_v2(Bucket="lake", Prefix="store/rides/")["KeyCount"]
    finally:
        lake.stop()
    return SimpleNamespace(
        folder=folder,
        runs=dict(zip(RUNS, results, strict=True)),
        log=(folder / "airflow" / "airflow.log").read_text(),
        tracking=tracking,
        chat=chat,
        owner=owner,
        slack=slack,
        objects_in_store=stored,
    )


def summary(run, task="check"):
    return run.xcoms[task]["return_value"]


def batch_ids(airflow, name):
    return Monitor.from_yaml(airflow.folder / f"{name}.yaml").history()["batch_id"].tolist()


def test_a_clean_batch_passes(airflow):
    run = airflow.runs["quiet"]
    assert (run.state, run.tasks) == ("success", {"check": "success", "score": "success"})
    assert (summary(run)["batch_id"], summary(run)["at"]) == (QUIET, f"{QUIET}T00:00:00+00:00")


def test_a_drifted_batch_fails_without_retries_and_leaves_its_summary(airflow):
    run = airflow.runs["drifted"]
    assert (run.state, run.tasks) == ("failed", {"check": "failed", "score": "upstream_failed"})
    assert (summary(run)["alarm"], summary(run)["top_column"]) == (True, "fare")
    assert "up_for_retry" not in airflow.log


def test_running_again_leaves_one_report_point_notice_and_reference(airflow):
    runs = airflow.runs
    assert summary(runs["drifted again"]) == summary(runs["drifted"])
    assert summary(runs["reference again"], "store") == summary(runs["reference"], "store") == 1
    assert (airflow.folder / "notices.txt").read_text() == f"gate {DRIFTED} fare\n"
    history = Monitor.from_yaml(airflow.folder / "monitor.yaml").history()
    assert history["batch_id"].tolist().count(DRIFTED) == 1
    client = MlflowClient(f"sqlite:///{airflow.folder}/mlflow.db")
    assert steps(client, *mlflow_runs(client)) == [0, 1, 2]


def test_a_run_without_a_logical_date_has_ds_and_a_batch_id(airflow):
    run = airflow.runs["manual"]
    assert run.state == "success"
    assert datetime.fromisoformat(summary(run)["batch_id"]).year > 2013


def test_an_alarm_can_skip_warn_or_branch(airflow):
    def skipped(run):
        assert run.state == "success"
        return {task for task, state in run.tasks.items() if state == "skipped"}

    assert skipped(airflow.runs["quiet reactions"]) == {"hold"}
    assert skipped(airflow.runs["reactions"]) == {"skip", "after_skip", "score"}
    for task in ("skip", "warn", "branch"):
        assert summary(airflow.runs["reactions"], task)["alarm"]


def test_only_an_alarm_emits_an_asset_event_and_only_once(airflow):
    assert airflow.runs["quiet reactions"].asset_events == []
    [event] = airflow.runs["reactions"].asset_events
    assert (event["asset"], event["extra"]["batch_id"]) == ("drifted", DRIFTED)
    assert airflow.runs["reactions again"].asset_events == []


def test_each_key_of_the_summary_is_an_output_however_the_task_ends(airflow):
    assert summary(airflow.runs["quiet reactions"], "echo") == [False, None] * 3
    assert airflow.runs["drifted"].xcoms["check"]["top_column"] == "fare"
    assert summary(airflow.runs["reactions"], "echo") == [True, None] * 3


def test_a_mapped_task_leaves_a_report_for_each_file_and_tells_of_the_bad_one(airflow):
    run = airflow.runs["mapped"]
    assert run.state == "success"
    assert sorted(batch_ids(airflow, "parts")) == [f"{QUIET}[{index}]" for index in range(3)]
    [event] = run.asset_events
    assert (event["asset"], event["extra"]["batch_id"]) == ("part_drifted", f"{QUIET}[1]")
    assert (airflow.folder / "parts.txt").read_text() == f"{QUIET}[1]\n"


def test_a_webhooks_url_comes_from_a_connection(airflow):
    assert [request["json"]["batch_id"] for request in airflow.chat.requests] == [f"{QUIET}[1]"]


@pytest.mark.skipif(Version(version("apache-airflow")) < Version("3.1.1"), reason="no page")
def test_a_task_and_its_alert_link_to_the_report_if_airflow_shows_its_store(airflow):
    [posted] = (request["json"] for request in airflow.chat.requests)
    site = "http://127.0.0.1:1/team/rks-monitor/monitors"
    assert posted["report_url"] == f"{site}/parts/reports/{posted['report_id']}"
    gate = airflow.runs["drifted"]
    link = f"{site}/rides/reports/{summary(gate)['report_id']}"
    assert gate.xcoms["check"]["_link_ReportLink"] == summary(gate)["report_url"] == link
    assert summary(airflow.runs["connections"], "sql")["report_url"] is None


def test_each_connection_serves_its_own_webhook():
    slack, pager = {"format": "slack", "url": "S"}, {"format": "pagerduty", "routing_key": "K"}
    written = [{"resolved": True}, {"name": "team", "format": "teams"}, {"format": "pagerduty"}]
    assert connected(written, {"team": slack, "other": slack})[1:] == [
        {"name": "webhook:team", "format": "teams", "url": "S"},
        {"format": "pagerduty"},
        {"name": "webhook:other", **slack},
    ]
    assert connected(written, {"p": pager}) == [*written[:2], {"name": "webhook:p", **pager}]
    assert connected(written[0], {"s": slack}) == [{"resolved": True, "name": "webhook:s", **slack}]
    assert connected(written[0], {"p": pager}) == [written[0], {"name": "webhook:p", **pager}]


def test_a_slack_connection_gets_slacks_format_without_being_asked(airflow):
    [posted] = (request["json"] for request in airflow.slack.requests)
    assert (set(posted), "&lt;!channel&gt;" in posted["text"]) == ({"text", "mrkdwn"}, True)


def test_digits_that_airflow_renders_as_a_number_are_still_a_date_or_a_name(airflow):
    assert summary(airflow.runs["native"])["at"] == f"{DRIFTED}T00:00:00+00:00"
    assert re.search(r"There is no file or folder \S*dags/20130602", airflow.log)


def test_an_incident_emits_once_while_the_gate_stays_shut(airflow):
    runs = [airflow.runs["opening"], airflow.runs["lasting"]]
    assert [run.tasks for run in runs] == [{"watch": "success", "gate": "failed"}] * 2
    assert [len(run.asset_events) for run in runs] == [1, 0]
    for run, status in zip(runs, ["new", "ongoing"], strict=True):
        [incident] = summary(run, "gate")["incidents"]
        assert [incident[key] for key in ("column", "status", "since")] == ["fare", status, DRIFTED]


def test_a_notifier_that_fails_is_tried_again_by_the_next_run(airflow):
    assert airflow.runs["outage"].state == "success"
    assert (airflow.folder / "later" / "outage.txt").read_text() == f"{DRIFTED}\n"


def test_a_local_days_interval_names_the_file_and_the_batch(airflow):
    checked = summary(airflow.runs["berlin"])
    assert (checked["batch_id"], checked["at"]) == (QUIET, "2013-05-31T22:00:00+00:00")
    assert not checked["alarm"]  # the file of the day just begun is the drifted one


def test_a_run_that_the_release_checked_gets_its_report_back(airflow):
    berlin, mapped = airflow.runs["upgraded berlin"], airflow.runs["upgraded mapped"]
    assert summary(berlin)["report_id"] == "66ad7e2eaeb4d72018e266b6aac8eb44"
    # Of the three mapped tasks, the release kept the report of only this one.
    assert summary(mapped, "check[1]")["report_id"] == "54a1654eb9672c839b1fe04e76a2dfd4"
    assert sorted(batch_ids(airflow, "released")) == [
        *("2013-05-31T22:00:00+00:00", "2013-06-05", "2013-06-05[0]", "2013-06-05[2]")
    ]


def test_a_connection_gives_any_kind_of_tracking_uri(airflow):
    read = summary(airflow.runs["addresses"], "read")
    uris = [read[f"mlflow_{index}"][0] for index in range(len(MLFLOW_URIS))]
    assert uris == [uri for _, uri in MLFLOW_URIS]
    workspace = {"DATABRICKS_HOST": "https://dbc.example.com", "DATABRICKS_TOKEN": "dapi1"}
    assert read["workspace"] == ["databricks", workspace]
    assert "'hostless' has no host" in read["hostless"]


def test_a_connection_gives_a_webhooks_whole_url_or_is_refused(airflow):
    read = summary(airflow.runs["addresses"], "read")
    urls = [read[f"webhook_{index}"] for index in range(len(WEBHOOK_URLS))]
    assert urls == [url for _, url in WEBHOOK_URLS]
    assert "cannot use 'sig' of connection 'with_query'" in read["with_query"]


def test_a_missing_batch_fails_the_task_by_name(airflow):
    assert airflow.runs["missing"].tasks == {"file": "failed", "object": "failed"}
    errors = [line for line in airflow.log.splitlines() if "InputError" in line]
    assert any("dags/in/never.parquet" in line for line in errors)
    assert any("s3://lake/never.csv" in line for line in errors)


def test_tables_and_the_store_come_through_connections(airflow):
    run = airflow.runs["connections"]
    sizes = {task: summary(run, task)["n_batch"] for task in ("sql", "file", "folder")}
    assert sizes == {"sql": 120, "file": 100, "folder": 200}  # pasted in, the city matches 370
    assert airflow.objects_in_store > 0


@pytest.mark.parametrize("task", ["text", "options"])
def test_an_endpoint_is_kept_however_it_is_given(airflow, task):
    assert summary(airflow.runs["connections"], task)["n_batch"] == 100


def test_mlflows_credentials_come_from_a_connection_and_its_refusal_fails_no_task(airflow):
    sent = airflow.tracking.requests[-1]["headers"]["Authorization"]
    assert sent == f"Basic {base64.b64encode(b'me:hunter2').decode()}"
    assert airflow.runs["credentials"].state == "success"
    assert "hunter2" not in airflow.log


def test_a_report_for_a_connections_server_is_synced_to_no_other(airflow):
    assert Monitor.from_yaml(airflow.folder / "monitor.yaml").sync() == {"mlflow": 1}
    client = MlflowClient(f"sqlite:///{airflow.folder}/mlflow.db")
    assert steps(client, *mlflow_runs(client)) == [0, 1, 2]


def test_an_alarm_has_the_models_impact_and_labels_give_its_performance(airflow):
    run = airflow.runs["scored"]
    assert run.tasks == {"check": "success", "labels": "success", "no_model": "failed"}
    assert "There is no MLflow model at" in airflow.log
    impact = run.xcoms["check"]["impact"]
    assert (list(impact["columns"]), impact["changed"] > 0.9) == (["fare"], True)
    assert summary(run, "labels")["n_matched"] == 250
    [value] = Monitor.from_yaml(airflow.folder / "scored.yaml").performance()["value"]
    assert value == pytest.approx(table(2, shift=3)["miles"].abs().mean())


def test_labels_that_open_an_incident_fail_their_task_and_tell_everyone_once(airflow):
    first, again = airflow.runs["decay"], airflow.runs["decay again"]
    assert (first.tasks, again.tasks) == ({"labels": "failed"}, {"labels": "success"})
    assert summary(first, "labels")["incidents"][0]["change"] == "performance"
    [notice] = (airflow.folder / "decay.txt").read_text().splitlines()
    assert [request["json"]["reason"] for request in airflow.owner.requests] == [notice]
