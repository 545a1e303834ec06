"""What an operator asks for, as plain values that another interpreter can be given.

`work` carries a job out. Neither module imports Airflow, and this one imports nothing heavy.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Protocol


@dataclass(frozen=True, kw_only=True)
class RunBatch:
    """What a run says about the batch that one of its tasks checks.

    Attributes
    ----------
    batch_id, at : str
        The batch's default name, and its time as ISO text.
    covers_at : bool
        The run is for the data that begins at `at`. Otherwise it merely happens then.
    run_at : str
        The logical date or `run_after`, by which the first release named a batch.
    """

    batch_id: str
    at: str
    covers_at: bool
    run_at: str
    mapped: bool
    partitioned: bool


@dataclass(frozen=True, kw_only=True)
class Job:
    """A monitor and a table. The table is a batch with `run`, labels with `on`, or a reference.

    Attributes
    ----------
    table : str or table
        A path or a URL, or else the rows themselves.
    replaced_folder : str or None
        A folder that the next deploy replaces, so that nothing can be kept in it.
    on : tuple of str
        The key columns of the labels.
    notifiers : tuple of str
        The name of each notifier's queue.
    mlflow_environment : dict
        Variables to set, or with None to unset, while MLflow is in use.
    webhooks : dict
        The options that each connection, by its id, gives a webhook.
    site_store, site_url : str or None
        The store that Airflow's UI shows, and where.
    """

    config: str
    store: str | None
    store_conn_id: str | None
    table: Any
    conn_id: str | None
    window: str | None
    replaced_folder: str | None

    run: RunBatch | None = None
    batch_id: str | None = None
    at: Any = None
    model_uri: str | None = field(default=None, repr=False)
    on: tuple[str, ...] = ()
    notifiers: tuple[str, ...] = ()
    mlflow_uri: str | None = field(default=None, repr=False)
    mlflow_environment: dict[str, str | None] | None = field(default=None, repr=False)
    webhooks: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)
    site_store: str | None = None
    site_url: str | None = None


class Services(Protocol):
    """What only the task's own process can do for a job."""

    def storage_options(self, url: str, conn_id: str) -> dict[str, Any]:
        """fsspec's options for a URL, from a connection."""

    def notify(self, position: int, summary: dict[str, Any]) -> None:
        """Call one of the task's notifiers, or raise."""
