"""The shipped DAGs, as they are, on real days."""

import json
import shutil
import subprocess
import sys
from importlib.metadata import version

import pandas as pd
import pytest
from packaging.version import Version

from rks_airflow.scratch import Run, environment, run_dags
from tests.integrations.support import BIN, mail_server, spoil

PARSE = """
import json, sys
from airflow.models.dagbag import DagBag

opened = []
sys.addaudithook(lambda event, args: event == "open" and opened.append(str(args[0])))
bag = DagBag()
json.dump({
    "dags": sorted(bag.dags),
    "errors": bag.import_errors,
    "heavy": sorted({"torch", "mlflow", "pandas", "sklearn"} & set(sys.modules)),
    "data": [name for name in opened if name.endswith((".parquet", ".csv.zip"))],
}, open(sys.argv[1], "w"))
"""
LOAD_PLUGIN = """
import json, sys
from rks_airflow.plugin import SitePlugin

[app], [view] = SitePlugin.fastapi_apps, SitePlugin.external_views
heavy = sorted({"torch", "mlflow", "pandas", "rks_monitor.site"} & set(sys.modules))
json.dump([app["url_prefix"], view["href"], heavy], open(sys.argv[1], "w"))
"""


def test_the_provider_and_its_connection_type_are_listed(tmp_path):
    command = [BIN / "airflow", "providers", "hooks", "--output", "plain"]
    listed = subprocess.check_output(command, env=environment(tmp_path), text=True)
    [row] = [line.split() for line in listed.splitlines() if line.startswith("mlflow ")]
    assert {"rks_airflow.hooks.MlflowHook", "rks-monitor", "MLflow"} <= set(row)


@pytest.mark.skipif(Version(version("apache-airflow")) < Version("3.1.1"), reason="no page")
def test_the_plugin_offers_its_page_and_loads_nothing_heavy(tmp_path):
    found = tmp_path / "found.json"
    env = {**environment(tmp_path), "AIRFLOW__RKS_MONITOR__STORE": str(tmp_path)}
    subprocess.run([sys.executable, "-c", LOAD_PLUGIN, found], env=env, check=True)
    assert json.loads(found.read_text()) == ["/rks-monitor", "/rks-monitor/", []]


def test_parsing_the_dags_imports_nothing_heavy_and_reads_no_data(tmp_path):
    found = tmp_path / "found.json"
    subprocess.run([sys.executable, "-c", PARSE, found], env=environment(tmp_path), check=True)
    assert json.loads(found.read_text()) == {
        "dags": ["rks_airports", "rks_gate", "rks_retrain", "rks_watch"],
        "errors": {},
        "heavy": [],
        "data": [],
    }
    assert not (tmp_path / "rks-example").exists()


def test_the_dags_run_as_shipped(tmp_path, empty_mlflow_file, server):
    shutil.copy(empty_mlflow_file, tmp_path)
    spoil(tmp_path / "rks-example", "2013-05-20")
    with mail_server() as (smtp, mails):
        quiet, stopped, watched, retrained, mapped = run_dags(
            tmp_path,
            [
                Run("rks_gate", "2013-05-19"),
                Run("rks_gate", "2013-05-20"),
                Run("rks_watch", "2013-05-20"),
                Run("rks_retrain"),
                Run("rks_airports", "2013-05-19"),
            ],
            env={"RKS_WEBHOOK_URL": server.url, "AIRFLOW_CONN_SMTP_DEFAULT": smtp},
        )
    assert quiet.tasks == {"extract": "success", "check": "success", "score": "success"}
    assert pd.read_parquet(quiet.xcoms["score"]["return_value"])["expected"].notna().mean() > 0.9
    assert stopped.tasks == {"extract": "success", "check": "failed", "score": "upstream_failed"}
    assert stopped.xcoms["check"]["return_value"]["top_column"] == "distance"
    assert (len(server.requests), len(mails)) == (1, 1)
    assert "Subject: Drift alarm: flights, batch 2013-05-20" in mails[0]
    assert [event["asset"] for event in watched.asset_events] == ["delay_model_drifted"]
    assert retrained.xcoms["new_reference"]["return_value"] == 2
    monitors = [mapped.xcoms[f"check[{i}]"]["return_value"]["monitor"] for i in range(2)]
    assert (mapped.state, monitors) == ("success", ["kennedy", "newark"])
