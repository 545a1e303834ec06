"""The program that an operator's `python` runs. `interpreter` is the other end."""

from __future__ import annotations

import json
import logging
import sys
from typing import Any

from rks_airflow.jobs import Job, RunBatch
from rks_monitor.errors import RKSError


class Parent:
    """The task's process, whose `Services` are reached through standard input and output."""

    def __init__(self, mark: str) -> None:
        self._mark = mark

    def storage_options(self, url: str, conn_id: str) -> dict[str, Any]:
        return self._ask("storage_options", url, conn_id)

    def notify(self, position: int, summary: dict[str, Any]) -> None:
        self._ask("notify", position, summary)

    def tell(self, **message: Any) -> None:
        sys.stdout.write(f"{self._mark}{json.dumps(message)}\n")
        sys.stdout.flush()

    def _ask(self, service: str, *arguments: Any) -> Any:
        self.tell(service=service, arguments=arguments)
        reply = json.loads(sys.stdin.readline())
        if "error" in reply:
            raise RKSError(reply["error"])
        return reply["answer"]


def _job(order: dict[str, Any]) -> Job:
    from pyarrow import parquet

    from rks_monitor.readers.cursors import Fetching

    values = order["job"]
    if files := order["files"]:
        values["table"] = Fetching(lambda: (parquet.ParquetFile(path).read() for path in files))
    return Job(**{**values, "run": values["run"] and RunBatch(**values["run"])})


def _main() -> None:
    order = json.loads(sys.stdin.readline())
    parent = Parent(order["mark"])
    logging.basicConfig(format="%(levelname)s %(name)s: %(message)s")
    from rks_airflow.work import carry_out

    try:
        parent.tell(result=carry_out(_job(order), parent))
    except RKSError as error:
        parent.tell(error=str(error), kind=type(error).__name__)


if __name__ == "__main__":
    _main()
