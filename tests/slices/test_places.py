"""An alarm says which rows are at fault, since when, and what happened to them."""

import json

import numpy as np
import pandas as pd
import pytest

from rks_monitor import Monitor
from rks_monitor.delivery.summary import summarise
from tests.slices.conftest import changed, lasting, orders, started

CHANGES = {"cents": lambda x: x * 100, "zero": 0, "code": -999, "missing": np.nan}


def afternoon(day):
    return day["when"].dt.hour >= 14


@pytest.mark.parametrize("change", CHANGES)
def test_a_fault_in_one_category_is_placed_there(shop, change):
    check, (day, *_) = shop
    rows = day["country"] == "GBR"
    report = check(batch := changed(day, "price", rows, CHANGES[change]))
    (incident,) = lasting(report)
    assert (incident.where, incident.began) == ("\"country\" = 'GBR'", None)
    assert f"in {rows.sum()} of {len(day)} rows, those where {incident.where}" in incident.summary
    assert report.locate(batch).tolist() == rows.tolist()
    (place,) = report.details["places"]
    assert rows[place["rows"]].all()
    assert place["keys"] == {"order_id": day["order_id"][place["rows"]].tolist()}


@pytest.mark.parametrize("change", CHANGES)
def test_a_fault_that_starts_at_some_hour_has_its_time(shop, change):
    check, (day, *_) = shop
    report = check(batch := changed(day, "price", afternoon(day), CHANGES[change]))
    (incident,) = lasting(report)
    assert incident.began == day["when"][afternoon(day)].min().tz_localize("UTC")
    assert incident.where == "\"when\" >= '2024-04-10 14:00:00'"
    assert "those from 2024-04-10 14:00" in incident.summary
    assert report.locate(batch).tolist() == afternoon(day).tolist()
    assert json.loads(json.dumps(summarise(report)))["incidents"][0]["began"].startswith("2024")


@pytest.mark.parametrize(
    "rows",
    [
        lambda day: day["country"].isin(["GBR", "ESP"]),
        lambda day: (day["country"] == "PRT") & (day["channel"] == "app"),
        lambda day: (day["country"] == "PRT") & afternoon(day),
        lambda day: day["when"].dt.hour.between(10, 15),
    ],
    ids=["two categories", "two columns", "a category from some hour", "a range of time"],
)
def test_other_kinds_of_slice(shop, rows):
    check, (day, *_) = shop
    report = check(batch := changed(day, "price", rows(day), CHANGES["cents"]))
    assert report.locate(batch).tolist() == rows(day).tolist()
    assert '"price"' not in lasting(report)[0].where


def test_a_mild_fault_is_placed_by_what_the_other_columns_predict(shop):
    check, (day, *_) = shop
    rows = day["channel"] == "app"
    report = check(changed(day, "minutes", rows, lambda x: (x * 1.5).round()))
    assert lasting(report)[0].where == "\"channel\" = 'app'"


def test_rows_at_random_and_all_rows_name_no_slice(shop):
    """The false-alarm rate of naming one."""
    check, days = shop
    rng, wheres = np.random.default_rng(1), {"random": [], "all": []}
    for day in days[:6]:
        day = day.assign(
            when=day["when"] - (day["when"][0].floor("D") - days[0]["when"][0].floor("D"))
        )
        for name, change in CHANGES.items():
            rows = rng.random(len(day)) < rng.uniform(0.1, 0.3)
            report = check(batch := changed(day, "price", rows, change))
            wheres["random"] += [one.where for one in lasting(report)]
            assert name == "cents" or report.locate(batch).tolist() == rows.tolist()
        report = check(batch := changed(day, "price", day["price"] > 0, lambda x: x * 3))
        wheres["all"] += [one.where for one in lasting(report)]
        assert report.locate(batch).all()
    assert wheres["all"] == [None] * 6
    assert (
        sum(where.startswith('"price"') and "AND" not in where for where in wheres["random"]) >= 23
    )


