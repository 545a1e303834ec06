"""A real monitor on a store that is killed, crowded, full or read-only."""

import os
import resource
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from benchmarks.durability import QUICK, table
from rks_monitor import Monitor, StoreError

NOBODY = 65534


@pytest.mark.parametrize(
    ("arguments", "verdict"),
    [
        (["kills", "--n", "8"], "acknowledged writes are whole"),
        (["race", "--n", "3"], "nothing lost or duplicated"),
        (["race", "--n", "1", "--s3"], "nothing lost or duplicated"),
    ],
    ids=["kills", "race on disk", "race on S3"],
)
def test_writers_lose_and_duplicate_nothing(arguments, verdict):
    # A process of its own, since one that has run torch cannot fork safely.
    command = [sys.executable, "-m", "benchmarks.durability", *arguments]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert verdict in run.stdout


@contextmanager
def full_disk(folder):
    """The kernel cuts each write short after a few kilobytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2_500, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@contextmanager
def read_only(folder):
    folders = [folder, *(path for path in folder.rglob("*") if path.is_dir())]
    user = os.geteuid()
    for each in folders:
        each.chmod(0o555)
    os.seteuid(user or NOBODY)  # root ignores permissions
    try:
        yield
    finally:
        os.seteuid(user)
        for each in folders:
            each.chmod(0o755)


@pytest.mark.parametrize(("fault", "remedy"), [(full_disk, "Free"), (read_only, "read and write")])
def test_a_store_that_cannot_be_written_says_so_and_stays_as_it_was(fault, remedy):
    with tempfile.TemporaryDirectory() as name:  # unlike tmp_path, any user can reach it
        folder = Path(name)
        monitor = Monitor("m", store=folder, **QUICK)
        monitor.set_reference(table(0))
        first = monitor.check(table(1), batch_id="first")
        Monitor("warm", **QUICK).set_reference(table(2, 500))
        before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
        with fault(folder):
            with pytest.raises(StoreError, match=remedy):
                monitor.set_reference(table(2, 500))
            with pytest.raises(StoreError, match=remedy):
                monitor.check(table(1), batch_id="second")
            assert monitor.check(table(1), batch_id="first") == first
        assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
        assert monitor.check(table(3), batch_id="second").sequence == 1
        assert monitor.verify().ok
