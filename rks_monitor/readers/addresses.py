"""What a path or a URL names, and what to say when it cannot be read."""

from __future__ import annotations

import csv
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import fsspec
import pyarrow as pa

from rks_monitor.errors import InputError, RKSError
from rks_monitor.readers.reader import DamagedFileError

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, csv.Error, pa.ArrowException)


@dataclass(frozen=True)
class Location:
    """A path on a file system. `label` is how the user wrote it, without any secret."""

    system: Any
    path: str
    label: str

    @classmethod
    def of(cls, text: str, storage_options: Mapping[str, Any]) -> Location:
        if not text:
            raise InputError("The path of a table is empty. Name a file or a folder.")
        label = _without_secrets(text)
        if "://" not in text:
            path = Path(os.path.expanduser(text)).absolute().as_posix()
            return cls(fsspec.filesystem("file"), path, label)
        with explained(label):
            system, path = fsspec.core.url_to_fs(text, **storage_options)
            system.invalidate_cache()  # a long-lived process must see files that arrived since
        return cls(system, path, label)

    @property
    def is_local(self) -> bool:
        return "file" in self.protocols

    @property
    def is_web(self) -> bool:
        return "http" in self.protocols

    @property
    def protocols(self) -> tuple[str, ...]:
        protocol = self.system.protocol
        return (protocol,) if isinstance(protocol, str) else tuple(protocol)

    def url(self, path: str) -> str:
        """Another path on the same file system, as other libraries take it."""
        if self.is_local:
            return path
        scheme, _, rest = self.label.partition("://")
        host = rest.partition("/")[0]
        if "@" in host and "/" in path:  # Azure's container@account, of which a path keeps half
            return f"{scheme}://{host}/{path.partition('/')[2]}"
        return str(self.system.unstrip_protocol(path))


def partition_keys(folders: list[str], decode: Callable[[str], str] = unquote) -> dict[str, str]:
    """From folders named ``key=value``."""
    pairs = [folder.partition("=") for folder in folders]
    return {decode(key): decode(value) for key, equals, value in pairs if equals}


def _without_secrets(location: str) -> str:
    """A URL without its password or signature, since labels end up in reports."""
    if "://" not in location:
        return location
    scheme, _, rest = location.partition("://")
    host, slash, path = rest.partition("/")
    if scheme in ("http", "https"):
        path = urlsplit(slash + path).path[1:]
        host = host.partition("?")[0]
    return f"{scheme}://{host.rpartition('@')[2] if ':' in host else host}{slash}{path}"


@contextmanager
def explained(label: str) -> Iterator[None]:
    try:
        yield
    except (RKSError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"There is no file or folder {label}. Check the path.") from None
    except ImportError as error:
        raise InputError(f"Reading {label} needs a package that is missing: {error}") from None
    except _DAMAGE as error:
        raise DamagedFileError(label, error) from None
    except Exception as error:  # each file system has exceptions of its own
        raise InputError(f"Cannot read {label}: {error}") from error
