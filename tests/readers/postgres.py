"""A Postgres server of the tests' own, on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

PASSWORD = "s3cr3t-Tiger"


def programs():
    """The folder of the server's programs, or None. Debian keeps it off the PATH."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return found and Path(found).resolve().parent


@contextmanager
def postgres_server():
    """Gives the server's URL. Its sessions' zone is not UTC, and has summer time."""
    user = "nobody" if os.geteuid() == 0 else None  # Postgres will not run as root
    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:

        def run(program, *words):
            command = [programs() / program, "--pgdata", f"{folder}/data", *words]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(PASSWORD)
        for path in (folder, f"{folder}/password") if user else ():
            shutil.chown(path, user)
        login = "--username=ann", "--pwfile=password", "--auth=scram-sha-256"
        run("initdb", *login, "--no-sync", "--encoding=UTF8", "--no-locale")
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        options = f"-h 127.0.0.1 -p {port} -k '' -c fsync=off -c timezone=Europe/Berlin"
        run("pg_ctl", "--options", options, "--log", "log", "--wait", "start")
        try:
            yield f"postgresql://ann:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "--mode", "immediate", "stop")
