"""The files of `released-spellings.zip`. Run with commit 320b788, this file wrote that store."""

import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd

from rks_monitor import Monitor

DAILY = {"time_column": "t", "period": "1D", "rolling": 30}
MONITORS = {
    "fixed": {"categorical": ["declared"]},
    "daily": {"categorical": ["declared"], **DAILY},
    "frames": DAILY,
    "log": {},
    "statement": {"columns": ["european", "dollars", "flag"]},
}


def day(number, n=40):
    rng = np.random.default_rng(number)
    seconds = rng.integers(1, 3600, n)
    return pd.DataFrame(
        {
            "t": str(pd.Timestamp("2024-01-01") + pd.Timedelta(days=number)),
            "amount": [f"USD {amount:.2f}" for amount in rng.gamma(9, 99, n)],
            "plan": rng.choice(["R$ 9.90", "R$ 19.90"], n),
            "suffixed": [f"{amount:.2f} EUR" for amount in rng.gamma(9, 9, n)],
            "call": [f"00:{one // 60:02}:{one % 60:02}" for one in seconds],
            "iso": [f"PT{one % 5}M" for one in seconds],
            "flag": rng.choice(["t", "f"], n),
            "python": rng.choice(["3.1", "3.10", "3.9"], n),
            "declared": rng.choice(["3.1", "3.10", "3.9"], n),
            "dollars": [f"${amount:,.2f}" for amount in rng.gamma(9, 99, n)],
            "european": [f"{amount:.2f}".replace(".", ",") for amount in rng.gamma(9, 9, n)],
            "thousandths": [f"{amount:.3f}" for amount in 1 + rng.random(n)],
        }
    )


def table(name, days, folder):
    """The rows of some days, as the monitor of that name gets them."""
    frame = pd.concat([day(number) for number in days], ignore_index=True)
    if name == "frames":
        return frame
    text = frame.drop(columns="thousandths").to_csv(index=False)
    if name == "log":
        text = "#fields\t" + frame[["flag", "python", "iso"]].to_csv(index=False, sep="\t")
    elif name == "statement":
        text += "Opening balance,1.00\nClosing balance,2.00\n"
    path = Path(folder) / f"{name}.txt"
    path.write_text(text)
    return path


if __name__ == "__main__":
    for name, settings in MONITORS.items():
        monitor = Monitor(name, store=sys.argv[1], n_permutations=199, **settings)
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            monitor.set_reference(table(name, range(16 if "period" in settings else 4), "."))
            assert not monitor.check(table(name, [16], "."), batch_id="old").alarm
