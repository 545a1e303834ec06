"""Finding the folder that the next deploy of the DAGs replaces."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from airflow.providers.common.compat.sdk import conf

if TYPE_CHECKING:
    from airflow.sdk import Context

_COMMIT = re.compile(r"[0-9a-f]{40}")


def replaced_folder(context: Context) -> str | None:
    """The copy of the DAGs that a bundle or git-sync made, or None for a plain folder."""
    bundle = getattr(context["ti"], "bundle_instance", None)
    if bundle is not None:
        if bundle.path.is_relative_to(bundle.base_dir):  # Airflow fetched it, from Git or a bucket
            return str(bundle.base_dir)
        if bundle.supports_versioning:
            return str(bundle.path)
    configured = conf.get("dag_processor", "dag_bundle_storage_path", fallback=None)
    bundles = Path(configured or Path(tempfile.gettempdir(), "airflow", "dag_bundles")).resolve()
    dags = Path(context["dag"].folder).resolve()
    for folder in (dags, *dags.parents):
        is_versions = folder.name == "versions" and folder.parent.parent == bundles
        if is_versions or _COMMIT.fullmatch(folder.name):  # git-sync names a checkout by its commit
            return str(folder)
    return None
