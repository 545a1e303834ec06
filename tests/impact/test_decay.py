"""Labels that show the model to be worse than expected open an incident, and end it."""

import json

import numpy as np
import pandas as pd
import pytest

from rks_monitor import Monitor
from rks_monitor.checks.overview import overview
from rks_monitor.cli import main
from rks_monitor.detectors.performance import Labelled, detect
from rks_monitor.store import Store

SETTINGS = {"label": "y", "metric": "accuracy", "n_permutations": 19, "degrees": 1}


def rows(number, n=200):
    rng = np.random.default_rng(number)
    chance = rng.beta(0.4, 0.8, n)
    ids = np.arange(n) + 10_000 * number
    return pd.DataFrame({"id": ids, "prediction": chance, "y": (rng.random(n) < chance) * 1})


def fallen(day):
    return day.assign(y=day["y"].mask(day["id"] % 5 < 2, 1 - day["y"]))


class Listener:
    def __init__(self):
        self.reports, self.notices, self.is_down = [], [], False

    def send(self, report):
        self.reports.append(report)

    def send_notice(self, notice):
        if self.is_down:
            raise OSError("down")
        self.notices.append(notice)


class Plain:
    def __init__(self):
        self.reports = []

    def send(self, report):
        self.reports.append(report)


def checked(days, **options):
    monitor = Monitor("m", **SETTINGS | options)
    monitor.set_reference(rows(99, 3_000))
    for number, day in enumerate(days):
        at = pd.Timestamp("2024-01-01") + pd.Timedelta(days=number)
        monitor.check(day.drop(columns="y"), batch_id=number, at=at)
    return monitor


DAYS = [rows(number) for number in range(10)]


def test_a_fall_is_told_once_and_ends_when_the_metric_recovers(tmp_path):
    listener, plain = Listener(), Plain()
    monitor = checked(DAYS, store=tmp_path, sinks=[listener, plain])
    reports = [monitor.report(number).to_dict() for number in range(10)]
    added = [
        monitor.add_labels(fallen(day) if 3 <= n < 6 else day, on="id")
        for n, day in enumerate(DAYS)
    ]
    assert [one.notify for one in added] == [n == 3 for n in range(10)]
    assert [(i.column, i.change, i.status) for i in added[4].incidents] == [
        ("y", "performance", "ongoing")
    ]
    assert "A performance incident opens: since batch '3', accuracy is 0.5" in str(added[3])
    assert [(n.notify, n.incidents[0].status) for n in listener.notices] == [
        (True, "new"),
        (False, "resolved"),
    ]
    assert len(plain.reports) == len(listener.reports) == 10
    [incident] = monitor.incidents().query("change == 'performance'").to_dict("records")
    assert (incident["since"], incident["until"], incident["n_batches"]) == ("3", "5", 3)
    assert reports == [monitor.report(number).to_dict() for number in range(10)]
    assert monitor.verify().ok


def test_a_notice_waits_for_a_sink_that_is_down_through_an_index_and_a_prune(tmp_path):
    listener = Listener()
    monitor = checked(DAYS[:2], store=tmp_path, sinks=[listener])
    listener.is_down = True
    assert monitor.add_labels(fallen(DAYS[1]), on="id").notify
    for number in range(32):
        monitor.expect(since=f"{2030 + number}-01-01", until=f"{2030 + number}-01-02")
    monitor.prune(before="2029-01-01")
    listener.is_down = False
    reopened = Monitor("m", store=tmp_path, sinks=[listener], **SETTINGS)
    assert not reopened.add_labels(fallen(DAYS[1]), on="id").notify
    assert reopened.sync() == {"Listener": 0}
    assert [notice.batch_id for notice in listener.notices] == ["1"]
    [standing] = overview(tmp_path, pd.Timestamp("2024-01-02", tz="UTC"))
    assert [one["change"] for one in standing["incidents"]] == ["performance"]


def test_small_batches_are_pooled():
    days = [rows(number, 15) for number in range(16)]
    monitor = checked(days)
    opened = [monitor.add_labels(fallen(day), on="id").notify for day in days]
    assert sum(opened) == 1
    assert not any(opened[:6])


