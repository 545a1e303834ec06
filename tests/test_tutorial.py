"""The tutorial's commands, as they are printed."""

import re
import shlex
from pathlib import Path

from rks_monitor import Monitor
from rks_monitor.cli import main

TEXT = (Path(__file__).parents[1] / "docs/tutorial.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", TEXT, re.DOTALL)


def test_the_tutorial_does_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(blocks("python")[0], {})
    for line in "".join(blocks("sh")).splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == ("exits with 1" in line), line
    printed = capsys.readouterr().out
    assert re.search(r"\b[0-2] of 20 periods would alarm", printed)
    assert "distance: multiplied by about 1.6" in printed
    monitor = Monitor.from_yaml("monitor.yaml")
    assert "month" in monitor.settings.exclude
    assert [monitor.report(f"2013-04-0{day}").notify for day in (2, 3, 4)] == [False, True, False]
    assert monitor.incidents()[["column", "n_batches"]].to_numpy().tolist() == [["distance", 2]]
