"""Marked values go through every command and sink, and are looked for in all that comes out."""

import base64
import io
import json
import re
import sqlite3
import tempfile
import zlib
from contextlib import closing, suppress
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from rks_airflow.jobs import Job, RunBatch
from rks_airflow.work import carry_out
from rks_mlflow import load_monitor, log_reference
from rks_monitor import Monitor
from rks_monitor.cli import main
from rks_sklearn import DriftCheck

MARK = re.compile(rb"(?i)qzmark|4917055\d{5}")
PRIVATE = ["email", "doctor", "phone", "payer.iban", "remark"]
N_ROWS, N_DAYS = 40, 16
RULES = {
    "email": {"unique": True, "pattern": r"\w+\d@example\.org"},
    "doctor": {"required": True, "values": ["Dr Qzmark", "Dr O'Qzmark", "Dr Qzmark-Lee"]},
    "phone": {"max": 10**11},
    "payer.iban": {"pattern": "[A-Z]+0"},
}
MODEL = """
def predict(rows):
    raise ValueError(f"Cannot score {rows.head(2).to_dict()}")
"""


def day(number):
    rng, people = np.random.default_rng(number), np.arange(N_ROWS) + number * N_ROWS
    late = rng.integers(2, size=N_ROWS)
    return pd.DataFrame(
        {
            "day": str(np.datetime64("2024-01-01") + number),
            "doctor": rng.choice(["Dr Qzmark", "Dr O'Qzmark", "Dr Qzmark-Lee"], N_ROWS),
            "email": [f"qzmark{person}@example.org" for person in people],
            "phone": 491_705_500_000 + rng.integers(4, size=N_ROWS),
            "payer": [json.dumps({"iban": f"QZMARK{n % 2}", "age": n % 5}) for n in range(N_ROWS)],
            "remark": [f"please call qzmark on line {person}" for person in people],
            "price": rng.normal(50, 5, N_ROWS).round(2),
            "prediction": late,
            "late": late,
        }
    )


def write_inputs(folder):
    past = pd.concat(map(day, range(N_DAYS)))
    past.to_csv(folder / "past.csv", index=False)
    faults = {
        "new": lambda rows: rows.assign(doctor="Dr New Qzmark", phone=491_705_599_999),
        "stuck": lambda rows: rows.assign(email="qzmark@example.org", payer="{'iban': 'qzmark'"),
        "price": lambda rows: rows.assign(price=rows["price"] * 100),
        "renamed": lambda rows: rows.rename(columns={"doctor": "physician"}),
    }
    batches = {n: fault(day(N_DAYS + at)) for at, (n, fault) in enumerate(faults.items())}
    with closing(sqlite3.connect(folder / "shop.db")) as database:
        batches["price"].to_sql("price", database, index=False)
    texts = {name: rows.to_csv(index=False) for name, rows in batches.items()}
    texts["new"] += "Total for Dr Qzmark,,,,,,2000\n"
    texts["headless"] = day(30).drop(columns="late").to_csv(index=False, header=False)
    texts["torn"] = texts["price"] + "qzmark," * 12 + "\n" + texts["price"]
    texts["labels"] = pd.concat(map(day, range(N_DAYS, N_DAYS + 9))).to_csv(index=False)
    texts["strangers"] = "email,late\nqzmark-one,1\n"
    for name, text in texts.items():
        (folder / f"{name}.csv").write_text(text)
    (folder / "foreign.csv").write_bytes(texts["price"].replace("qzm", "éqzm").encode("cp1252"))
    return past


def unpacked(data):
    """The bytes, and whatever is packed inside them."""
    yield data
    if data.startswith(b"PAR1"):
        table = pq.read_table(io.BytesIO(data))
        yield from unpacked(repr((table.to_pydict(), table.schema.metadata)).encode())
    for run in re.findall(rb"[A-Za-z0-9+/]{24,}={0,2}", data):
        with suppress(ValueError, zlib.error):
            yield (decoded := base64.b64decode(run))
            yield zlib.decompress(decoded)


def first_mark(written):
    """With what stands around it."""
    for part in (part for data in written for part in unpacked(data)):
        if found := MARK.search(part):
            return part[max(found.start() - 150, 0) : found.end() + 50]
    return None


class Notifier(list):
    def notify(self, position, summary):
        self.append(summary)


class Unused(mlflow.pyfunc.PythonModel):
    def predict(self, context, model_input, params=None):
        return model_input


