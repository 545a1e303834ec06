"""Labels that arrive before their batch is checked."""

import pandas as pd
import pytest

from rks_monitor import InputError, Monitor
from rks_monitor.impact import waiting_labels
from tests.impact.conftest import classify, world

DAYS = [world(60, seed, first_id=1_000 * seed) for seed in (1, 2)]
BOTH = pd.concat(DAYS)
ACCURACIES = [(day["late"] == classify(day)).mean() for day in DAYS]


@pytest.fixture
def monitor(make, tmp_path):
    return make(world(200, 0), classify, n_permutations=19, store=tmp_path, exclude=["id", "at"])


def check(monitor, number, **changed):
    rows = DAYS[number].drop(columns="late").assign(**changed)
    monitor.check(rows, predictions=classify(rows), batch_id=number)


@pytest.mark.parametrize("n_checked", [0, 1])
def test_they_are_kept_until_it_is_and_then_go_to_the_sinks(monitor, tmp_path, n_checked):
    class Sink(list):
        def send(self, report):
            pass

        def send_performance(self, name, batches):
            self.extend((batch["batch_id"], batch["value"]) for batch in batches)

    for number in range(n_checked):
        check(monitor, number)
    monitor.add_labels(DAYS[1].assign(late=1 - DAYS[1]["late"]), on="id")
    assert monitor.add_labels(BOTH, on="id").n_unknown == 120 - 60 * n_checked
    files = sorted(tmp_path.rglob("*"))
    monitor.add_labels(BOTH, on="id")
    assert sorted(tmp_path.rglob("*")) == files
    later = Monitor("trips", store=tmp_path, sinks=[sink := Sink()], **monitor.settings.to_dict())
    for number in (0, 1, 1):
        check(later, number)
    assert list(later.performance()["value"]) == pytest.approx(ACCURACIES)
    assert sink == [(str(n), pytest.approx(ACCURACIES[n])) for n in range(n_checked, 2)]
    assert later.verify().ok


def test_their_keys_may_be_spelt_otherwise(monitor):
    times = pd.date_range("2024-01-01", periods=60, freq="h", tz="UTC")
    monitor.add_labels(DAYS[0].assign(at=times.strftime("%Y-%m-%dT%H:%MZ")), on=["at", "id"])
    check(monitor, 0, id=DAYS[0]["id"].map("{:06}".format), at=times.tz_convert("Asia/Tokyo"))
    assert monitor.performance()[["value", "n_labelled"]].values.tolist() == [[ACCURACIES[0], 60]]


def test_a_check_that_ends_while_they_are_read_gets_them(monitor, monkeypatch):
    joined_by = waiting_labels.joined_by
    monkeypatch.setattr(
        waiting_labels, "joined_by", lambda *rows: check(monitor, 0) or joined_by(*rows)
    )
    assert monitor.add_labels(DAYS[0], on="id").batches == ["0"]
    assert monitor.performance()["n_labelled"].tolist() == [60]


def test_another_coding_is_refused_at_once(monitor):
    with pytest.raises(InputError, match="the reference's classes"):
        monitor.add_labels(DAYS[0].assign(late="yes"), on="id")


def test_only_the_latest_wait_and_prune_drops_them(monitor, monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(waiting_labels, "MOST", 100)
    monitor.add_labels(BOTH, on="id")
    assert "Only the latest 100 labels" in caplog.text
    monitor.prune(before="2020-01-01")
    check(monitor, 0)
    monitor.prune(before="2100-01-01")
    check(monitor, 1)
    assert monitor.performance()["n_labelled"].tolist() == [40, 0]
    assert monitor.verify().ok


def test_a_damaged_file_stops_no_check_and_its_remedy_works(monitor, tmp_path, caplog):
    check(monitor, 0)
    monitor.add_labels(BOTH, on="id")
    for path in tmp_path.glob("trips/labels/*"):
        path.write_bytes(b"")
    check(monitor, 1)
    assert "run `prune`" in caplog.text
    monitor.prune(before="2020-01-01")
    monitor.add_labels(BOTH, on="id")
    assert list(monitor.performance()["value"]) == pytest.approx(ACCURACIES)
    assert monitor.verify().ok