@pytest.mark.parametrize(
    ("column", "factor", "words", "is_of_a_unit"),
    [
        ("lead_days", 24, "about 24 times", True),
        ("miles", 1.609344, "about 1.6 times", True),
        ("price", 0.01, "about 0.01 times", True),
        ("price", 7, "about 7 times", False),
    ],
)
def test_a_change_of_scale_states_its_factor(shop, column, factor, words, is_of_a_unit):
    check, (day, *_) = shop
    report = check(day.assign(**{column: day[column] * factor}))
    summary = next(one.summary for one in lasting(report) if one.column == column)
    assert summary.startswith(words)
    assert f"in all {len(day)} rows" in summary
    assert ("change of unit" in summary) == is_of_a_unit


def test_a_fall_that_differs_from_row_to_row_is_no_change_of_unit(shop):
    check, (day, *_) = shop
    falls = np.random.default_rng(0).uniform(0.05, 0.7, len(day))
    report = check(day.assign(price=(day["price"] * falls).round(2)))
    assert report.alarm
    assert "unit" not in str(report)


def test_a_renamed_category_is_named_alone():
    def with_zones(rng, n):
        day = orders(rng, n)
        return day.assign(zone=np.where(day["country"].isin(["PRT", "ESP"]), "south", "north"))

    monitor, (day, *_) = started(with_zones)
    report = monitor.check(day.assign(country=day["country"].replace("PRT", "PT")))
    assert lasting(report)[0].where == "\"country\" = 'PT'"


def test_a_shuffle_is_not_given_a_slice(shop):
    check, (day, *_) = shop
    report = check(
        batch := day.assign(minutes=day["minutes"].sample(frac=1, random_state=0).values)
    )
    assert [one.where for one in lasting(report)] == [None]
    assert report.locate(batch).all()


def test_a_quiet_report_locates_nothing_and_searches_for_nothing(shop, monkeypatch):
    check, (day, *_) = shop
    monkeypatch.setattr("rks_monitor.checks.placing._Placer", None)
    assert check(day).locate(day).tolist() == [False] * len(day)


def test_a_search_that_fails_does_not_cost_the_alarm(shop, monkeypatch, caplog):
    def singular(*_):
        raise np.linalg.LinAlgError

    check, (day, *_) = shop
    monkeypatch.setattr("rks_monitor.slices.scene.explain", singular)
    report = check(day.assign(price=day["price"] * 50))
    assert (report.alarm, lasting(report)[0].where) == (True, None)
    assert "could not be searched for" in caplog.text


def test_rows_that_are_lacking_are_named_and_no_others(shop):
    check, (day, *_) = shop
    report = check(batch := day[~day["when"].dt.hour.between(10, 15)])
    (incident,) = lasting(report)
    assert f"{incident.began:%H}" == "10"
    assert "no rows from 2024-04-10 10:00 to 2024-04-10 16:00" in incident.summary
    assert not report.locate(batch).any()
    report = check(day[day["country"] != "PRT"])
    assert "\"country\" = 'PRT'" in [one.where for one in lasting(report)]


def test_one_source_that_was_loaded_twice_is_named(shop):
    check, (day, *_) = shop
    batch = pd.concat([day, day[day["channel"] == "app"]], ignore_index=True)
    wheres = {one.change: one.where for one in lasting(check(batch))}
    assert wheres["duplicates"] == "\"channel\" = 'app'"


def test_missing_ids_and_wrong_times_are_located(shop):
    check, (day, *_) = shop
    rows = day.index % 5 == 0
    for batch in (
        changed(day, "order_id", rows, None),
        changed(day, "when", rows, pd.NaT),
        changed(day, "when", rows, lambda times: times + pd.Timedelta(days=365)),
    ):
        assert check(batch).locate(batch).tolist() == rows.tolist()


def test_a_fault_in_one_period_of_a_batch_is_placed_in_it():
    monitor, days = started()
    rows = days[1]["country"] == "GBR"
    batch = pd.concat([days[0], changed(days[1], "price", rows, np.nan), days[2]])
    report = monitor.check(batch)
    assert report.locate(batch).tolist() == batch["price"].isna().tolist()


def test_an_incident_keeps_the_time_at_which_it_began():
    monitor, days = started()
    first = monitor.check(changed(days[0], "price", afternoon(days[0]), np.nan), batch_id="a")
    (incident,) = monitor.check(days[1].assign(price=np.nan), batch_id="b").incidents
    assert (incident.status, incident.where) == ("ongoing", None)
    assert incident.began == first.incidents[0].began == monitor.report("a").incidents[0].began


