"""Places that hold bytes under names. A file appears whole or not at all, and never changes."""

from __future__ import annotations

import errno
import os
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rks_monitor.errors import InputError, StoreError

_NO_HARD_LINKS = {errno.EPERM, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL}


class Files(ABC):
    """Names are relative, and made by this package alone. Any failure is a `StoreError`.

    Attributes
    ----------
    root : str
        Where the files are, for messages.
    networked : bool
        Whether a write that failed may yet have happened.
    """

    root: str
    networked = False

    def read(self, name: str) -> bytes | None:
        """The file's bytes, or None if there is no such file."""
        with self._explained("read", name), suppress(FileNotFoundError):
            return self._read(name)
        return None

    def create(self, name: str, data: bytes) -> bool:
        """Write a file durably. Of all the writers of one name, only the first gets True."""
        with self._explained("write", name):
            return self._create(name, data)

    def delete(self, name: str) -> None:
        with self._explained("delete", name), suppress(FileNotFoundError):
            self._delete(name)

    def names(self, folder: str) -> list[str]:
        """The files in a folder, sorted, each with the folder in front."""
        with self._explained("list", folder), suppress(FileNotFoundError):
            return sorted(f"{folder}/{name}" for name in self._names(folder))
        return []

    def where(self, name: str) -> str:
        return f"{self.root}/{name}"

    @contextmanager
    def _explained(self, verb: str, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # cloud clients raise kinds of their own
            cause = str(getattr(error, "strerror", None) or error).rstrip(".")
            raise StoreError(
                f"Cannot {verb} {self.where(name)}: {cause}. {self._remedy(error)}"
            ) from error

    def _remedy(self, error: Exception) -> str:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return "Free some space, then try again; what was stored before is intact."
        if self.networked:
            return "Check the store's URL, that its bucket exists, and your credentials."
        return "Check that the store is a folder that this user can read and write."

    @abstractmethod
    def _read(self, name: str) -> bytes: ...

    @abstractmethod
    def _create(self, name: str, data: bytes) -> bool: ...

    @abstractmethod
    def _delete(self, name: str) -> None: ...

    @abstractmethod
    def _names(self, folder: str) -> list[str]: ...


class MemoryFiles(Files):
    def __init__(self) -> None:
        self.root = "(memory)"
        self._files: dict[str, tuple[bytes]] = {}

    def _read(self, name: str) -> bytes:
        try:
            return self._files[name][0]
        except KeyError:
            raise FileNotFoundError(name) from None

    def _create(self, name: str, data: bytes) -> bool:
        mine = (data,)
        return self._files.setdefault(name, mine) is mine

    def _delete(self, name: str) -> None:
        self._files.pop(name, None)

    def _names(self, folder: str) -> list[str]:
        parts = (name.partition("/") for name in list(self._files))
        return [name for parent, _, name in parts if parent == folder]


class LocalFiles(Files):
    def __init__(self, root: Path) -> None:
        self.root = str(root)
        self._root = root

    def _read(self, name: str) -> bytes:
        return (self._root / name).read_bytes()

    def _create(self, name: str, data: bytes) -> bool:
        path, draft = self._root / name, self._root / "drafts" / unique_name()
        _make_folder(path.parent)
        _make_folder(draft.parent)
        try:
            with draft.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            _publish(draft, path)
        except FileExistsError:
            return False
        finally:
            with suppress(OSError):
                draft.unlink()
        _sync_folder(path.parent)
        return True

    def _delete(self, name: str) -> None:
        (self._root / name).unlink()

    def _names(self, folder: str) -> list[str]:
        return os.listdir(self._root / folder)


class UrlFiles(Files):
    """An object store. It needs a conditional write, and no rename or lock."""

    networked = True

    def __init__(self, url: str, folder: str, options: Mapping[str, Any]) -> None:
        self.root = f"{url.rstrip('/')}/{folder}"
        self._options = {**options, "use_listings_cache": False}
        if url.startswith(
            ("s3://", "s3a://")
        ):  # or s3fs asks for an object's size before each read
            self._options.setdefault("max_concurrency", 1)

    def _open(self, name: str) -> tuple[Any, str]:
        import fsspec

        # fsspec keeps one client for each process, so this is cheap, and safe after a fork.
        return fsspec.url_to_fs(self.where(name), **self._options)

    def _read(self, name: str) -> bytes:
        system, path = self._open(name)
        return system.cat_file(path)

    def _create(self, name: str, data: bytes) -> bool:
        system, path = self._open(name)
        try:
            system.pipe_file(path, data, mode="create")
        except FileExistsError:
            return False
        return True

    def _delete(self, name: str) -> None:
        system, path = self._open(name)
        system.rm_file(path)

    def _names(self, folder: str) -> list[str]:
        system, path = self._open(folder)
        return [name.rpartition("/")[2] for name in system.ls(path, detail=False)]

    def _remedy(self, error: Exception) -> str:
        if isinstance(error, ImportError):
            return "Install the fsspec package for this kind of URL (for S3, the extra 's3')."
        return super()._remedy(error)


def open_files(
    location: str | os.PathLike[str] | None, folder: str, options: Mapping[str, Any]
) -> Files:
    if location is None:
        return MemoryFiles()
    if not isinstance(location, str | os.PathLike) or not os.fspath(location).strip():
        raise InputError(f"`store` cannot be {location!r:.80}. Give a folder, a URL or None.")
    text = os.fspath(location).removeprefix("file://")
    if "://" in text:
        return UrlFiles(text, folder, options)
    return LocalFiles(Path(text).expanduser().absolute() / folder)


def unique_name() -> str:
    """A name that no other writer picks. It starts with the time, which tells a leftover's age."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(8)}"


def _publish(draft: Path, path: Path) -> None:
    """Give a finished file its name, unless the name is taken."""
    if os.name == "nt":
        os.rename(draft, path)  # there, a rename never replaces
        return
    try:
        os.link(draft, path)
    except OSError as error:
        if error.errno not in _NO_HARD_LINKS:
            raise
        import fcntl

        with _opened(path.parent) as folder:
            fcntl.flock(folder, fcntl.LOCK_EX)
            if path.exists():
                raise FileExistsError(path) from None
            os.rename(draft, path)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    # Windows and some network mounts cannot sync a folder.
    with suppress(OSError), _opened(folder) as descriptor:
        os.fsync(descriptor)


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
