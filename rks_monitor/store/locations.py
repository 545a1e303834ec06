"""From what a user gives as `store`, and a monitor's name, to the files that it stands for."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rks_monitor.errors import InputError
from rks_monitor.store.buckets import UrlFiles
from rks_monitor.store.files import Files, LocalFiles, MemoryFiles
from rks_monitor.store.objects import MARKER, checksum

Location = str | os.PathLike[str]

_LOCAL_SCHEME = re.compile(r"^(file|local):(//|(?=/))", re.IGNORECASE)
# Two letters at least, since one is a Windows drive.
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:")
_FOLDER_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}(\.[0-9a-f]{16})?")

logger = logging.getLogger("rks_monitor")


def open_files(location: Location | None, folder: str, options: Mapping[str, Any]) -> Files:
    """The files of one folder of a location, or with "" those of the location itself."""
    if location is None:
        return MemoryFiles()
    if not isinstance(location, str | os.PathLike) or not os.fspath(location).strip():
        raise InputError(f"`store` cannot be {location!r:.80}. Give a folder, a URL or None.")
    text = _LOCAL_SCHEME.sub("", os.fspath(location))
    if "://" in text:
        return UrlFiles(text, folder, options)
    path = Path(text).expanduser().absolute()
    _refuse_mistaken_url(path, folder)
    return LocalFiles(path / folder)


def folder_name(name: str) -> str:
    """A plain name as it is; any other gets a hash, so that no two share a folder anywhere."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,63}", name):
        return name
    plain = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40] or "monitor"
    return f"{plain}.{checksum(name.encode('utf-8', 'surrogatepass'))[:16]}"


def is_folder_name(name: str) -> bool:
    """Whether `folder_name` could have made this."""
    return _FOLDER_NAME.fullmatch(name) is not None


def _refuse_mistaken_url(path: Path, folder: str) -> None:
    """`Path("s3://bucket")` drops a slash, and a YAML file puts its own folder in front."""
    position = next((i for i, part in enumerate(path.parts) if _SCHEME.fullmatch(part)), None)
    if position is None:
        return
    scheme, rest = path.parts[position], "/".join(path.parts[position + 1 :])
    problem = f"The store {scheme}/{rest} looks like a URL, but it names the local folder {path}."
    if os.path.exists(path / folder / MARKER if folder else path):
        logger.warning("%s A store is already there, so it is used. Move it.", problem)
    elif scheme == "dbfs:":
        raise InputError(
            f"{problem} DBFS cannot keep two writers apart. Give the URL of the bucket behind "
            "it, such as s3://bucket/monitors."
        )
    elif scheme in ("file:", "local:"):
        raise InputError(f"{problem} Give the folder's path, /{rest}.")
    else:
        raise InputError(f"{problem} Give it as text with two slashes: '{scheme}//{rest}'.")
