"""A real store whose names are awkward, and the site over it."""

import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from fastapi.testclient import TestClient

from rks_monitor import Monitor
from rks_monitor.site.app import make_app
from rks_monitor.site.catalogue import Catalogue
from rks_webhook import WebhookSink
from tests.integrations.support import http_server, table

QUICK = {"n_permutations": 99, "degrees": 1, "alpha": 0.05, "notify_on": "incident"}
NAME = "../<b>shop</b>/é\\"
FARE = "<img src=x onerror='window.ran=1'>, \"../fare\""
IDS = ["../../format.json", "<script>window.ran=1</script>", "a/b?c#d%2F", "-x y", "gaps", "last"]
GOOD = table(0).rename(columns={"fare": FARE}).assign(email=lambda rows: "private@example.com")
FAULTY_ROWS = range(100, 160)
SPOILT = GOOD.assign(**{FARE: GOOD[FARE] + 50 * GOOD.index.isin(FAULTY_ROWS)})
GAPS = SPOILT.assign(miles=GOOD["miles"].mask(GOOD.index >= 170))


def shop(store, **options):
    return Monitor(NAME, store=store, exclude="email", **QUICK, **options)


def days_ago(days):
    return datetime.now(UTC) - timedelta(days)


@pytest.fixture(scope="session")
def filled(tmp_path_factory):
    """The fare has had one incident and has another, and the miles have one. "late" is overdue."""
    store = tmp_path_factory.mktemp("site") / "store"
    with http_server() as chat:
        monitor = shop(store, sinks=[WebhookSink(url=chat.url, site_url="http://site")])
        monitor.set_reference(GOOD)
        monitor.check(GOOD.drop(columns="miles"), batch_id=IDS[0], at=days_ago(5))
        for age, (batch_id, rows) in enumerate(
            zip(IDS, [GOOD, SPOILT, GOOD, SPOILT, GAPS, GAPS], strict=True)
        ):
            monitor.check(rows, batch_id=batch_id, at=days_ago(5 - age))
    late = Monitor("late", store=store, **QUICK)
    late.set_reference(GOOD)
    for days in (9, 8, 7):
        late.check(GOOD, batch_id=f"-{days}", at=days_ago(days))
    Monitor("unused", store=store).set_reference(GOOD)
    alerts = {post["json"]["batch_id"]: post["json"]["report_url"] for post in chat.requests}
    return SimpleNamespace(store=store, alerts=alerts)


@pytest.fixture
def store(filled, tmp_path):
    return shutil.copytree(filled.store, tmp_path / "store")


def client_of(store, **options):
    catalogue = Catalogue(store, options)
    return TestClient(make_app(lambda: catalogue), "http://site")


@pytest.fixture
def site(store):
    return client_of(store)


@contextmanager
def serving(store, *flags):
    """The command, in a process where torch cannot be imported. Yields its URL."""
    script = (
        "import sys\n"
        "class NoTorch:\n"
        "    def find_spec(name, *_):\n"
        "        assert name != 'torch'\n"
        "sys.meta_path.insert(0, NoTorch)\n"
        "from rks_monitor.cli import main\n"
        "sys.exit(main(sys.argv[1:]))"
    )
    command = [sys.executable, "-c", script, "serve", "--store", store, "--port", "0", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0]
        finally:
            process.terminate()
