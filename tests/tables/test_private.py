"""A private column is still watched, and still a key."""

import json
import uuid

import numpy as np
import pandas as pd
import pytest

from rks_monitor import InputError, Monitor, rks_test
from rks_monitor.cli import main
from rks_monitor.config import load_config
from rks_monitor.readers.predictions import open_scored
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import source
from rks_monitor.tables.personal import likely_personal

N = 200
QUICK = {"n_permutations": 199, "degrees": 1}
PRIVATE = {"private": ["email", "doctor"], **QUICK}


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    def use(text):
        monkeypatch.setenv("RKS_MONITOR_SECRET", text * 32)

    use("a")
    return use


def visits(seed, n=N):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "email": [f"ann{seed}.{row}@example.org" for row in range(n)],
            "doctor": rng.choice(["Okafor", "Lindqvist", "Tanaka"], n),
            "price": rng.normal(50, 5, n),
        }
    )


def monitoring(reference=None, **settings):
    monitor = Monitor("m", **{**PRIVATE, **settings})
    monitor.set_reference(visits(0) if reference is None else reference)
    return monitor


def tokens(table, *private):
    return open_scored(table, None, ComparisonSettings(private=private), "the table").frame()


def stored_text(folder):
    frames = (pd.read_parquet(path).to_json() for path in folder.rglob("*.parquet"))
    return "".join([*frames, *(path.read_text() for path in folder.rglob("*.json"))])


HALF = np.arange(N) % 2 == 0
FAULTS = {
    "missing": ("email", lambda cells: cells.mask(HALF, "N/A")),
    "repeated": ("email", lambda cells: cells.mask(HALF, cells.shift(-1))),
    "emptied": ("doctor", lambda cells: cells.mask(HALF)),
    "stuck": ("doctor", lambda cells: "Okafor"),
    "new": ("doctor", lambda cells: cells.mask(HALF, "Moreau")),
    "lost": ("doctor", lambda cells: cells.replace("Tanaka", "Okafor")),
}


@pytest.mark.parametrize(("then", "now"), [("a", "a"), ("", ""), ("a", ""), ("", "a"), ("a", "b")])
def test_it_is_watched_as_far_as_the_secret_allows(secret, then, now):
    secret(then)
    monitor, batch = monitoring(), visits(1)
    secret(now)
    report = monitor.check(batch)
    assert not report.alarm
    assert monitor.check(batch).report_id == report.report_id
    assert ("RKS_MONITOR_SECRET" in " ".join(report.notes)) == (not then or then != now)
    for fault, (name, change) in list(FAULTS.items())[: 6 if then == now == "a" else 4]:
        report = monitor.check(batch.assign(**{name: change(batch[name])}))
        assert (report.alarm, report.top_column) == (True, name), fault


def test_repeats_are_found_among_values_that_repeat_a_little():
    def regulars(seed):
        rows = visits(seed)
        return rows.assign(email=rows["email"].mask(rows.index < 4, "regular@example.org"))

    monitor, batch = monitoring(regulars(0)), regulars(1)
    assert monitor.check(batch).schema_changes == []
    (change,) = monitor.check(pd.concat([batch[::3]] * 3)).schema_changes
    assert (change.column, change.change) == ("email", "repeats")


@pytest.mark.parametrize("max_rows", [30, 5000])
def test_a_day_without_the_secret_alarms_neither_then_nor_later(secret, max_rows):
    days = [visits(n, 60).assign(t=np.datetime64("2024-01-01") + n) for n in range(24)]
    daily = {"time_column": "t", "period": "1D", "rolling": 30, "max_rows": max_rows}
    monitor = monitoring(pd.concat(days[:20]), **daily)
    for rows, text in zip(days[20:23], ["a", "", "a"], strict=True):
        secret(text)
        assert not monitor.check(rows).alarm
    report = monitor.check(days[23].assign(doctor="Moreau"))
    assert (report.alarm, report.top_column) == (True, "doctor")


@pytest.mark.parametrize(("then", "now"), [("a", "a"), ("", ""), ("a", ""), ("a", "b")])
def test_snapshots_are_joined_on_a_private_key_and_quiet_where_they_cannot_be(secret, then, now):
    people, rng = visits(0, 60), np.random.default_rng(0)
    days = [
        people.assign(t=np.datetime64("2024-01-01") + n, price=people["price"] + noise)
        for n, noise in enumerate(rng.normal(0, 0.1, (22, 60)) * (rng.random((22, 60)) < 0.1))
    ]
    secret(then)
    monitor = monitoring(pd.concat(days[:20]), time_column="t", period="1D", rolling=30)
    secret(now)
    assert not monitor.check(days[20]).alarm
    # The same prices, but other people's: only a join can see that.
    swapped = days[21].assign(price=rng.permutation(days[21]["price"]))
    assert monitor.check(swapped).alarm == (then == now == "a")


