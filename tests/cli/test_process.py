"""The command as a process of its own: its imports, terminals, pipes and encodings."""

import contextlib
import os
import pty
import subprocess
import sys

import pandas as pd
import pytest

COMMAND = [sys.executable, "-m", "rks_monitor"]


@pytest.fixture
def alarming(rks):
    for name in ("train.csv", "moved.csv"):
        pd.read_csv(name).rename(columns={"price": "[bold]温度"}).to_csv(name, index=False)
    return [*COMMAND, "compare", "train.csv", "moved.csv"]


@pytest.mark.parametrize("words", [["--help"], ["check", "--help"]])
def test_help_loads_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "rks_monitor", *words]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"torch", "pandas", "numpy", "mlflow"}
    assert "rks-monitor check " in ran.stdout


def test_a_terminal_gets_progress_and_colour_but_no_markup(alarming):
    ours, theirs = pty.openpty()
    env = {**os.environ, "TERM": "xterm", "PYTHONIOENCODING": "utf-8", "NO_COLOR": ""}
    shown = b""
    with subprocess.Popen(alarming, stdout=theirs, stderr=theirs, env=env) as process:
        os.close(theirs)
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert process.returncode == 1
    assert b"Comparing" in shown
    assert b"mALARM\x1b[0m" in shown
    assert "m[bold]温度\x1b[0m: " in shown.decode()


def test_an_ascii_pipe_gets_no_progress_and_no_encoding_error(alarming):
    env = {**os.environ, "PYTHONIOENCODING": "ascii", "FORCE_COLOR": "1"}
    ran = subprocess.run(alarming, capture_output=True, env=env)
    assert (ran.returncode, ran.stderr) == (1, b"")
    assert rb"What:   [bold]\u6e29\u5ea6: " in ran.stdout


def test_a_reader_that_leaves_early_changes_no_exit_status(alarming):
    with subprocess.Popen(alarming, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 1
