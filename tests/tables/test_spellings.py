"""Money, durations, booleans and versions, however they are written."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from rks_monitor import InputError, Monitor

AMOUNTS = (np.arange(40) * 61.37 + 0.25).round(2).tolist()
LENGTHS = (np.arange(40) * 1777 % 5003).tolist()  # seconds


def european(amount):
    return f"{amount:,.2f}".translate(str.maketrans(",.", ".,"))


def clock(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


@pytest.fixture
def routes(tmp_path):
    """The same text in a frame and in a file."""

    def routes(columns):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        frame = pd.DataFrame(columns).assign(other=1.5)
        frame.to_csv(path, index=False)
        return frame, path

    return routes


@pytest.mark.parametrize(
    "spell",
    [
        "USD {:.2f}".format,
        "R$ {:.2f}".format,
        "US${:,.2f}".format,
        "EUR{:.2f}".format,
        "Rs. {:,.2f}".format,
        "₺{:.2f}".format,
        "{:.2f} usd".format,
        "${:,.2f} CAD".format,
        "Tk {:,.2f}".format,
        "N{:,.2f}".format,
        "${:.2f}/hr".format,
        "{:,.2f} sq ft".format,
        "{:.2f} m2".format,
        "{:.2f}\u00a0lbs.".format,
        lambda amount: f"R$\u00a0{european(amount)}",
        lambda amount: f"{european(amount)} zł",
        lambda amount: f"CHF {amount:,.2f}".replace(",", "'"),
        lambda amount: f"{'USD' if amount < 999 else 'EUR'} {amount:.2f}",
    ],
)
def test_amounts_with_a_currency_are_numbers(typed, routes, spell):
    frame, file = routes({"v": [spell(amount) for amount in AMOUNTS]})
    assert typed(frame, file).cells["v"] == typed(file, frame).cells["v"] == AMOUNTS


def test_debts_keep_their_sign_and_another_currency_breaks_the_schema(typed):
    reference = {"v": ["USD 9.99", "USD 19.99"] * 9}
    batch = {"v": ["-USD 1.50", "USD -1.50", "(USD 1.50)", "1.50 USD", 1.5]}
    assert typed(reference, batch).cells["v"] == [-1.5, -1.5, -1.5, 1.5, 1.5]
    (change,) = typed(reference, {"v": ["JPY 150"]}).changes
    assert "numeric (in USD)" in change.message


@pytest.mark.parametrize(
    ("one", "other", "factor"),
    [
        ("{},-", "{},50", None),
        ("kr {},-", "kr {},50", None),
        ("CHF {}.-", "CHF {}.50", None),
        ("$ {}.00", "- $ {}.00", -1),
        ("+ {}.00", "- {}.00", -1),
        ("{}.00 CR", "{}.00 DR", -1),
        (" $ {}.00 ", " $ -   ", 0),
        ("{}", "{}K", 1e3),
        ("${}", "${}M", 1e6),
        ("{} B", "{} GB", 1e9),
        ("{}s", "{}ms", 1e-3),
        ("{} sec", "{} min", 60),
    ],
)
def test_signs_and_scales_are_read_for_what_they_mean(typed, routes, one, other, factor):
    sizes = range(1, 1_200, 37)
    frame, file = routes({"v": [*map(one.format, sizes), *map(other.format, sizes)]})
    expected = [*sizes, *(size + 0.5 if factor is None else size * factor for size in sizes)]
    for tables in ((frame, file), (file, frame)):
        assert typed(*tables).cells["v"] == pytest.approx(expected)


def test_the_few_slow_rows_of_a_latency_are_not_lost(typed):
    cells = [f"{100 + number}ms" for number in range(600)]
    cells[301] = "2.5s"
    assert max(typed({"v": cells}).cells["v"]) == 2.5


@pytest.mark.parametrize("endings", [("K", "M"), (" day", " week"), ("M", "W")])
def test_a_few_sizes_stay_categories(typed, endings):
    sizes = range(5, 13) if "W" in endings else (1, 4)
    cells = [f"{size}{ending}" for size in sizes for ending in endings] * 5
    assert typed({"v": cells}).kinds == {"v": "categorical"}


def test_amounts_that_double_alarm():
    amounts = np.random.default_rng(0).gamma(9, 99, (2, 200))
    monitor = Monitor("m", n_permutations=199)
    monitor.set_reference({"v": [f"USD {amount:.2f}" for amount in amounts[0]]})
    assert monitor.check({"v": [f"USD {2 * amount:.2f}" for amount in amounts[1]]}).alarm


@pytest.mark.parametrize("layout", ["CAD{}", "R{}", "SKU {}.00", "TOP 1{:.1}", "P{}D"])
def test_codes_that_begin_like_money_or_a_duration_stay_categories(typed, layout):
    cells = [layout.format(str(1000 + number % 20)) for number in range(80)]
    assert typed({"v": cells}).kinds == {"v": "categorical"}


@pytest.mark.parametrize("layout", ["E{1}.{1}", "v{0}.{1}"])
def test_diagnoses_and_versions_are_no_money(typed, layout):
    cells = [layout.format(number, number + 10) for number in range(30)] * 4
    assert typed({"v": cells}).kinds == {"v": "categorical"}


@pytest.mark.parametrize(
    "spell",
    [
        clock,
        lambda seconds: f"{seconds // 3600} hr {seconds // 60 % 60} min {seconds % 60} sec",
        lambda seconds: f"{seconds // 60} Minutes and {seconds % 60} Seconds",
        lambda seconds: dt.time.fromisoformat(clock(seconds)),
        lambda seconds: pd.Timedelta(seconds=seconds).isoformat(),
        lambda seconds: str(pd.Timedelta(seconds=seconds)),
        lambda seconds: str(dt.timedelta(seconds=seconds)),
        lambda seconds: f"PT{seconds}S",
        lambda seconds: f"{seconds // 3600}h {seconds // 60 % 60}m {seconds % 60}s",
        lambda seconds: clock(seconds).removeprefix("00:"),
    ],
)
def test_durations_are_seconds(typed, routes, spell):
    frame, file = routes({"v": [spell(seconds) for seconds in LENGTHS]})
    for settings in ({}, {"numeric": "v"}):
        assert typed(frame, file, **settings).cells["v"] == LENGTHS
    assert typed(file, frame.assign(v=pd.to_timedelta(LENGTHS, "s"))).cells["v"] == LENGTHS


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("P0DT1H14M32S", 4472),
        ("-PT1.5S", -1.5),
        ("P-1DT23H59M0S", -60),
        ("-1 days +23:59:00", -60),
        ("-00:01:00", -60),
        ("1 day, 0:00:01.25", 86_401.25),
        ("1 mon 2 days -01:00:00", 32 * 86_400 - 3600),
        ("125:00:00", 450_000),
        ("1.02:00:00", 93_600),
        ("3 days", 259_200),
        ("+01 00:00:02.000000", 86_402),
        ("2-00:00:01", 172_801),
        ("INTERVAL '-1 00:00:01' DAY TO SECOND", -86_401),
        ("0-1 2 1:2:3", 32 * 86_400 + 3_723),
        ("@ 1 hour 2 secs", 3_602),
        ("250\u00b5s", 0.00025),
    ],
)
def test_any_spelling_of_a_duration_fits_a_reference_of_durations(typed, text, seconds):
    assert typed({"v": pd.to_timedelta(LENGTHS, "s")}, {"v": [text]}).cells["v"] == [seconds]


def test_a_unit_in_a_batch_of_plain_numbers_is_not_taken_for_minutes(typed):
    assert [change.change for change in typed({"v": AMOUNTS}, {"v": ["5m"]}).changes] == ["type"]


@pytest.mark.parametrize(
    ("name", "scale", "is_tested"),
    [("v", 17, False), ("call_duration", 17, True), ("start_time", 1, False), ("v", 40, True)],
)
def test_a_time_of_day_is_tested_only_on_request(typed, name, scale, is_tested):
    seconds = [scale * length for length in LENGTHS]
    table = {name: [clock(one) for one in seconds], "x": AMOUNTS}
    assert (name in typed(table).kinds) == is_tested
    assert typed(table, numeric=name).cells[name] == seconds


PAIRS = [(True, False), (1, 0), ("t", "f"), ("T", "F"), ("Yes", "No"), ("Y", "N"), ("on", "off")]
PAIRS += [("WAHR", "FALSCH")]


@pytest.mark.parametrize("reference", PAIRS, ids=str)
def test_every_pair_of_words_for_true_and_false_is_the_same_column(typed, routes, reference):
    for old in routes({"v": reference}):
        true, false = typed(old).cells["v"]
        for pair in PAIRS:
            for new in routes({"v": [pair[0], pair[1], pair[1]]}):
                assert typed(old, new).cells["v"] == [true, false, false]


def test_letters_that_are_not_booleans_stay_as_they_are(typed):
    assert typed({"v": ["f", "m"]}, {"v": ["f"]}).cells["v"] == ["f"]
    assert typed({"v": ["Yes", "No"]}, {"v": ["YES", "NO"]}).cells["v"] == ["YES", "NO"]
    assert typed({"v": [True, False]}, {"v": ["true", "N"]}).cells["v"] == ["true", "N"]
    assert typed({"v": ["t", "f"]}, numeric="v").cells["v"] == [1, 0]


@pytest.mark.parametrize(
    ("spell", "scale"),
    [
        ("${:,.2f}".format, 1),
        (european, 1),
        (lambda amount: f"{european(amount)} €", 1),
        (lambda amount: f"({amount:,.2f})", -1),
        ("{:.2f}%".format, 0.01),
    ],
)
def test_formatted_numbers_are_the_same_in_a_file_and_in_a_frame(typed, routes, spell, scale):
    tables = routes({"v": [spell(amount) for amount in AMOUNTS]})
    for reference in tables:
        for batch in tables:
            assert typed(reference, batch).cells["v"] == pytest.approx(np.multiply(AMOUNTS, scale))


@pytest.mark.parametrize(
    ("beside", "settings"), [(["58,18", "1,5"], {}), (["a", "b"], {"decimal": ","})]
)
def test_a_doubtful_point_is_read_alike_in_a_file_and_in_a_frame(typed, write, beside, settings):
    frame = pd.DataFrame({"v": ["1.234", "950"], "w": beside})
    tables = frame, write(frame.to_csv(index=False, sep=";"))
    for reference in tables:
        for batch in tables:
            assert typed(reference, batch, **settings).cells["v"] == [1234, 950]


@pytest.mark.parametrize("settings", [{}, {"categorical": "v"}])
@pytest.mark.parametrize("cells", [["3.1", "3.10", "3.9"], ["3.1", "3.10", "3.11.2", "dev"]])
def test_versions_that_differ_by_a_zero_are_two_categories(typed, routes, cells, settings):
    tables = routes({"v": cells * 9})
    for reference in tables:
        for batch in (*tables, tables[0].astype({"v": "category"})):
            assert typed(reference, batch, **settings).cells["v"] == cells * 9


def test_a_version_that_loses_or_gains_a_zero_is_a_new_category(typed, routes):
    for old, new in ((["3.9", "3.10"], ["3.9", "3.1"]), (["3.9", "3.1"], ["3.9", "3.10"])):
        (_, reference), (_, batch) = routes({"version": old}), routes({"version": new})
        assert typed(reference, batch, categorical="version").cells["version"] == new
    (_, reference), (_, batch) = routes({"version": ["3.1", "3.10"]}), routes({"version": ["3.10"]})
    assert typed(reference, batch).cells["version"] == ["3.10"]


def test_zeros_that_a_writer_adds_or_drops_make_no_new_category(typed):
    for reference, batch in [
        (["0.50", "0.25"], ["0.5", "0.25"]),
        (["0.5", "0.25"], ["0.50", "0.25"]),
        (["3.10", "3.9"], [3.1, 3.9]),
    ]:
        assert typed({"v": reference}, {"v": batch}, categorical="v").cells["v"] == reference


def test_prices_from_two_writers_stay_numbers(typed, routes):
    prices = [round(step / 10, 1) for step in range(1, 40)]
    for table in routes({"v": [*map(str, prices), *map("{:.2f}".format, prices)]}):
        assert typed(table).cells["v"] == prices * 2


def test_words_are_still_refused_under_numeric(typed):
    with pytest.raises(InputError, match="holds text"):
        typed({"v": ["PT", "P"]}, numeric="v")
