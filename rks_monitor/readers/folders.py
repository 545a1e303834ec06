"""The files of a folder or a pattern, sorted by how sure it is that they hold the table."""

from __future__ import annotations

import glob
import os
import posixpath
import re
from dataclasses import dataclass, field
from functools import partial

from rks_monitor.errors import InputError
from rks_monitor.readers import lakes
from rks_monitor.readers.addresses import Location, partition_keys
from rks_monitor.readers.formats import is_table_name
from rks_monitor.readers.reader import File

# What writers and desktops leave beside a table. These never hold rows, so no note names them.
_BOOKKEEPING = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(committed|started)_\w+|\..*\.crc|\.DS_Store|.*_\$folder\$"
)


@dataclass(frozen=True)
class Listing:
    """`sure` files must be read, `doubtful` ones are if they fit, and `skipped` are only named."""

    sure: list[File]
    doubtful: list[File] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)


def list_files(location: Location) -> Listing:
    root, paths = _expand(location)
    below = {path: path[len(root) :].strip("/") for path in sorted(set(paths))}
    lakes.refuse_any_among(below.values(), location.label)
    lakes.refuse_any_above(below, location)
    visible = [path for path in below if not any(map(_is_hidden, below[path].split("/")))]
    if location.is_local:  # a link to a folder, such as "latest", is listed as if it were a file
        visible = [path for path in visible if not os.path.isdir(path)]
    sure = [path for path in visible if is_table_name(path, strictly=True)]
    # Of data.csv and data.xlsx, one is a copy of the other.
    taken = {*sure, *(path.rpartition(".")[0] for path in sure)}
    doubtful = [
        path
        for path in visible
        if is_table_name(path, strictly=False) and taken.isdisjoint(_stems(path))
    ]
    if not sure and not doubtful:
        raise InputError(
            f"No CSV, Parquet, JSON Lines or Excel file was found at {location.label}."
        )

    label = location.label
    shown = label[: len(label) - len(location.path) + len(root)].rstrip("/")

    def as_file(path: str) -> File:
        keys = partition_keys(below[path].split("/")[:-1])
        opener = partial(location.system.open, path, "rb")
        return File(posixpath.join(shown, below[path]), opener, keys)

    used = {*sure, *doubtful}
    skipped = [
        name
        for path, name in below.items()
        if path not in used and name and not _BOOKKEEPING.fullmatch(posixpath.basename(name))
    ]
    if not sure:
        sure = [path for path in doubtful if not _is_prose(path)] or doubtful
        doubtful = sorted(set(doubtful) - set(sure))
    return Listing([*map(as_file, sure)], [*map(as_file, doubtful)], skipped)


def _expand(location: Location) -> tuple[str, list[str]]:
    """The folder that a location starts from, and the files in it or matching it."""
    system, path = location.system, location.path
    if system.isdir(path):
        return path, system.find(path)
    if not glob.has_magic(path):
        raise FileNotFoundError(path)
    parts = path.split("/")
    root = "/".join(parts[: [glob.has_magic(part) for part in parts].index(True)])
    paths = [
        found
        for match, details in system.glob(path, detail=True).items()
        for found in (system.find(match) if details["type"] == "directory" else [match])
    ]
    return root, paths


def _stems(path: str) -> tuple[str, str]:
    return path, posixpath.splitext(path)[0]


def _is_hidden(part: str) -> bool:
    return part.startswith((".", "_", "~$")) and "=" not in part


def _is_prose(path: str) -> bool:
    return bool(re.match(r"(?i)readme|licen[cs]e|notice|changelog", posixpath.basename(path)))
