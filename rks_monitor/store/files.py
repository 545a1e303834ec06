"""Places that hold bytes under names. A file appears whole or not at all, and never changes."""

from __future__ import annotations

import errno
import os
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from rks_monitor.errors import StoreError

SAFE_PLACES = (
    "Use a folder on a disk or on NFS, or a bucket by its URL (s3://, gs:// or abfs://). "
    "A store moves by a plain copy of its files."
)

# What mounts answer when they have no hard links. ENOTSUP and EOPNOTSUPP differ on macOS.
_NO_HARD_LINKS = {
    *(errno.EPERM, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP),
    *(errno.EINVAL, errno.EIO, errno.EXDEV, errno.EMLINK),
}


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

    def children(self) -> list[str]:
        """The files and folders directly in `root`, sorted. Empty if it does not exist."""
        return [name.removeprefix("/") for name in self.names("")]

    def where(self, name: str) -> str:
        return f"{self.root}/{name}"

    @contextmanager
    def _explained(self, verb: str, name: str) -> Iterator[None]:
        try:
            yield
        except StoreError:
            raise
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
        # A lock and a rename would do on one machine, but such mounts are shared by several.
        raise StoreError(
            f"Cannot write to {draft.parent.parent}: its file system refused a hard link "
            f"({error.strerror}), and without one two writers could overwrite each other. "
            f"{SAFE_PLACES}"
        ) from error


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    # Windows and some network mounts cannot sync a folder.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
