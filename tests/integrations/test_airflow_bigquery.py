"""An operator's query through Google's own client, to a stand-in for BigQuery on loopback."""

import json
import os
import subprocess
import sys

import pytest

pytest.importorskip("google.cloud.bigquery", reason="`make test-airflow` installs it")

IN_AIRFLOW = """
import sys
sys.modules["google.cloud.bigquery_storage"] = None  # it would call Google's own address
from airflow.providers.common.compat.sdk import BaseHook
from google.auth.credentials import AnonymousCredentials
from google.cloud.bigquery import Client
from rks_airflow.hooks import query

class Hook:  # as much of Google's as matters here: its provider is a very large install
    conn_type, project_id, location = "gcpbigquery", "shop", "EU"
    def get_df(self, sql, parameters=None):
        raise AssertionError("Google's ignores the parameters")
    def get_client(self, project_id, location):
        options = {"api_endpoint": sys.argv[1]}
        return Client(project_id, AnonymousCredentials(), location=location, client_options=options)

BaseHook.get_hook = lambda conn_id: Hook()
sql = "SELECT code, paid_at FROM orders WHERE city = %(city)s AND note LIKE 'r%'"
for table in query("warehouse", sql, {"city": "x' OR '1'='1"}).tables():
    print([(row["code"], row["paid_at"].isoformat()) for row in table.to_pylist()])
"""
FIELDS = [{"name": "code", "type": "INTEGER"}, {"name": "paid_at", "type": "TIMESTAMP"}]
ROWS = [(str(2**62 + 1), "1717243200000001"), (None, "0")]


def test_parameters_are_bound_in_standard_sql_and_types_stay_exact(server, tmp_path):
    rows = [{"f": [{"v": cell} for cell in row]} for row in ROWS]
    answer = {"jobComplete": True, "schema": {"fields": FIELDS}, "rows": rows, "totalRows": "2"}
    server.answers.append((200, json.dumps(answer), {"Content-Type": "application/json"}))
    command = [sys.executable, "-c", IN_AIRFLOW, server.url]
    env = os.environ | {"AIRFLOW_HOME": str(tmp_path)}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    found = [(2**62 + 1, "2024-06-01T12:00:00.000001+00:00"), (None, "1970-01-01T00:00:00+00:00")]
    assert done.stdout.splitlines()[-1] == repr(found)
    [sent] = (request["json"] for request in server.requests)
    assert sent["query"].endswith("WHERE city = @`city` AND note LIKE 'r%'")
    assert sent["queryParameters"][0]["parameterValue"] == {"value": "x' OR '1'='1"}
    assert (sent["useLegacySql"], sent["location"]) == (False, "EU")
