"""A reference kept among a logged model's own files, so that it goes wherever the model goes."""

from __future__ import annotations

import json
import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mlflow
from mlflow.exceptions import MlflowException
from mlflow.models.model import ModelInfo

from rks_monitor import InputError, Monitor, StoreError
from rks_monitor.references.carried import ensure_reference, pack, portable_settings, unpack

_FOLDER = "rks_reference"
_FORMAT = 1


def log_reference(
    model: ModelInfo | str, reference: Any, *, predictions: Any = None, **settings: Any
) -> None:
    """Log a reference beside a model.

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


def _model_id(model: ModelInfo | str) -> str:
    try:
        info = mlflow.models.get_model_info(model) if isinstance(model, str) else model
    except (MlflowException, OSError) as error:
        raise no_model(model, error) from None
    if (model_id := getattr(info, "model_id", None)) is None:
        raise InputError(
            "That is no logged model. Give what MLflow 3's log_model returned, or the model's URI."
        )
    return model_id


def _folder_of(model_uri: str) -> str:
    uri = model_uri.rstrip("/")
    # MLflow would read models:/<id>/<path> as a registered model's name and version.
    if by_id := re.fullmatch(r"models:/([^/@]+)", uri):
        uri = mlflow.MlflowClient().get_logged_model(by_id[1]).artifact_location
    return f"{uri}/{_FOLDER}"


def _download(model_uri: str) -> tuple[dict[str, Any], Any]:
    with TemporaryDirectory() as root:
        try:
            uri = _folder_of(model_uri)
            folder = Path(mlflow.artifacts.download_artifacts(uri, dst_path=root))
            text = (folder / "monitor.json").read_bytes()
            data = (folder / "reference.parquet").read_bytes()
        except (MlflowException, OSError) as error:
            raise InputError(
                f"Found no reference at {model_uri}. Check the URI, and log one with "
                f"rks_mlflow.log_reference. MLflow said: {error}"
            ) from None
    try:
        description = json.loads(text)
        if description["format"] > _FORMAT:
            raise StoreError(f"The reference at {model_uri} needs a newer rks-monitor. Upgrade.")
        return description, unpack(data)
    except (ValueError, KeyError, TypeError, OSError):
        raise StoreError(f"The reference at {model_uri} is damaged. Log it again.") from None
