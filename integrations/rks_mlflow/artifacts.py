"""Uploading a report's files, which often takes other credentials than its metrics do."""

from __future__ import annotations

import json
import os
from functools import partial
from typing import TYPE_CHECKING
from urllib.parse import quote

import requests
from mlflow.entities import Run

from rks_mlflow.tracking import Tracking
from rks_monitor.errors import RKSError

if TYPE_CHECKING:
    from rks_monitor import Report

_PROXIED = "mlflow-artifacts:/"
_LONGEST_REASON = 300


def upload(tracking: Tracking, run: Run, report: Report, folder: str) -> None:
    """Put the report, as JSON and as a page, in one of the run's folders."""
    files = {
        f"{folder}/report.json": json.dumps(report.to_dict(), allow_nan=False),
        f"{folder}/report.html": report.to_html(),
    }
    for path, text in files.items():
        tracking.call(partial(_upload_file, tracking, run, path, text), service="artifacts")


def _upload_file(tracking: Tracking, run: Run, path: str, text: str) -> None:
    answer = _put_once(tracking, run, path, text)
    if answer is not None and answer.status_code == 200 and answer.text.strip() == "{}":
        return
    if answer is not None and answer.status_code >= 500:
        raise RKSError(f"{_described(answer)}; check its own access to its artifact store")
    try:  # MLflow's client knows more kinds of storage and of credentials
        tracking.client.log_text(run.info.run_id, text, path)
    except Exception as error:
        if answer is None:
            raise
        raise RKSError(f"{_described(answer)}, and MLflow's client said: {error}") from None


def _described(answer: requests.Response) -> str:
    reason = " ".join(answer.text.split())[:_LONGEST_REASON]
    return f"the server answered {answer.status_code} ({reason})"


def _put_once(tracking: Tracking, run: Run, path: str, text: str) -> requests.Response | None:
    """The answer of a server that stores files on our behalf, if this is one and it answers.

    Such a server answers 500 when its own storage denies it access. MLflow's client would
    retry that for minutes, and then drop the reason. In MLflow 3.1 it would also send the
    file to the server of the global tracking URI.
    """
    root = run.info.artifact_uri
    if not tracking.target.is_http or not root.startswith(_PROXIED) or "://" in root:
        return None
    place = quote(f"{root.removeprefix(_PROXIED)}/{path}")
    user, password, token = (
        os.environ.get(f"MLFLOW_TRACKING_{name}") for name in ("USERNAME", "PASSWORD", "TOKEN")
    )
    headers = {
        "Authorization": token and f"Bearer {token}",
        "X-MLFLOW-WORKSPACE": tracking.target.workspace,
    }
    try:
        return requests.put(
            f"{tracking.target.uri}/api/2.0/mlflow-artifacts/artifacts/{place}",
            data=text.encode(),
            auth=(user, password) if user and password else None,
            headers={name: value for name, value in headers.items() if value},
            timeout=tracking.deadline.seconds,
            allow_redirects=False,
        )
    except (OSError, ValueError):  # the client may hold certificates that this request lacks
        return None
