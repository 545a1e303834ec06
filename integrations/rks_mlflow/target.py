"""Where a sink logs: its options, and what MLflow's settings in this process say of the rest."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import mlflow

SQLITE = "sqlite:///"
_DEFAULT_EXPERIMENT = "rks-monitor"


def without_credentials(text: str) -> str:
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?\S*", r"\1", text)  # a database's query may hold a password


@dataclass(frozen=True)
class Target:
    """A tracking URI, an experiment by its name or else by its id, and any named workspace."""

    uri: str
    experiment_name: str | None
    experiment_id: str | None = None
    workspace: str | None = None

    @classmethod
    def resolve(cls, uri: str | None, experiment: str | None) -> Self:
        """Fill in what is not given. This asks nothing of a server."""
        own_uri = _absolute(mlflow.get_tracking_uri())
        uri = _absolute(uri) if uri else own_uri
        # `mlflow.set_experiment` sets this too. An id means nothing on another server.
        active_id = os.environ.get("MLFLOW_EXPERIMENT_ID") if uri == own_uri else None
        if not experiment and active_id:
            return cls(uri, None, active_id, _workspace())
        name = experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or _DEFAULT_EXPERIMENT
        if uri.partition(":")[0] == "databricks" and not name.startswith("/"):
            name = f"/Shared/{name}"  # there, a name is a path in the workspace
        return cls(uri, name, workspace=_workspace())

    @property
    def is_http(self) -> bool:
        return self.uri.lower().startswith(("http://", "https://"))

    @property
    def path(self) -> Path | None:
        """The SQLite file or the folder, if the store is on this machine."""
        if self.uri.startswith(SQLITE):
            return Path(unquote(self.uri.removeprefix(SQLITE).partition("?")[0]))
        if self.uri.startswith("file:"):
            return Path(url2pathname(urlsplit(self.uri).path))
        return None

    def __str__(self) -> str:
        uri = unquote(without_credentials(self.uri))
        name = self.experiment_name
        experiment = f"id {self.experiment_id}" if name is None else repr(name)
        # Not the default one, since queues are stored under this text.
        within = "" if self.workspace in (None, "default") else f", workspace {self.workspace!r}"
        return f"{uri} (experiment {experiment}{within})"


def _workspace() -> str | None:
    """The one that MLflow's client sends its requests to."""
    try:
        from mlflow.utils.workspace_context import get_request_workspace
    except ImportError:  # an MLflow from before workspaces
        return None
    return get_request_workspace()


def _absolute(uri: str) -> str:
    """MLflow keeps one connection for each URI, so a relative one would outlive a chdir."""
    if uri.startswith(SQLITE):
        return SQLITE + os.path.abspath(uri.removeprefix(SQLITE))
    parts = urlsplit(uri)
    if parts.scheme == "file":
        return Path(os.path.abspath(url2pathname(parts.path))).as_uri()
    is_path = len(parts.scheme) < 2 and uri not in ("databricks", "databricks-uc")
    return Path(os.path.abspath(uri)).as_uri() if is_path else uri.rstrip("/")
