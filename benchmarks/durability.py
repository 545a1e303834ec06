"""The store under kills and concurrent writers.

    python -m benchmarks.durability kills --n 200 [--s3 | --minio PROGRAM]
    python -m benchmarks.durability race [--s3 | --minio PROGRAM]

It exits with an error if anything is lost, duplicated or damaged. Writers are forked from this
process, which loads torch and never runs it, so that each starts in milliseconds.
"""

from __future__ import annotations

import argparse
import itertools
import multiprocessing
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import rks_monitor.comparison.core  # noqa: F401
from benchmarks.common import hardware
from rks_monitor import Monitor
from rks_monitor.store import open_store, verify

NAME = "durable"
# A cheap test leaves more of a writer's time in the store, where a kill can do harm.
QUICK = {"n_permutations": 19, "degrees": 1, "alpha": 0.05}
# One thread: moto tests If-None-Match and then writes, where S3 does both in one step.
_MOTO = """
import sys
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import run_simple
run_simple("127.0.0.1", int(sys.argv[1]), DomainDispatcherApplication(create_backend_app))
"""


def table(seed: int, n_rows: int = 60, n_columns: int = 3) -> pd.DataFrame:
    values = np.random.default_rng(seed).normal(size=(n_rows, n_columns))
    return pd.DataFrame(values).add_prefix("x")


def require(condition: bool, failure: str) -> None:
    if not condition:
        raise SystemExit(f"FAILED: {failure}")


@contextmanager
def local_s3(minio: str | None = None) -> Iterator[dict[str, Any]]:
    """A server on loopback with the bucket "drift", and the options that reach it.

    It is moto, unless `minio` names that program.
    """
    port = _free_port()
    options = {
        "endpoint_url": f"http://127.0.0.1:{port}",
        "key": "testing",
        "secret": "for-testing",
    }
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with TemporaryDirectory() as folder:
        command, env = [sys.executable, "-c", _MOTO, str(port)], dict(os.environ)
        if minio:
            command = [minio, "server", f"{folder}/data", "--address", f"127.0.0.1:{port}"]
            command += ["--certs-dir", f"{folder}/certs"]
            env |= {"MINIO_ROOT_USER": options["key"], "MINIO_ROOT_PASSWORD": options["secret"]}
            env |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
        quiet = subprocess.DEVNULL
        server = subprocess.Popen(command, env=env, stdout=quiet, stderr=quiet)
        try:
            _make_bucket(options, server)
            yield options
        finally:
            server.terminate()
            server.wait()


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _make_bucket(options: dict[str, Any], server: subprocess.Popen[bytes]) -> None:
    """With botocore, since s3fs would start a thread in a process that is yet to fork."""
    import botocore.exceptions
    import botocore.session

    client = botocore.session.get_session().create_client(
        "s3",
        region_name="us-east-1",
        endpoint_url=options["endpoint_url"],
        aws_access_key_id=options["key"],
        aws_secret_access_key=options["secret"],
    )
    for _ in range(100):
        with suppress(botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError):
            client.create_bucket(Bucket="drift")
            return
        require(server.poll() is None, "the S3 server did not start")
        time.sleep(0.2)
    require(False, "the S3 server made no bucket")


