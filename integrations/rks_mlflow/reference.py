"""A reference kept among a logged model's own files, so that it goes wherever the model goes."""

from __future__ import annotations

import json
import logging
import re
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mlflow
from mlflow.exceptions import MlflowException
from mlflow.models.model import Model, ModelInfo

from rks_monitor import InputError, Monitor, StoreError
from rks_monitor.portable import ensure_reference, pack, portable_settings, unpack

_FOLDER = "rks_reference"
_FORMAT = 1

_log = logging.getLogger("rks_monitor")


def log_reference(
    model: ModelInfo | str, reference: Any, *, predictions: Any = None, **settings: Any
) -> None:
    """Log a reference beside a model. Register the model afterwards: some registries copy it.

    Parameters
    ----------
    model : ModelInfo or str
        What ``log_model`` returned, or the model's URI.
    reference : table or Monitor
        The training rows, or a monitor whose name, settings and current reference to log.
    predictions : array, optional
        The model's predictions for those rows.
    **settings
        The monitor's settings and, as `name`, its name: by default the model's.
    """
    client = mlflow.MlflowClient()
    model_id = _model_id(model)
    if not isinstance(reference, Monitor):
        name = settings.pop("name", None) or client.get_logged_model(model_id).name
        monitor = Monitor(name, **settings)
        monitor.set_reference(reference, predictions=predictions)
    elif predictions is not None or settings:
        raise InputError("A monitor brings its own predictions and settings. Leave them out.")
    else:
        monitor = reference
    description = {
        "format": _FORMAT,
        "name": monitor.name,
        "settings": portable_settings(monitor),
    }
    with TemporaryDirectory() as root:
        folder = Path(root, _FOLDER)
        folder.mkdir()
        (folder / "reference.parquet").write_bytes(pack(monitor.reference()))
        (folder / "monitor.json").write_text(json.dumps(description), encoding="utf-8")
        client.log_model_artifacts(model_id, root)
    if _is_registered(model) and mlflow.get_registry_uri().startswith(("databricks", "uc:")):
        _log.warning(
            "The model is already registered, and this registry's copy of it lacks the new "
            "reference. Register it again, so that the reference goes wherever the copy goes."
        )


def load_monitor(model_uri: ModelInfo | str, **options: Any) -> Monitor:
    """Build a monitor from the reference that a model carries.

    Parameters
    ----------
    model_uri : ModelInfo or str
        Such as ``models:/delay@champion``, the folder of a downloaded model, or what
        ``log_model`` returned.
    **options
        `name`, `store`, `sinks` or any setting of `Monitor`, to override what was logged. In a
        store, the model's reference becomes the current version.
    """
    description, rows = _download(str(getattr(model_uri, "model_uri", model_uri)))
    monitor = Monitor(**{"name": description["name"], **description["settings"], **options})
    ensure_reference(monitor, rows)
    return monitor


def no_model(uri: object, error: Exception) -> InputError:
    return InputError(f"Found no model at {uri}. Check the URI. MLflow said: {error}")


def _is_registered(model: ModelInfo | str) -> bool:
    if isinstance(model, str):
        return re.match(r"models:/[^/@]+[/@].", model) is not None
    return model.registered_model_version is not None


def _model_id(model: ModelInfo | str) -> str:
    try:
        # Not `get_model_info`, which loses the id in MLflow 3.1.
        info = Model.load(model) if isinstance(model, str) else model
    except (MlflowException, OSError) as error:
        raise no_model(model, error) from None
    if (model_id := getattr(info, "model_id", None)) is None:
        raise InputError(
            "That is no logged model. Give what MLflow 3's log_model returned, or the model's URI."
        )
    return model_id


def _read_files(model_uri: str) -> tuple[bytes, bytes]:
    uri = model_uri.rstrip("/")
    # MLflow would read models:/<id>/<path> as a registered model's name and version.
    if by_id := re.fullmatch(r"models:/([^/@]+)", uri):
        uri = mlflow.MlflowClient().get_logged_model(by_id[1]).artifact_location
    with TemporaryDirectory() as root:
        folder = Path(mlflow.artifacts.download_artifacts(f"{uri}/{_FOLDER}", dst_path=root))
        return (folder / "monitor.json").read_bytes(), (folder / "reference.parquet").read_bytes()


def _find_files(model_uri: str) -> tuple[bytes, bytes]:
    """A copy that was made before the reference was logged still names the model that has it."""
    try:
        return _read_files(model_uri)
    except (MlflowException, OSError) as error:
        if model_uri.startswith("models:/") or mlflow.is_tracking_uri_set():
            with suppress(MlflowException, OSError, InputError):
                return _read_files(f"models:/{_model_id(model_uri)}")
        raise InputError(
            f"Found no reference at {model_uri}. Check the URI, and log one with "
            f"rks_mlflow.log_reference before the model is registered. MLflow said: {error}"
        ) from None


def _download(model_uri: str) -> tuple[dict[str, Any], Any]:
    text, data = _find_files(model_uri)
    try:
        description = json.loads(text)
        if description["format"] > _FORMAT:
            raise StoreError(f"The reference at {model_uri} needs a newer rks-monitor. Upgrade.")
        return description, unpack(data)
    except (ValueError, KeyError, TypeError, OSError):
        raise StoreError(f"The reference at {model_uri} is damaged. Log it again.") from None