@pytest.mark.parametrize(
    "is_first",
    [lambda day: day["y"] == 1, lambda day: day["prediction"].between(0.25, 0.75)],
    ids=["one outcome", "the hard rows"],
)
def test_labels_that_come_sooner_for_some_rows_open_nothing(is_first, tmp_path):
    monitor, every = checked(DAYS, store=tmp_path), pd.concat(DAYS)
    assert not monitor.add_labels(every[is_first(every)], on="id").incidents
    assert monitor.performance()["value"].mean() < monitor.performance()["estimated"].mean() - 0.07
    assert not monitor.add_labels(every[~is_first(every)], on="id").incidents
    formats = {json.loads(p.read_text())["record"]["format"] for p in tmp_path.glob("m/log/*")}
    assert formats == {1, 2}


def test_a_fall_shows_where_only_some_rows_ever_get_a_label():
    assert checked(DAYS).add_labels(fallen(pd.concat(DAYS))[::3], on="id").notify


def test_corrected_labels_end_the_incident():
    monitor = checked(DAYS[:2])
    monitor.add_labels(fallen(DAYS[1]), on="id")
    assert [one.status for one in monitor.add_labels(DAYS[1], on="id").incidents] == ["resolved"]
    assert "performance" not in set(monitor.incidents()["change"])


def test_labels_that_come_with_their_batch_count_too():
    monitor = checked([], sinks=[listener := Listener()])
    monitor.check(fallen(DAYS[0]))
    assert [notice.notify for notice in listener.notices] == [True]


def test_a_fall_can_be_muted_expected_or_dismissed():
    assert not checked(DAYS[:1], mute="y").add_labels(fallen(DAYS[0]), on="id").incidents
    monitor = checked(DAYS[:3])
    monitor.expect(since="2024-01-01", until="2024-01-01")
    assert not monitor.add_labels(fallen(DAYS[0]), on="id").incidents
    assert monitor.add_labels(fallen(DAYS[1]), on="id").notify
    monitor.dismiss("1")
    for day in DAYS[3:6]:
        monitor.check(day.drop(columns="y"))
    assert not any(monitor.add_labels(fallen(day), on="id").incidents for day in DAYS[2:6])


@pytest.mark.parametrize("spell", [lambda ids: ids, lambda ids: ids.map(lambda n: f"{n % 97}-{n}")])
def test_only_the_batches_that_have_the_keys_are_read(spell, monkeypatch):
    days = [day.assign(id=spell(day["id"])) for day in DAYS[:5]]
    monitor, read, sample = checked(days, exclude="id"), set(), Store.sample

    def noting(store, entry):
        read.add(getattr(entry, "batch_id", None))
        return sample(store, entry)

    monkeypatch.setattr(Store, "sample", noting)
    assert monitor.add_labels(pd.concat([days[1][:9], days[3]]), on="id").n_matched == 209
    assert read - {None} == {"1", "3"}


def test_the_command_fails_on_an_incident_only_if_asked(tmp_path, capsys):
    for number, flags, status in ((0, [], 0), (1, ["--fail-on-incident"], 1)):
        checked(DAYS[:1], store=tmp_path / str(number))
        fallen(DAYS[0]).to_csv(path := tmp_path / "labels.csv", index=False)
        which = ["--name", "m", "--store", str(tmp_path / str(number)), "--label", "y"]
        assert (
            main(["labels", str(path), "--on", "id", "--metric", "accuracy", *which, *flags])
            == status
        )
        assert "A performance incident opens" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("n_rows", "between", "bias"), [(200, 0, 0), (20, 0, 0), (2_000, 0.03, 0.02)]
)
def test_few_batches_open_an_incident_by_chance(n_rows, between, bias):
    rng, n_opened = np.random.default_rng(0), 0
    for _ in range(25):
        values = rng.binomial(n_rows, 0.8 - bias + between * rng.normal(size=60)) / n_rows
        batches = [Labelled(value, 0.8, 0.16 / n_rows, n_rows) for value in values]
        found = detect(batches, label="y", metric="accuracy", alpha=0.01, n_reference=5_000)
        n_opened += sum(bool(b) and not a for a, b in zip([None, *found], found, strict=False))
    assert n_opened <= 0.02 * 25 * 60


def test_a_rise_in_a_loss_is_a_fall_and_needs_no_estimate():
    def found(values):
        batches = [Labelled(value, None, 4.0, 200) for value in values]
        return detect(batches, label="y", metric="mae", alpha=0.01, n_reference=0)

    assert not any(found([50] * 10 + [30] * 3))
    assert found([50] * 10 + [70])[-1].summary.startswith("MAE is 70, where 50 is usual")
