"""The commands of the tutorial and the guides, as they are printed."""

import os
import re
import shlex
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from rks_monitor import Monitor
from rks_monitor.cli import main
from tests.integrations.support import BIN

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Do what a page says, among the tutorial's files. Gives what was printed, and its names."""
    monkeypatch.chdir(tmp_path)
    exec(blocks("tutorial.md")[0][1], {})

    def run(page, skip=0):
        names, printed = {}, ""
        for language, text in blocks(page)[skip:]:
            if language == "python":
                exec(text, names)
            if language == "yaml":
                Path("monitor.yaml").write_text(Path("monitor.yaml").read_text() + text)
            for line in text.splitlines():
                if language == "sh":
                    status = main(shlex.split(line, comments=True)[1:])
                    assert status == ("exits with 1" in line), line
                printed += capsys.readouterr().out
                assert language != "text" or line in printed
        return printed, names

    return run


def run_in_a_shell(commands, temporary):
    env = {name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")}
    env["PATH"] = f"{BIN}{os.pathsep}{env['PATH']}"
    env["TMPDIR"] = str(temporary)
    env["AIRFLOW__USAGE_DATA_COLLECTION__ENABLED"] = "false"
    ran = subprocess.run(["sh", "-ec", commands], env=env, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr


def test_the_tutorial_and_its_dag(follow, tmp_path_factory):
    printed, _ = follow("tutorial.md", skip=1)
    assert re.search(r"\b[0-2] of 20 periods would alarm", printed)
    assert "distance: about 1.6 times its usual size" in printed
    monitor = Monitor.from_yaml("monitor.yaml")
    assert "month" in monitor.settings.exclude
    assert [monitor.report(f"2013-04-0{day}").notify for day in (2, 3, 4)] == [False, True, False]
    assert monitor.incidents()[["column", "n_batches"]].to_numpy().tolist() == [["distance", 2]]

    (_, dag), (_, in_airflow) = blocks("guides/run-in-airflow.md")
    Path("flights_dag.py").write_text(dag)
    run_in_a_shell(in_airflow, tmp_path_factory.mktemp("airflow"))
    repaired = monitor.report("2013-04-05")
    assert not repaired.alarm
    assert [(one.column, one.status) for one in repaired.incidents] == [("distance", "resolved")]


def test_setting_up(follow):
    follow("guides/set-up.md")
    assert "air_time" in Path("drill.html").read_text()
    assert set(Monitor.from_yaml("monitor.yaml").settings.rules) == {"distance", "origin"}


def test_answering_an_alert(follow):
    _, names = follow("guides/answer-an-alert.md")
    assert pd.read_csv("faulty.csv")["origin"].tolist() == ["LGA"] * sum(
        names["rows"]["origin"] == "LGA"
    )
    assert Monitor.from_yaml("monitor.yaml").incidents(corrected=True)["corrected"].all()


def test_watching_a_model(follow):
    _, names = follow("guides/watch-a-model.md")
    assert names["report"].impact.changed > 0.1
    assert names["added"].n_matched == len(names["today"])


def test_keeping_data_private(follow, monkeypatch):
    monkeypatch.setenv("RKS_MONITOR_SECRET", "0123456789abcdef" * 2)
    follow("guides/keep-data-private.md")
    stored = pd.concat(map(pd.read_parquet, Path("monitors").glob("*/re*/*.parquet")))
    assert stored["guest_email"].str.startswith("private:").all()