def test_a_table_in_many_pieces_is_quiet_without_the_secret(secret, monkeypatch, tmp_path):
    monkeypatch.setattr(source, "PIECE_CELLS", 1)
    for seed in range(3):
        visits(seed, 1500).to_parquet(tmp_path / f"{seed}.parquet")
    monitor = monitoring(tmp_path, max_rows=300)
    secret("")
    assert not monitor.check(tmp_path).alarm


def test_a_value_has_one_token_by_every_route_and_another_under_another_secret(secret, write):
    key = uuid.UUID(int=7**40)
    typed = {"n": [4917, None], "born": pd.to_datetime(["1990-01-02", None]), "key": [key, None]}
    written = write(f"n,born,key,x\n+004917,1990-01-02T00:00:00,{key.hex.upper()},1\nNULL,,,2\n")
    first = tokens(typed, *typed)
    assert first.isna().values.tolist() == [[False] * 3, [True] * 3]
    assert tokens(written, *typed)[list(typed)].equals(first)
    assert tokens(first, *typed).equals(first)
    secret("b")
    assert set(tokens(typed, *typed).loc[0].str[-16:]).isdisjoint(first.loc[0].str[-16:])


def test_without_the_secret_tokens_do_not_depend_on_the_values(secret):
    secret("")
    one, other = (tokens({"v": pd.Categorical(list(text))}, "v") for text in ("aba", "zyz"))
    assert one.equals(other)
    assert one["v"].nunique() == 2


def test_a_private_field_leaves_the_others_as_they_are(tmp_path):
    users = [{"age": n, "email": f"u{n}@x.org", "cards": [{"no": f"c{n}"}]} for n in range(3)]
    frame, private = pd.DataFrame({"user": users}), ("user.email", "user.cards[].no")
    frame.to_parquet(tmp_path / "users.parquet")
    flat = tokens(tmp_path / "users.parquet", *private)
    nested = [json.loads(cell) for cell in tokens(frame, *private)["user"]]
    assert [user["age"] for user in nested] == flat["user.age"].tolist() == [0, 1, 2]
    assert [user["email"] for user in nested] == flat["user.email"].tolist()
    assert [user["cards"] for user in nested] == list(map(json.loads, flat["user.cards"]))
    assert nested[0]["cards"][0]["no"].startswith("private:")


def test_labels_join_on_a_private_key_but_only_with_its_secret(secret):
    rows, outcomes = visits(1), np.arange(N) % 2
    monitor = monitoring(visits(0).assign(prediction=outcomes, y=outcomes), label="y")
    monitor.add_labels(rows.assign(y=outcomes)[:50], on="email")
    monitor.check(rows, predictions=outcomes)
    assert monitor.add_labels(rows.assign(y=1 - outcomes)[50:], on="email").n_matched == 150
    assert monitor.performance()[["value", "n_labelled"]].values.tolist() == [[0.25, N]]
    for text, words in [("", "only with the secret"), ("b", "another RKS_MONITOR_SECRET")]:
        secret(text)
        with pytest.raises(InputError, match=words):
            monitor.add_labels(rows.assign(y=1), on="email")


def test_it_stays_private_under_another_name_or_none_and_without_the_setting(tmp_path):
    monitor, rows = monitoring(store=tmp_path), visits(1)
    assert not monitor.check(rows.to_numpy()).alarm
    assert not Monitor("m", store=tmp_path, **QUICK).check(rows.rename(columns=str.upper)).alarm
    renamed = rows.rename(columns={"doctor": "physician"})
    assert "probably renamed to 'physician'" in str(monitor.check(renamed, batch_id="renamed"))
    monitor.accept("renamed")
    assert not monitor.check(visits(2).rename(columns={"doctor": "physician"})).alarm
    assert not any(value in stored_text(tmp_path) for value in ("Okafor", "example.org"))


def test_a_witness_scores_the_values_themselves():
    batch = visits(1).assign(doctor=np.where(HALF, "Okafor", visits(1)["doctor"]))
    result = rks_test(visits(0), batch, **PRIVATE)
    scores, is_okafor = result.witness.score(batch), batch["doctor"] == "Okafor"
    assert scores[is_okafor].mean() > 2 * scores[~is_okafor].mean()
    assert "Okafor" not in json.dumps(result.to_dict())


def test_a_fault_in_it_is_never_said_to_be_harmless_to_the_model():
    def model(rows):
        return rows["price"] + 30 * (rows["doctor"] == "Okafor")

    report = monitoring(min_impact=0.1).check(visits(1).assign(doctor="Okafor"), model=model)
    assert (report.notify, report.impact) == (True, None)
    assert "values of the private 'doctor'" in " ".join(report.notes)


