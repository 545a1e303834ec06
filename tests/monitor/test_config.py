import pytest

from rks_monitor import InputError, Monitor
from rks_monitor.config import load_config


@pytest.fixture
def write(tmp_path):
    def write(text):
        path = tmp_path / "monitor.yaml"
        path.write_text(text, encoding="utf-8")
        return path

    return write


def test_paths_start_at_the_file_and_keywords_override_it(write, tmp_path, table):
    path = write(
        "name: m\nstore: kept\nalpha: 1e-3\nsinks: {mlflow: {tracking_uri: 'sqlite:///a.db'}}"
    )
    assert load_config(path).sinks["mlflow"]["tracking_uri"] == f"sqlite:///{tmp_path}/a.db"
    monitor = Monitor.from_yaml(path, sinks=(), cooldown=2)
    monitor.set_reference(table())
    assert (monitor.settings.alpha, monitor.settings.cooldown) == (0.001, 2)
    assert (tmp_path / "kept").is_dir()


def test_column_names_that_look_like_other_types_stay_names(write):
    path = write("name: 2024\nexclude: [no, on, 2024-01-01, 010, 12:30, 7]\nheader: no")
    settings = Monitor.from_yaml(path).settings
    assert settings.exclude == ("no", "on", "2024-01-01", "010", "12:30", "7")
    assert settings.header is False


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(30))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "setting: value"),
        ("alpha: 0.1", "no 'name'"),
        ("name: m\nalpha: 0.1\nalpha: 0.2", "line 3 sets 'alpha' again"),
        ("name: m\nrollin: 3", r"monitor.yaml.*Did you mean 'rolling'"),
        ("name: [m", "on line 1"),
        ("name: !!python/name:os.getcwd", "as YAML"),
        ("name: m\nsinks: {pager: {}}", "no sink 'pager'"),
        ("name: m\nsinks: {mlflow: {experimnt: x}}", "experimnt.*'experiment'"),
        pytest.param(LAUGHS, "aliases", id="aliases that multiply"),
        pytest.param("name: m\nexclude: &a [*a]", "'exclude' cannot be", id="an alias of itself"),
        pytest.param("[" * 2_000, "nested", id="deep"),
        pytest.param("#" * 1_000_001, "larger than", id="large"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(write, text, message):
    with pytest.raises(InputError, match=message):
        Monitor.from_yaml(write(text))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": 1}, "'alpha' cannot be 1"),
        ({"period": "1D"}, "needs 'time_column'"),
        ({"season": "hour"}, "needs 'time_column'"),
        ({"time_column": "t", "period": "1m"}, "such as 15min"),
        ({"time_column": "t", "period": "0D"}, "such as 15min"),
        ({"time_column": "t", "period": "1W", "season": "weekday"}, "at most 1D"),
        ({"persistence": (3, 2)}, "k <= n"),
        ({"persistence": 2}, "two numbers"),
        ({"categorical": "x", "numeric": "x"}, "Both"),
        ({"columns": []}, "nothing to test"),
        ({"encoding": "rot13"}, "text encoding"),
        ({"device": "gpu"}, "cuda"),
        ({"sinks": [print]}, "not a sink"),
    ],
)
def test_a_bad_setting_is_refused_with_its_remedy(settings, message):
    with pytest.raises(InputError, match=message):
        Monitor("m", **settings)


@pytest.mark.parametrize("spelt", ["${STORE}", "$STORE", "${UNSET_STORE:-%s}"])
def test_a_variable_in_the_store_is_its_value(write, tmp_path, monkeypatch, spelt):
    monkeypatch.setenv("STORE", str(tmp_path / "kept"))
    path = write(f"name: m\nstore: {spelt.replace('%s', str(tmp_path / 'kept'))}/monitors")
    assert load_config(path).store == str(tmp_path / "kept" / "monitors")


def test_variables_fill_options_and_leave_column_names_and_passwords_alone(write, monkeypatch):
    monkeypatch.setenv("STAGE", "prod")
    config = load_config(
        write(
            "name: m-${STAGE}\nexclude: ['${STAGE}']\nstorage_options: {secret: $STAGE$$}\n"
            "sinks: {mlflow: {experiment: 'drift-${STAGE}-$${STAGE}'}}"
        )
    )
    assert (config.name, config.settings["exclude"]) == ("m-prod", ["${STAGE}"])
    assert config.storage_options == {"secret": "$STAGE$$"}
    assert config.sinks["mlflow"]["experiment"] == "drift-prod-${STAGE}"


@pytest.mark.parametrize("value", [None, ""])
def test_a_variable_with_no_value_is_refused_unless_its_key_is_overridden(
    write, monkeypatch, value
):
    monkeypatch.delenv("STORE", raising=False)
    if value is not None:
        monkeypatch.setenv("STORE", value)
    path = write("name: m\nstore: ${STORE}/monitors")
    with pytest.raises(InputError, match=r"monitor\.yaml: 'store' names .* STORE, which is unset"):
        Monitor.from_yaml(path)
    assert load_config(path, overridden=["store"]).name == "m"
