"""Telling a table with a transaction log, whose folder also holds rows that were deleted."""

from __future__ import annotations

import glob
import posixpath
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, NamedTuple

from rks_monitor.errors import InputError
from rks_monitor.readers.addresses import Location, partition_keys
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.source import Source

ICEBERG_METADATA = re.compile(r"\.metadata\.json(\.gz)?$")

_LIBRARIES = {"Delta": "deltalake", "Iceberg": "pyiceberg"}
_MARKS = {
    "Delta": r"_delta_log/",
    "Iceberg": r"metadata/[^/]*\.metadata\.json(\.gz)?$",
    "Hudi": r"\.hoodie/",
    "Paimon": r"snapshot/snapshot-\d+$",
    "transactional Hive": r"(delete_delta_\d+_\d+|base_\d+/_orc_acid_version)",
}


class _Lake(NamedTuple):
    kind: str
    root: str


def open_lake(location: Location, settings: ComparisonSettings) -> Source | None:
    """The table, or the partition of one, that a location names. None for plain files."""
    system, path = location.system, location.path.rstrip("/")
    if ICEBERG_METADATA.search(path) and posixpath.dirname(path).endswith("/metadata"):
        lake: _Lake | None = _Lake("Iceberg", path)
    else:
        is_plain = system.isfile(path) or (glob.has_magic(path) and not system.isdir(path))
        lake = None if is_plain else _enclosing(system, path)
    if lake is None:
        return None
    if lake.kind not in _LIBRARIES:
        raise _unsupported(location.label, lake.kind)
    if find_spec(_LIBRARIES[lake.kind]) is None:
        raise InputError(
            f"{location.label} belongs to {_a(lake.kind)} table, whose folder also holds rows that "
            f"were deleted. To read it, install 'rks-monitor[{lake.kind.lower()}]'."
        )
    partition = partition_keys(path[len(lake.root) :].split("/"))
    if lake.kind == "Delta":
        from rks_monitor.readers.delta import DeltaSource

        return DeltaSource.at(location, lake.root, partition, settings)
    from rks_monitor.readers.iceberg import IcebergSource

    return IcebergSource.at(location, lake.root, partition, settings)


def refuse_any_among(names: Iterable[str], label: str) -> None:
    """Refuse a folder that has such a table somewhere inside."""
    listing = "\n".join(names)
    for kind, mark in _MARKS.items():
        if re.search(rf"(?m)(^|/){mark}", listing):
            raise _unsupported(label, kind)


def refuse_any_above(paths: Iterable[str], location: Location) -> None:
    """Refuse a pattern that picks files from inside such a table."""
    # Partitions are left off first, since there may be thousands and none is a table's root.
    for folder in {re.sub(r"(/[^/]*=[^/]*)+$", "", posixpath.dirname(path)) for path in paths}:
        if lake := _enclosing(location.system, folder):
            raise _unsupported(location.label, lake.kind)


def _enclosing(system: Any, folder: str) -> _Lake | None:
    for root in _possible_roots(folder):
        with suppress(OSError):  # one may be allowed to read a folder, and not those above it
            if system.isdir(f"{root}/_delta_log"):
                return _Lake("Delta", root)
            if system.isdir(f"{root}/.hoodie"):
                return _Lake("Hudi", root)
            if system.isdir(f"{root}/metadata"):
                names = system.ls(f"{root}/metadata", detail=False)
                if any(map(ICEBERG_METADATA.search, names)):
                    return _Lake("Iceberg", root)
    return None


def _possible_roots(folder: str) -> Iterator[str]:
    """A folder, and those above it as long as it looks like a partition or Iceberg's "data"."""
    yield folder
    parent, name = posixpath.split(folder)
    if ("=" in name or name == "data") and parent.strip("/"):
        yield from _possible_roots(parent)


def _unsupported(label: str, kind: str) -> InputError:
    remedy = "Read it with its own library, and pass the frame."
    if kind in _LIBRARIES:
        remedy = "Name the table's own folder, or that of one partition."
    return InputError(
        f"{label} takes in files of {_a(kind)} table, among which are rows that were deleted. "
        f"{remedy}"
    )


def _a(kind: str) -> str:
    return f"an {kind}" if kind == "Iceberg" else f"a {kind}"
