"""No private value is on a page of the site, in an alert of any format, or in an answer."""

import json

import pandas as pd
import pytest

from rks_monitor import Monitor
from rks_monitor.cli import main
from tests.integrations.receivers import KEY, receiver
from tests.integrations.support import http_server
from tests.integrations.test_no_private_value_leaves import N_DAYS, PRIVATE, day, first_mark
from tests.site.conftest import client_of
from tests.site.test_pages import crawl


@pytest.mark.parametrize("private", [PRIVATE, []])
def test_no_mark_is_shown_or_sent_unless_private_is_taken_away(
    private, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RKS_MONITOR_SECRET", "s" * 32)
    with receiver() as service, http_server() as chat:
        hooks = [
            {"format": "pagerduty", "url": service.pagerduty, "routing_key": KEY},
            {"format": "teams", "url": service.teams},
            {"format": "slack", "url": chat.url},
        ]
        settings = {"private": private, "n_permutations": 19, "alpha": 0.05, "degrees": 1}
        settings |= {"time_column": "day", "period": "1D", "sinks": {"webhook": hooks}}
        (tmp_path / "monitor.yaml").write_text(json.dumps({"name": "m", "store": "s", **settings}))
        monitor = Monitor.from_yaml("monitor.yaml")
        monitor.set_reference(pd.concat(map(day, range(N_DAYS))))
        monitor.check(day(N_DAYS).assign(doctor="Dr New Qzmark", price=900.0), batch_id="new")
        for words in (
            "dismiss new --columns doctor",
            "expect --since 2024-02-01 --until 2024-02-02 --columns doctor",
            "undo 1",
            "answers",
            "incidents --corrected",
            "report new",
            "overview --notify",
        ):
            assert main(words.split()) in (0, 1)
    site = client_of(tmp_path / "s")
    outlets = {
        "site": [*crawl(site).values(), site.get("/metrics").text],
        "pagerduty": service.events,
        "teams": service.cards,
        "slack": chat.requests,
        "terminal": capsys.readouterr(),
    }
    assert all(outlets.values())
    marked = {name for name, told in outlets.items() if first_mark([repr(told).encode()])}
    assert marked == (set() if private else set(outlets))