def kills(location: str, options: dict[str, Any] | None, n_kills: int) -> None:
    """Kill a writer at random moments; after each, look for every write it acknowledged."""

    def write(first: int, pipe: Any) -> None:
        monitor = Monitor(NAME, store=location, storage_options=options, **QUICK)
        for seed in itertools.count(first):
            if seed % 3 == 0:
                pipe.send(("reference", seed, monitor.set_reference(table(seed))))
            else:
                pipe.send(("check", seed, monitor.check(table(seed), batch_id=str(seed)).report_id))

    rng, fork = np.random.default_rng(0), multiprocessing.get_context("fork")
    acknowledged = []
    for kill in range(n_kills):
        reader, writer = fork.Pipe(duplex=False)
        process = fork.Process(target=write, args=(3_000 * kill, writer))
        process.start()
        writer.close()
        # The first three writes warm the process and time a round; the kill falls in the next.
        acknowledged += [reader.recv() for _ in range(2)]
        started = time.perf_counter()
        acknowledged.append(reader.recv())
        time.sleep(rng.uniform(0, 3) * (time.perf_counter() - started))
        process.kill()
        process.join()
        with reader, suppress(EOFError):
            while True:
                acknowledged.append(reader.recv())
        store = open_store(location, NAME, storage_options=options)
        versions, reports = store.versions("default"), {e.report_id for e in store.entries()}
        for _, seed, receipt in acknowledged:
            require(receipt in versions or receipt in reports, f"write {seed} was lost")

    verified = verify(store)
    require(verified.ok, str(verified))
    monitor = Monitor(NAME, store=location, storage_options=options, **QUICK)
    for kind, seed, receipt in acknowledged:
        if kind == "check":
            require(monitor.report(str(seed)).report_id == receipt, f"report {seed} changed")
        else:
            rows = store.reference("default", receipt).rows.frame()
            require(rows.equals(table(seed)), f"version {receipt} changed")
    with store.ledger() as ledger:
        needed = {pointer["name"] for pointer in ledger.pointers()}
    folders = ("references", "reports", "drafts")
    n_left = sum(name not in needed for each in folders for name in store.files.names(each))
    print(
        f"{n_kills} kills: all {len(acknowledged):,} acknowledged writes are whole. "
        f"Writes that were cut short left {n_left} invisible files. {verified}"
    )


def race(location: str, options: dict[str, Any] | None, n_rounds: int) -> None:
    """Eight processes check shared and own batch ids, while a ninth sets references."""
    fork = multiprocessing.get_context("fork")
    start, results = fork.Barrier(9), fork.SimpleQueue()

    def work(worker: int) -> None:
        monitor = Monitor(NAME, store=location, storage_options=options, **QUICK)
        if worker == 8:
            monitor.set_reference(table(10_000))
        for turn in range(n_rounds):
            start.wait(timeout=600)
            if worker == 8:
                results.put((None, monitor.set_reference(table(10_001 + turn))))
                continue
            seed = 100 * turn + max(worker, 3)  # workers 0 to 3 share each batch
            report = monitor.check(table(seed), batch_id=str(seed))
            results.put((str(seed), (report.report_id, report.checked_at, report.sequence)))

    processes = [fork.Process(target=work, args=(worker,)) for worker in range(9)]
    for process in processes:
        process.start()
    found = []
    while any(process.is_alive() for process in processes) or not results.empty():
        if any(process.exitcode for process in processes):
            start.abort()
        if results.empty():
            time.sleep(0.1)
        else:
            found.append(results.get())
    require(not any(process.exitcode for process in processes), "a writer raised")

    store = open_store(location, NAME, storage_options=options)
    checks = {receipt for batch_id, receipt in found if batch_id}
    with store.ledger() as ledger:
        stored = set(ledger.reports)
    require(stored == {receipt[0] for receipt in checks}, "a report was lost or invented")
    require(len(checks) == len(stored), "two writers were given different copies of one report")
    history = Monitor(NAME, store=location, storage_options=options, **QUICK).history()
    batch_ids = sorted({batch_id for batch_id, _ in found if batch_id})
    require(sorted(history["batch_id"]) == batch_ids, "a batch was lost or duplicated")
    sequences = sorted(entry.sequence for entry in store.entries())
    require(sequences == list(range(len(batch_ids))), "two batches share a sequence number")
    require(store.versions("default") == list(range(1, n_rounds + 2)), "a version was lost")
    verified = verify(store)
    require(verified.ok, str(verified))
    print(
        f"{8 * n_rounds} checks of {len(batch_ids)} batches and {n_rounds} new references, from 9 "
        f"processes: nothing lost or duplicated. {verified}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["kills", "race"])
    parser.add_argument("--n", type=int, help="kills, or rounds of the race")
    parser.add_argument("--s3", action="store_true", help="use a moto server on loopback")
    parser.add_argument("--minio", metavar="PROGRAM", help="use this MinIO server on loopback")
    arguments = parser.parse_args()
    on_s3 = arguments.s3 or arguments.minio
    print(hardware(), flush=True)
    with ExitStack() as stack:
        options = stack.enter_context(local_s3(arguments.minio)) if on_s3 else None
        location = "s3://drift/monitors" if on_s3 else stack.enter_context(TemporaryDirectory())
        if arguments.part == "kills":
            kills(location, options, arguments.n or 200)
        else:
            race(location, options, arguments.n or (3 if on_s3 else 10))


if __name__ == "__main__":
    main()
