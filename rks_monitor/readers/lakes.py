"""Telling a table with a transaction log, whose folder also holds rows that were deleted."""

from __future__ import annotations

import glob
import posixpath
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, NamedTuple
from urllib.parse import unquote, unquote_plus

from rks_monitor.errors import InputError
from rks_monitor.readers.addresses import Location, partition_keys
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.source import Source

ICEBERG_METADATA = re.compile(r"\.metadata\.json(\.gz)?$")

_LIBRARIES = {"Delta": "deltalake", "Iceberg": "pyiceberg"}
_MARKS = {
    "Delta": r"_delta_log/",
    "Iceberg": r"metadata/[^/]*\.metadata\.json(\.gz)?$",
    "Hudi": r"\.hoodie(/|_partition_metadata)",
    "Paimon": r"snapshot/snapshot-\d+$",
    "transactional Hive": r"(delete_delta_\d+_\d+|base_\d+/_orc_acid_version)",
}
_PARTITIONS = r"(/[^/=]*=[^/]*)*"
# The ways down from a table's root: to a folder that stands for some of its rows, and to one that
# holds its files, where Delta may put a random prefix and Iceberg several levels of a hash.
_NAMED_FOLDERS = r"(/data|/[^/=]*=[^/]*)*"
_DATA_FOLDERS = rf"/data/.*|(/\w+)?{_PARTITIONS}"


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
    folders = path[len(lake.root) :].split("/")
    if not partition_keys(folders):
        return _open(lake, location, {}, settings)
    # Iceberg writes a space as "+", but someone who types "lang=C++" means what it says.
    decoders = (unquote_plus, unquote) if lake.kind == "Iceberg" else (unquote,)
    for items in dict.fromkeys(tuple(partition_keys(folders, one).items()) for one in decoders):
        source = _open(lake, location, dict(items), settings)
        if any(len(frame) for frame in source.frames()):
            return source
    raise InputError(
        f"The {lake.kind} table has no rows in the partition {location.label}. It may not have "
        "arrived yet. Check the path, and write each value as the table's own folders do."
    )


def _open(
    lake: _Lake, location: Location, partition: dict[str, str], settings: ComparisonSettings
) -> Source:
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
    """Refuse a folder or a pattern that picks data files from inside such a table."""
    # Partitions are left off first, since there may be thousands and none is a table's root.
    folders = {
        re.sub(f"{_PARTITIONS}$", "", posixpath.dirname(path))
        for path in paths
        if path.endswith((".parquet", ".orc", ".avro"))
    }
    roots = {root for folder in folders for root in _roots(folder, _DATA_FOLDERS)}
    for root in roots:
        if kind := _kind_at(location.system, root):
            raise _unsupported(location.label, kind)


def _enclosing(system: Any, folder: str) -> _Lake | None:
    for root in _roots(folder, _NAMED_FOLDERS):
        if kind := _kind_at(system, root):
            return _Lake(kind, root)
    return None


def _kind_at(system: Any, root: str) -> str | None:
    with suppress(OSError):  # one may be allowed to read a folder, and not those above it
        if system.isdir(f"{root}/_delta_log"):
            return "Delta"
        if system.isdir(f"{root}/.hoodie"):
            return "Hudi"
        if system.isdir(f"{root}/metadata"):
            names = system.ls(f"{root}/metadata", detail=False)
            if any(map(ICEBERG_METADATA.search, names)):
                return "Iceberg"
    return None


def _roots(folder: str, inner: str) -> Iterator[str]:
    """A folder, and those above it from which the way down matches `inner`."""
    yield folder
    root = folder
    while (root := posixpath.dirname(root)).strip("/"):
        if re.fullmatch(inner, folder[len(root) :]):
            yield root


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
