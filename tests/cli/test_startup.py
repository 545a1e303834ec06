"""What the command loads, in a process of its own."""

import subprocess
import sys

import numpy as np
import pandas as pd

COMMAND = """
import sys
from rks_monitor.cli import main
status = main()
print(status, *(name in sys.modules for name in ("torch", "scipy", "sklearn", "mlflow")))
"""


def run(*words):
    done = subprocess.run([sys.executable, "-c", COMMAND, *words], capture_output=True, text=True)
    return done.stdout.splitlines()[-1]


def test_compare_loads_torch_and_no_other_large_library(tmp_path):
    table = tmp_path / "table.csv"
    pd.DataFrame(np.random.default_rng(0).normal(size=(80, 2)), columns=["a", "b"]).to_csv(
        table, index=False
    )
    assert run("compare", table, table, "--html", tmp_path / "r.html") == "0 True False False False"
