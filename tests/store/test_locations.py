"""A store keeps its promises in a place, or refuses the place before it writes."""

import errno
import shutil
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import pytest
from fsspec.implementations.local import LocalFileSystem

from rks_monitor import InputError, Monitor, StoreError
from rks_monitor.delivery import locks
from rks_monitor.store import Store, list_monitors, open_store, verify
from rks_monitor.store.files import LocalFiles, MemoryFiles
from tests.store.test_store import ROWS, add_reference, add_report, contents


def stored_files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def terse_s3():
    """An S3 server whose 412 does not name the condition that failed, as MinIO's does not."""
    objects = {}

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def answer(self, status, body=b""):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def do_PUT(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            if self.headers["If-None-Match"] == "*" and self.path in objects:
                return self.answer(412, server.refusal)
            objects[self.path] = body
            self.answer(200)

        def do_GET(self):
            if "?" in self.path:
                return self.answer(200, b"<ListBucketResult/>")
            if self.path in objects:
                return self.answer(200, objects[self.path])
            self.answer(404, b"<Error><Code>NoSuchKey</Code></Error>")

        def do_DELETE(self):
            objects.pop(self.path, None)
            self.answer(204)

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.options = {"endpoint_url": f"http://127.0.0.1:{server.server_port}"}
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("refusal", [b"<Error><Code>PreconditionFailed</Code></Error>", b""])
def test_any_412_means_that_the_name_is_taken(terse_s3, refusal, monkeypatch):
    terse_s3.refusal = refusal
    store = open_store("s3://drift/monitors", "m", storage_options=terse_s3.options)
    assert [add_reference(store), add_reference(store)] == [1, 2]
    assert [store.files.create("log/a", data) for data in (b"1", b"2")] == [True, False]
    monkeypatch.setattr(locks, "_LASTS_SECONDS", -1)
    with locks.claim(store.files, "report"), locks.claim(store.files, "report") as taken_over:
        assert taken_over


def test_a_forked_child_leaves_its_parents_connections_open(terse_s3):
    script = f"""
import gc, os, fsspec.asyn
from rks_monitor.store import open_store
files = open_store("s3://drift", "m", storage_options={terse_s3.options}).files
files.create("a", b"whole")
if (child := os.fork()) == 0:
    gc.disable()
    files.read("a")
    fsspec.asyn.get_loop().call_soon_threadsafe(gc.collect)  # where it does harm
    files.read("a"), files.read("a"), gc.collect()
    os._exit(0)
os.waitpid(child, 0)
print(files.read("a").decode())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert (done.stdout.strip(), done.stderr) == (b"whole", b"")


@pytest.mark.parametrize(
    ("location", "remedy"),
    [
        ("dbfs:/mnt/monitors", "bucket behind it"),
        (Path("s3://bucket/x"), "'s3://bucket/x'"),
        ("gs:/bucket", "'gs://bucket'"),
    ],
)
def test_a_url_with_one_slash_never_becomes_a_folder(location, remedy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=remedy):
        Monitor("m", store=location)
    (tmp_path / "m.yaml").write_text(f"name: m\nstore: {location}")
    with pytest.raises(InputError, match=remedy):
        Monitor.from_yaml("m.yaml")
    assert [path.name for path in tmp_path.iterdir()] == ["m.yaml"]


def test_a_store_that_was_made_in_such_a_folder_opens_with_a_warning(tmp_path, caplog):
    add_reference(Store(LocalFiles(tmp_path / "dbfs:/mnt/m")))
    assert open_store(tmp_path / "dbfs:/mnt", "m").windows() == {"default": 1}
    assert "looks like a URL" in caplog.text


@pytest.mark.parametrize("scheme", ["local://", "file://", "file:", "FILE://"])
def test_a_url_of_this_disk_is_a_folder(scheme, tmp_path):
    store = open_store(f"{scheme}{tmp_path}", "m")
    assert isinstance(store.files, LocalFiles)
    assert store.files.root == str(tmp_path / "m")


def test_threads_that_race_for_a_name_in_fsspecs_memory_have_one_winner():
    files = open_store(f"memory://{uuid.uuid4()}", "m").files
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            won = pool.map(lambda turn: files.create(f"log/{turn // 8}", b""), range(2_000))
            assert sum(won) == 250
    finally:
        sys.setswitchinterval(interval)


class LooksThenWrites(LocalFileSystem):
    """Like sftp, smb and hdfs, it has only the base class's exclusive create."""

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("share://"))