def test_a_fault_from_some_hour_is_not_put_down_to_a_segment():
    monitor, (day, *_) = started(segments="country")
    report = monitor.check(changed(day, "minutes", afternoon(day), lambda x: x * 60))
    assert "from 2024-04-10 14:00" in str(report)
    assert "segment" not in str(report).lower()


def test_without_a_period_and_in_a_sample(tmp_path):
    rng = np.random.default_rng(0)
    reference, batch = (orders(rng, 0, 3_000).drop(columns="when") for _ in range(2))
    monitor = Monitor("plain", max_rows=500, n_permutations=199, degrees=1)
    monitor.set_reference(reference)
    rows = batch["country"] == "FRA"
    changed(batch, "price", rows, CHANGES["cents"]).to_csv(path := tmp_path / "b.csv", index=False)
    report = monitor.check(path)
    assert "of 3," in report.incidents[0].summary or "of 2," in report.incidents[0].summary
    assert report.locate(path).tolist() == rows.tolist()
    assert rows[report.details["places"][0]["rows"]].all()


def test_the_witness_places_what_no_column_shows():
    def sensors(rng, n, moved=0):
        values = rng.normal(size=(500, 16))
        values[:moved] += 1.5 * np.resize([1, -1], 16)
        return pd.DataFrame(values).add_prefix("s").assign(when=pd.Timestamp(2024, 1, 1 + n % 28))

    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=61)
    monitor = Monitor("joint", time_column="when", period="1D", n_permutations=19)
    monitor.set_reference(pd.concat([sensors(rng, 0).assign(when=day) for day in days[:-1]]))
    report = monitor.check(batch := sensors(rng, 0, moved=12).assign(when=days[-1]))
    assert [one.change for one in report.incidents] == ["joint"]
    located = report.locate(batch)
    assert located[:12].sum() >= 10
    assert located[12:].sum() <= 8


def test_the_replay_keeps_to_the_slice(shop):
    check, (day, *_) = shop
    batch = changed(day, "price", day["country"] == "GBR", CHANGES["cents"])
    only_there = check(batch, model=lambda rows: rows["price"] * (rows["country"] == "GBR"))
    assert only_there.impact.changed == pytest.approx(0.15, abs=0.03)
    elsewhere = check(batch[1:], model=lambda rows: rows["price"] * (rows["country"] != "GBR"))
    assert elsewhere.impact.changed == 0


def test_an_alert_has_only_what_is_at_fault_and_no_keys(shop):
    check, (day, *_) = shop
    report = check(changed(day, "price", day["country"] == "GBR", np.nan))
    alert = summarise(report)["text"].splitlines()
    assert [line.split()[0] for line in alert[1:6]] == [
        "What:",
        "Where:",
        "Since:",
        "Impact:",
        "Next:",
    ]
    assert str(report).splitlines()[:6] == alert[:6]
    assert "ORD-" in str(report)
    assert "Where</dt>" in report.to_html()
    collapse = summarise(check(day.head(1)))
    assert collapse["columns"] == []
    assert "Left out" not in collapse["text"]
    assert "has 1 row," in collapse["text"]


@pytest.mark.parametrize("asked", [False, True])
def test_sinks_get_keys_only_if_asked(asked):
    class Kept(list):
        send = list.append

    monitor, (day, *_) = started(sinks=[sink := Kept()], send_keys=asked)
    monitor.check(changed(day, "price", day["country"] == "GBR", np.nan))
    (sent,) = sink
    for text in (json.dumps(sent.to_dict()), sent.to_html(), json.dumps(summarise(sent))):
        assert ("ORD-0400" in text) == asked


def test_a_private_column_names_no_slice(monkeypatch):
    monkeypatch.setenv("RKS_MONITOR_SECRET", "a secret that is long enough to be one")
    monitor, (day, *_) = started(private=["country", "order_id"])
    report = monitor.check(changed(day, "price", day["country"] == "GBR", np.nan))
    assert lasting(report)[0].where == '"price" IS NULL'
    assert report.details["places"][0]["keys"] == {}
