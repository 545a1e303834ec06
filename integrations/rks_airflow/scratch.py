"""Run DAGs through a real Airflow in a throw-away home, with no scheduler. For demos and tests."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rks_monitor.errors import InputError, RKSError


@dataclass(frozen=True)
class Run:
    """A DAG run to make. Without a logical date it is like a manual run."""

    dag_id: str
    logical_date: str | None = None
    conf: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Result:
    """How a run ended. A mapped task appears as ``task_id[index]``."""

    state: str
    tasks: dict[str, str]
    xcoms: dict[str, dict[str, Any]]
    asset_events: list[dict[str, Any]]


def example_dags() -> Path:
    """The folder of the shipped DAGs, in an installed wheel or in a checkout."""
    package = Path(__file__).parent
    installed = package / "example_dags"
    return installed if installed.is_dir() else package.parents[1] / "dags"


def environment(home: Path, dags_folder: Path | None = None) -> dict[str, str]:
    """This process's environment, less whatever points at the user's own Airflow."""
    return {
        **{name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")},
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(dags_folder or example_dags()),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
    }


def run_dags(
    home: str | os.PathLike[str],
    runs: Sequence[Run],
    *,
    dags_folder: Path | None = None,
    env: Mapping[str, str] | None = None,
) -> list[Result]:
    """Make the runs in order, in one new process whose output goes to ``home/airflow.log``."""
    if find_spec("airflow") is None:
        raise InputError("Airflow is not installed. Install this package's 'airflow' extra.")
    home = Path(home).absolute()
    home.mkdir(parents=True, exist_ok=True)
    log, results = home / "airflow.log", home / "results.json"
    with log.open("w") as output:
        process = subprocess.run(
            [sys.executable, "-m", __name__, str(results)],
            input=json.dumps([asdict(run) for run in runs]).encode(),
            env={**environment(home, dags_folder), **(env or {})},
            cwd=home,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    if process.returncode:
        raise RKSError(f"Airflow could not run the DAG. Its output is in {log}.")
    return [Result(**result) for result in json.loads(results.read_text())]


def _main() -> None:
    from airflow.dag_processing.dagbag import DagBag
    from airflow.utils.db import initdb

    initdb()
    bag = DagBag()
    if bag.import_errors:
        raise SystemExit("\n".join(bag.import_errors.values()))
    results = []
    for run in (Run(**plain) for plain in json.load(sys.stdin)):
        day = run.logical_date
        date = datetime.fromisoformat(day).replace(tzinfo=UTC) if day else None
        finished = bag.dags[run.dag_id].test(logical_date=date, run_conf=run.conf)
        results.append(asdict(_result(finished)))
    Path(sys.argv[1]).write_text(json.dumps(results))


def _result(run: Any) -> Result:
    from airflow.models.asset import AssetEvent
    from airflow.models.xcom import XComModel
    from airflow.utils.session import create_session

    def label(row: Any) -> str:
        return row.task_id if row.map_index < 0 else f"{row.task_id}[{row.map_index}]"

    with create_session() as session:
        tasks = {label(task): str(task.state) for task in run.get_task_instances(session=session)}
        xcoms: dict[str, dict[str, Any]] = {name: {} for name in tasks}
        for xcom in session.query(XComModel).filter_by(dag_id=run.dag_id, run_id=run.run_id):
            xcoms[label(xcom)][xcom.key] = xcom.value
        events = session.query(AssetEvent).filter_by(
            source_dag_id=run.dag_id, source_run_id=run.run_id
        )
        emitted = [{"asset": event.asset.name, "extra": event.extra} for event in events]
        return Result(str(run.state), tasks, xcoms, emitted)


if __name__ == "__main__":
    _main()