def test_a_scheme_that_looks_and_then_writes_is_read_and_never_written(tmp_path):
    fsspec.register_implementation("share", LooksThenWrites, clobber=True)
    add_reference(old := open_store(tmp_path, "old"))
    before = stored_files(tmp_path)
    for name in ("old", "new"):
        with pytest.raises(StoreError, match=r"share:// has no way.*s3://"):
            add_reference(open_store(f"share://{tmp_path}", name))
    assert contents(open_store(f"share://{tmp_path}", "old")) == contents(old)
    assert stored_files(tmp_path) == before


def test_a_refusal_does_not_show_the_urls_password():
    with pytest.raises(StoreError, match="sftp:// has no way") as raised:
        open_store("sftp://me:hunter2@127.0.0.1:1/monitors", "m").files.create("a", b"")
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("code", [errno.EPERM, errno.ENOSYS, errno.ENOTSUP, errno.EIO])
def test_a_mount_without_hard_links_is_read_and_never_written(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no links here")

    add_reference(open_store(tmp_path, "old"))
    before = stored_files(tmp_path)
    monkeypatch.setattr("os.link", refuse)
    for name in ("old", "new"):
        with pytest.raises(StoreError, match=r"refused a hard link.*s3://"):
            add_reference(open_store(tmp_path, name))
    assert verify(open_store(tmp_path, "old")).ok
    assert stored_files(tmp_path) == before


class Careless(MemoryFiles):
    networked = True
    careless = True

    def _create(self, name, data):
        if self.careless:
            self._delete(name)
        return super()._create(name, data)


def test_a_server_that_ignores_conditional_writes_is_refused():
    store = Store(Careless())
    for _ in range(2):
        with pytest.raises(StoreError, match="ignores conditional writes"):
            add_reference(store)


def test_a_store_that_was_copied_to_such_a_server_is_refused_too():
    files = Careless()
    files.careless = False
    add_reference(Store(files)), add_reference(Store(files))
    files.careless = True
    for write in (add_reference, lambda store: store.rollback("default", 1)):
        with pytest.raises(StoreError, match="ignores conditional writes"):
            write(Store(files))
    assert Store(files).windows() == {"default": 2}


def test_a_mistyped_bucket_is_named(s3):
    monitor = Monitor("m", store="s3://dirft/monitors", storage_options=s3)
    for use in (
        lambda: monitor.check(ROWS),
        lambda: monitor.set_reference(ROWS),
        monitor.history,
        monitor.verify,
        lambda: list_monitors("s3://dirft/monitors", storage_options=s3),
    ):
        with pytest.raises(StoreError, match="no bucket 'dirft'"):
            use()


def test_other_bad_locations_are_store_errors(tmp_path):
    (tmp_path / "file").write_text("")
    for location in (tmp_path / "file", "nowhere://x"):
        with pytest.raises(StoreError, match="Check"):
            add_reference(open_store(location, "m"))


@pytest.mark.parametrize("place", ["folder", "s3"])
def test_every_monitor_in_a_location_is_listed(place, tmp_path, s3):
    location, options = (tmp_path, None) if place == "folder" else (f"s3://drift/{place}", s3)
    stores = [open_store(location, name, storage_options=options) for name in ("b", "A/é")]
    for store in stores:
        add_report(store, 0)
    open_store(location, "inputs", storage_options=options).files.create("today.csv", b"")
    listed = list_monitors(location, storage_options=options)
    assert [store.folder for store in listed] == [stores[1].folder, "b"]
    assert [len(store.entries()) for store in listed] == [1, 1]
    with pytest.raises(StoreError, match=r"no store at .*absent"):
        list_monitors(f"{location}/absent", storage_options=options)
    with pytest.raises(StoreError, match="one monitor's folder"):
        list_monitors(f"{location}/b", storage_options=options)


def test_a_damaged_monitor_is_listed_and_raises_when_it_is_used(tmp_path):
    assert list_monitors(tmp_path) == []
    add_report(open_store(tmp_path, "whole"), 0)
    shutil.copytree(tmp_path / "whole", tmp_path / "damaged")
    (tmp_path / "damaged/format.json").unlink()
    (tmp_path / "notes").write_text("")
    damaged, whole = list_monitors(tmp_path)
    assert len(whole.entries()) == 1
    with pytest.raises(StoreError, match=r"format\.json is missing"):
        damaged.entries()


def test_a_watched_function_reads_its_file_with_the_monitors_storage_options(s3):
    monitor = Monitor("m", store=f"s3://drift/{uuid.uuid4()}", storage_options=s3, degrees=1)
    monitor.set_reference(ROWS)
    ROWS.to_parquet("s3://drift/watched/today.parquet", storage_options=s3)
    monitor.watch(on_error="raise")(lambda path: None)("s3://drift/watched/today.parquet")
    assert monitor.history()["n_batch"].tolist() == [len(ROWS)]