def run_commands(inputs, has_key):
    def run(status, *words):
        words = [str(inputs / word) if word.endswith(".csv") else word for word in words]
        assert main([*words, "--debug"]) in np.atleast_1d(status), words

    database = "--connection", f"sqlite:///{inputs}/shop.db"
    run(0, "reference", "past.csv")
    run(1, "check", "new.csv", "--batch-id=new", "--html=pages/new.html", "--model=fails:predict")
    run(0 if has_key else 2, "labels", "labels.csv", "--on=email")
    run((0, 2), "labels", "strangers.csv", "--on=email")
    run(1, "check", "stuck.csv", "--json")
    run(1, "check", "--sql", "SELECT * FROM price", *database, "--model=fails:predict")
    run(1, "check", "renamed.csv", "--batch-id=renamed")
    run(1, "check", "headless.csv", "--header=true", "--at=2024-01-21")
    run(2, "check", "torn.csv")
    run(2, "check", "--sql", "SELECT json_extract('{}', email) FROM price", *database)
    run(1, "compare", "past.csv", "foreign.csv", "-c", "monitor.yaml", "--html=pages/two.html")
    run(0, "backtest", "labels.csv", "--json")
    run(0, "accept", "new")
    run(1, "report", "renamed", "--json", "--html=pages/renamed.html")
    run(0, "rollback", "1")
    for command in ("history", "overview"):
        run(0, command, f"--html=pages/{command}.html")
    for command in ("incidents", "performance", "sync", "verify", "prune"):
        run(0, command)


@pytest.mark.parametrize(("private", "secret"), [(PRIVATE, "s" * 32), (PRIVATE, ""), ([], "")])
def test_no_mark_is_in_any_byte_unless_private_is_taken_away(
    client, server, tmp_path, tmp_path_factory, monkeypatch, capsys, caplog, private, secret
):
    past = write_inputs(inputs := tmp_path_factory.mktemp("inputs"))
    for name in ("pages", "temporary"):
        Path(name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setenv("RKS_MONITOR_SECRET", secret)
    monkeypatch.syspath_prepend(inputs)
    (inputs / "fails.py").write_text(MODEL)
    caplog.set_level("DEBUG", "rks_monitor")
    quick = {"private": private, "n_permutations": 19, "alpha": 0.05, "degrees": 1}
    daily = {"time_column": "day", "period": "1D", "rolling": 30, "label": "late"}
    sinks = {"mlflow": {}, "webhook": {"url": server.url}}
    config = {"name": "visits", "store": "store", "sinks": sinks, **quick, **daily}
    # The user's own file may list private values, so it lies with the inputs.
    (inputs / "monitor.yaml").write_text(json.dumps({**config, "rules": RULES}))
    Path("monitor.yaml").symlink_to(inputs / "monitor.yaml")

    run_commands(inputs, has_key=bool(secret or not private))
    when = "2024-01-22T00:00:00+00:00"
    run = RunBatch(
        batch_id="task", at=when, covers_at=True, run_at=when, mapped=False, partitioned=False
    )
    unset = dict.fromkeys(["store", "store_conn_id", "conn_id", "window", "replaced_folder"])
    rows = day(21).assign(doctor="Dr Third Qzmark")
    job = Job(config="monitor.yaml", table=rows, run=run, notifiers=("mail",), **unset)
    xcom = carry_out(job, notified := Notifier())
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", client.create_experiment("models"))
    model = mlflow.pyfunc.log_model(name="model", python_model=Unused(), pip_requirements=[])
    log_reference(model, past, **quick)
    carried = load_monitor(model).reference()
    assert len(carried) == len(past)

    def files(*patterns):
        found = (path for pattern in patterns for path in tmp_path.glob(pattern))
        return [path.read_bytes() for path in found if path.is_file() and not path.is_symlink()]

    outlets = {
        "store": files("store/**/*"),
        "pages": files("pages/*"),
        "mlflow": files("mlflow.db*", "mlruns/**/report.*"),
        "model": files("mlruns/**/rks_reference/*"),
        "pipeline": [DriftCheck(settings=quick).fit(past).reference_],
        "webhook": [repr(server.requests).encode()],
        "xcom": [repr((xcom, notified)).encode()],
        "terminal": ["".join(capsys.readouterr()).encode()],
        "any file or log": [*files("**/*"), caplog.text.encode()],
    }
    assert server.requests
    broken = Monitor.from_yaml("monitor.yaml").incidents().query("change == 'rule'")
    assert set(broken["column"]) == set(RULES)
    assert Monitor.from_yaml("monitor.yaml").history()["alarm"].all()
    marked = {name: found for name, written in outlets.items() if (found := first_mark(written))}
    assert set(marked) == (set() if private else set(outlets)), marked