def test_a_store_that_already_holds_its_values_says_so_and_shows_them_no_more(tmp_path, caplog):
    monitoring(store=tmp_path, private=[]).check(visits(1))
    monitor = Monitor("m", store=tmp_path, **PRIVATE)
    report = monitor.check(visits(2))
    assert not report.alarm
    assert "still holds values of 'email', 'doctor'" in " ".join(report.notes)
    stuck = monitor.check(visits(3).assign(doctor="Okafor"))
    shown = json.dumps(stuck.to_dict()) + monitor.reference().to_json()
    assert (stuck.alarm, "Okafor" in shown, "example.org" in shown) == (True, False, False)
    monitor.set_reference(visits(4))
    assert f"set the reference again, and delete {tmp_path / 'm'}" in caplog.text


def test_a_note_warns_of_personal_values_that_are_excluded_and_still_stored(tmp_path, caplog):
    report = monitoring(store=tmp_path / "a", private=[], exclude="email").check(visits(1))
    for told in (caplog.text, " ".join(report.notes)):
        assert "values of 'email', which look like email addresses" in told
    assert "example.org" in stored_text(tmp_path / "a")
    assert "store" not in " ".join(monitoring(store=tmp_path / "b").check(visits(1)).notes)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"private": "e_mial"}, "no column 'e_mial', which `private` names. Did you mean 'email'"),
        ({"private": "emial", "exclude": "emial"}, "Did you mean 'email'"),
        ({"private": "ssn"}, "if only batches have it, name it in `exclude`"),
        ({"numeric": "doctor"}, "Both 'private' and 'numeric'"),
        ({"label": "doctor"}, "Both 'private' and 'label'"),
        ({"segments": "doctor"}, "Set RKS_MONITOR_SECRET, or take it out of `segments`"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_a_write(secret, tmp_path, settings, words):
    secret("")
    with pytest.raises(InputError, match=words):
        monitoring(store=tmp_path, **settings)
    assert not stored_text(tmp_path)


def test_a_column_that_only_batches_have_can_be_private(tmp_path):
    monitor = monitoring(store=tmp_path, private=["email", "doctor", "ssn"], exclude="ssn")
    assert not monitor.check(visits(1).assign(ssn="078-05-1120")).alarm
    assert "078-05" not in stored_text(tmp_path)


def card(number):
    body = f"4{number * 7919:014}"
    total = sum(sum(divmod(int(d) * (2 - at % 2), 10)) for at, d in enumerate(reversed(body)))
    return int(f"{body}{-total % 10}")


def word(number):
    return "Ab" + "".join("aeiouklmns"[int(digit)] for digit in str(number))


PERSONAL = {
    "contact": "ann{}@mail.example.co.uk".format,
    "c1": card,
    "c2": "DE89 3704 0044 0532 01{:02} 00".format,
    "c3": "+49 170 55501{:02}".format,
    "c4": "(212) 555-01{:02}".format,
    "c5": "{} North Elm Street, Apt 4".format,
    "c6": "078-05-11{:02}".format,
    "homePhone": lambda n: 2_125_550_100 + n,
    "account_no": "00123456{:02}".format,
    "billing address": "Hauptstraße {}".format,
    "last_name": word,
    "name": lambda n: f"{word(n)} van {word(n + 1)}",
    "client_ip": "10.0.3.{}".format,
    "phone_work": "0301234{:03}".format,
    "NAME_FIRST": word,
    "name_on_card": lambda n: word(n).upper(),
    "iban": "de89 3704 0044 0532 0130 {:02}".format,
    "c7": lambda n: f"none given ({n})" if n % 2 else f"u{n}@example.org",
}
IMPERSONAL = {
    "order_id": lambda n: 4_000_000_000_000_000 + n * 7919,
    "created_ms": lambda n: 1_700_000_000_000 + n * 977,
    "product_name": lambda n: f"{word(n)} {word(n + 1)}",
    "owner": lambda n: f"{word(n)} Holdings",
    "phone": lambda n: ["Apple", "Pixel 8"][n % 2],
    "phone_calls": lambda n: n,
    "phone_seconds": lambda n: 1_000_000 + n,
    "account": lambda n: 1_000_000 + n % 3,
    "email_domain": "mail{}.example.org".format,
    "package": "left-pad@1.{}.0".format,
    "change": "+{}.123456789012".format,
    "date": lambda n: f"20{n:02}-01-02",
    "customer": "C{:04}".format,
}


def test_init_puts_likely_personal_columns_under_private_and_says_so(tmp_path, capsys):
    rows = pd.DataFrame({k: map(make, range(60)) for k, make in (PERSONAL | IMPERSONAL).items()})
    rows["user"] = [json.dumps({"age": n, "login": f"u{n}@example.org"}) for n in range(60)]
    expected = [*PERSONAL, "user.login"]
    assert list(likely_personal(rows, ComparisonSettings())) == expected
    rows.to_csv(tmp_path / "rows.csv", index=False)
    assert main(["init", str(tmp_path / "rows.csv"), "-c", str(tmp_path / "m.yaml")]) == 0
    assert load_config(tmp_path / "m.yaml").settings["private"] == expected
    assert "Puts 'contact' (email addresses), 'c1' (card numbers)" in capsys.readouterr().out
