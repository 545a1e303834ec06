import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("batch_scoring", ["monday: scored 114 rows", "tuesday: held back, look at mean radius"]),
        ("watched_function", ["look at s6"]),
        ("sklearn_pipeline", ["scored 60 wines", "refused, look at alcohol"]),
        ("mlflow_model", ["alarm: False", "look at s6"]),
    ],
)
def test_an_example_passes_its_clean_rows_and_names_its_fault(name, lines, client, capsys):
    runpy.run_path(str(EXAMPLES / f"{name}.py"))
    assert capsys.readouterr().out.splitlines()[: len(lines)] == lines


def test_the_webhook_example_posts_its_alarm(server, monkeypatch):
    monkeypatch.setenv("RKS_WEBHOOK_URL", server.url)
    runpy.run_path(str(EXAMPLES / "webhook_alarm.py"))
    [request] = server.requests
    assert "magnesium" in request["json"]["text"]
