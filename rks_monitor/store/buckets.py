"""Files behind an fsspec URL. They need a conditional write, and no rename or lock."""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from typing import Any

from rks_monitor.errors import StoreError
from rks_monitor.store.files import SAFE_PLACES, Files

# These clients ask the server to create a file only if it is absent. fsspec's others look first
# and then write, which passes any probe and still loses writes in a race.
_SAFE_PACKAGES = {"s3fs", "gcsfs", "adlfs"}
_SAFE_SCHEMES = {"s3", "s3a", "gs", "gcs", "az", "abfs", "abfss", "memory"}
_NO_BUCKET = {"NoSuchBucket", "ContainerNotFound"}
_PRECONDITION_FAILED = 412

# memory:// also looks first, but all its writers are threads of this process.
_MEMORY_LOCK = threading.Lock()
# After a fork, fsspec drops the parent's clients. Collecting one in the child would close
# connections that the parent still waits on, so they are kept.
_CLIENTS: set[Any] = set()


class UrlFiles(Files):
    """Any URL can be read, so that a store can be moved. Only a safe one can be written."""

    networked = True

    def __init__(self, url: str, folder: str, options: Mapping[str, Any]) -> None:
        scheme, _, path = url.partition("://")
        self._scheme = scheme.lower()
        self._bucket = path.partition("/")[0]
        self._url = f"{self._scheme}://" + f"{path.rstrip('/')}/{folder}".rstrip("/")
        self.root = re.sub(r"(?<=://)[^/:@]*:[^/]*@", "", self._url)  # without a password
        self._options = {**options, "use_listings_cache": False}
        if self._scheme in ("s3", "s3a"):  # or s3fs asks for an object's size before each read
            self._options.setdefault("max_concurrency", 1)

    def _open(self, name: str) -> tuple[Any, str]:
        import fsspec

        # fsspec keeps one client for each process, so this is cheap.
        system, path = fsspec.url_to_fs(f"{self._url}/{name}", **self._options)
        if system.async_impl:
            _CLIENTS.add(system)
        return system, path

    def _read(self, name: str) -> bytes:
        system, path = self._open(name)
        try:
            return system.cat_file(path)
        except FileNotFoundError as error:
            self._require_bucket(error)
            raise

    def _create(self, name: str, data: bytes) -> bool:
        self._require_safe()
        system, path = self._open(name)
        try:
            with _MEMORY_LOCK if self._scheme == "memory" else nullcontext():
                system.pipe_file(path, data, mode="create")
        except Exception as error:
            # s3fs knows a taken name only by a detail of Amazon's reply that MinIO leaves out.
            if isinstance(error, FileExistsError) or _PRECONDITION_FAILED in _codes(error):
                return False
            self._require_bucket(error)
            raise
        return True

    def _delete(self, name: str) -> None:
        self._require_safe()
        system, path = self._open(name)
        system.rm_file(path)

    def _names(self, folder: str) -> list[str]:
        system, path = self._open(folder)
        try:
            found = system.ls(path, detail=False)
        except FileNotFoundError as error:
            self._require_bucket(error)
            raise
        return [name.rstrip("/").rpartition("/")[2] for name in found]

    def _is_safe(self) -> bool:
        import fsspec

        if self._scheme in _SAFE_SCHEMES:
            return True
        try:  # a scheme of the user's own may be served by one of the safe clients
            kinds = fsspec.get_filesystem_class(self._scheme).__mro__
        except (ImportError, ValueError):
            return False
        return any(kind.__module__.partition(".")[0] in _SAFE_PACKAGES for kind in kinds)

    def _require_safe(self) -> None:
        if not self._is_safe():
            raise StoreError(f"Cannot write to {self.root}. {self._why_unsafe()}")

    def _why_unsafe(self) -> str:
        return (
            f"{self._scheme}:// has no way to create a file only if it is absent, so two writers "
            f"could overwrite each other. {SAFE_PLACES}"
        )

    def _require_bucket(self, error: Exception) -> None:
        if _NO_BUCKET.intersection(_codes(error)):
            raise StoreError(
                f"There is no bucket {self._bucket!r} for the store {self.root}. "
                "Check its spelling and the endpoint, or create it."
            ) from error

    def _remedy(self, error: Exception) -> str:
        if not self._is_safe():
            return f"Check the store's URL. {self._why_unsafe()}"
        if isinstance(error, ImportError):
            return "Install the fsspec package for this kind of URL (for S3, the extra 's3')."
        return super()._remedy(error)


def _codes(error: BaseException | None) -> Iterator[object]:
    """The HTTP statuses and error codes behind an error, wherever each client keeps them."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        reply = getattr(error, "response", None)
        if isinstance(reply, Mapping):  # botocore
            yield reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
            yield reply.get("Error", {}).get("Code")
        for attribute in ("code", "status", "status_code", "error_code"):
            if isinstance(code := getattr(error, attribute, None), int | str):
                yield code
        error = error.__cause__ or error.__context__
