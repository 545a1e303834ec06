"""The tutorial's commands, as they are printed."""

import os
import re
import shlex
import subprocess
from pathlib import Path

from rks_monitor import Monitor
from rks_monitor.cli import main
from tests.integrations.support import BIN

TEXT = (Path(__file__).parents[1] / "docs/tutorial.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", TEXT, re.DOTALL)


def run_in_a_shell(commands, temporary):
    env = {name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")}
    env["PATH"] = f"{BIN}{os.pathsep}{env['PATH']}"
    env["TMPDIR"] = str(temporary)
    env["AIRFLOW__USAGE_DATA_COLLECTION__ENABLED"] = "false"
    ran = subprocess.run(["sh", "-ec", commands], env=env, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr


def test_the_tutorial_does_what_it_says(tmp_path, tmp_path_factory, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make_data, dag = blocks("python")
    *by_hand, in_airflow = blocks("sh")

    exec(make_data, {})
    for line in "".join(by_hand).splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == ("exits with 1" in line), line
    printed = capsys.readouterr().out
    assert re.search(r"\b[0-2] of 20 periods would alarm", printed)
    assert "distance: about 1.6 times its usual size" in printed
    monitor = Monitor.from_yaml("monitor.yaml")
    assert "month" in monitor.settings.exclude
    assert [monitor.report(f"2013-04-0{day}").notify for day in (2, 3, 4)] == [False, True, False]
    assert monitor.incidents()[["column", "n_batches"]].to_numpy().tolist() == [["distance", 2]]

    Path("flights_dag.py").write_text(dag)
    run_in_a_shell(in_airflow, tmp_path_factory.mktemp("airflow"))
    repaired = monitor.report("2013-04-05")
    assert not repaired.alarm
    assert [(one.column, one.status) for one in repaired.incidents] == [("distance", "resolved")]
