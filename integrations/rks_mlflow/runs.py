"""A monitor's run. When one is full or deleted, the history goes on in the next, numbered part."""

from __future__ import annotations

import getpass
import logging
import os
import sys
import time
from contextlib import suppress

from mlflow.entities import Experiment, Run, ViewType
from mlflow.exceptions import MlflowException

from rks_mlflow.keys import digest
from rks_mlflow.target import SQLITE
from rks_mlflow.tracking import Tracking
from rks_monitor.errors import RKSError

POINTS_TAG = "rks.points"
# Half the smallest limit that we know a host to have set, since the count is not exact.
MOST_POINTS = 500_000
# Every search for the run returns all its dataset inputs, and each batch adds one.
MOST_DATASETS = 2_000

_ID_TAG = "rks.monitor_id"
_PART_TAG = "rks.part"
_SETTLING_SECONDS = 1.0

_log = logging.getLogger("rks_monitor")


class MonitorRuns:
    """The runs of one monitor in the target's experiment."""

    def __init__(self, tracking: Tracking, monitor: str) -> None:
        self._tracking = tracking
        self._client = tracking.client
        self._monitor = monitor

    def find(self) -> Run | None:
        """The run that reports go to, if there is one yet."""
        experiment = self._find_experiment()
        return _current(self._runs(experiment.experiment_id)) if experiment else None

    def current(self) -> Run:
        """The run that reports go to, made if need be."""
        experiment_id = self._experiment_id()
        runs = self._runs(experiment_id)
        run = _current(runs)
        # A run that lost a race to be made was deleted before it was marked finished.
        deleted = [each for each in runs if not _is_active(each) and _is_settled(each)]
        if run is None:
            previous = max(deleted, key=_part, default=None)
            return self._start(experiment_id, previous, "was deleted")
        if not _is_settled(run):
            return self._settle(experiment_id, None)
        if _is_full(run):
            return self.after_full(run)
        return run

    def after_full(self, run: Run) -> Run:
        """The run that follows a full one, made if need be."""
        following = self._start(run.info.experiment_id, run, "is full")
        # Later searches then leave it out, and stay as small as one run.
        retired = f"{digest(self._monitor)}-full"
        self._tracking.call(
            lambda: self._client.set_tag(run.info.run_id, _ID_TAG, retired, synchronous=True)
        )
        return following

    def _start(self, experiment_id: str, previous: Run | None, fate: str) -> Run:
        """Make a part of the history, unless a rival is first.

        MLflow cannot create a run only if it is absent. So whoever finds none makes one, waits
        for rivals to do the same, and yields to the oldest. The chosen run is marked finished.
        """
        part = _part(previous) + 1 if previous else 1
        tags = {"rks.monitor": self._monitor, _ID_TAG: digest(self._monitor), **_source_tags()}
        name = self._monitor
        if previous is not None:
            story = f"continues run {previous.info.run_id}, which {fate}"
            tags |= {_PART_TAG: str(part), "rks.continues": previous.info.run_id}
            tags["mlflow.note.content"] = f"This run {story}."
            name = f"{name} ({part})"
            _log.warning("In MLflow, the new run %r %s.", name, story)

        def create() -> Run | None:
            if self._tracking.target.path is not None:  # under the lock, there is no race
                made = _current(self._search(experiment_id))
                if made is not None and _part(made) >= part:
                    return None
            return self._client.create_run(experiment_id, tags=tags, run_name=name)

        return self._settle(experiment_id, self._tracking.call(create))

    def _settle(self, experiment_id: str, mine: Run | None) -> Run:
        if self._tracking.target.path is None:
            self._tracking.call(lambda: time.sleep(_SETTLING_SECONDS))
        chosen = _current(self._runs(experiment_id))
        if chosen is None:
            raise RKSError("the monitor's run was deleted as it was being made")
        if mine and mine.info.run_id != chosen.info.run_id:
            self._tracking.call(lambda: self._client.delete_run(mine.info.run_id))
        # Not set_terminated, which prints links to the caller's standard output.
        self._tracking.call(lambda: self._client.update_run(chosen.info.run_id, status="FINISHED"))
        return chosen

    def _runs(self, experiment_id: str) -> list[Run]:
        return self._tracking.call(lambda: self._search(experiment_id))

    def _search(self, experiment_id: str) -> list[Run]:
        # By digest, since a name in a filter would need quoting that MLflow does not offer.
        wanted = f"tags.`{_ID_TAG}` = '{digest(self._monitor)}'"
        return self._client.search_runs([experiment_id], wanted, run_view_type=ViewType.ALL)

    def _find_experiment(self) -> Experiment | None:
        target = self._tracking.target
        if (experiment_id := target.experiment_id) is not None:
            return self._tracking.call(lambda: self._client.get_experiment(experiment_id))
        name = str(target.experiment_name)
        return self._tracking.call(lambda: self._client.get_experiment_by_name(name))

    def _experiment_id(self) -> str:
        found = self._find_experiment()
        if found is None:
            try:
                return self._tracking.call(self._create_experiment)
            except MlflowException:  # a rival may have made it
                found = self._find_experiment()
                if found is None:
                    raise
        if found.lifecycle_stage != "active":
            raise RKSError(f"experiment {found.name!r} is deleted; restore it, or name another")
        return found.experiment_id

    def _create_experiment(self) -> str:
        target = self._tracking.target
        name, folder = str(target.experiment_name), None
        if target.path is not None and target.uri.startswith(SQLITE):
            # MLflow's default for a file is ./mlruns, which moves with the working directory.
            folder = (target.path.parent / "mlruns" / digest(name)[:12]).as_uri()
        return self._client.create_experiment(name, folder)


def _current(runs: list[Run]) -> Run | None:
    """The oldest run of the latest part, so that restoring an earlier part changes nothing."""
    return min(
        filter(_is_active, runs),
        key=lambda run: (-_part(run), run.info.start_time, run.info.run_id),
        default=None,
    )


def _part(run: Run) -> int:
    return int(run.data.tags.get(_PART_TAG, 1))


def _is_active(run: Run) -> bool:
    return run.info.lifecycle_stage == "active"


def _is_settled(run: Run) -> bool:
    return run.info.status != "RUNNING"


def _is_full(run: Run) -> bool:
    n_datasets = len(run.inputs.dataset_inputs) if run.inputs else 0
    return int(run.data.tags.get(POINTS_TAG, 0)) >= MOST_POINTS or n_datasets >= MOST_DATASETS


def _source_tags() -> dict[str, str]:
    """What MLflow's pages show as a run's source and user."""
    program = os.path.basename(sys.argv[0]) if sys.argv else ""
    tags = {"mlflow.source.name": program or "rks-monitor", "mlflow.source.type": "LOCAL"}
    with suppress(OSError, KeyError):  # a container's user may have no name
        tags["mlflow.user"] = getpass.getuser()
    return tags
