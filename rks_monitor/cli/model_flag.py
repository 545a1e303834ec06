"""The model that `--model` names. Nothing of it is loaded until an alarm needs it."""

from __future__ import annotations

import os
import pkgutil
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.util import find_spec
from typing import Any

from rks_mlflow.loading import LazyModel, is_uri, tracking_uri_for
from rks_monitor.errors import InputError

_DOTTED = r"(?!\d)\w+(?:\.(?!\d)\w+)*"
_FUNCTION = re.compile(f"{_DOTTED}:{_DOTTED}")

Predict = Callable[[Any], Any]


def named(text: str | None, sinks: Iterable[object]) -> Predict | None:
    if text is None:
        return None
    if is_uri(text) or os.path.isdir(text):
        return _contained(LazyModel(text, tracking_uri_for(sinks)))
    if _FUNCTION.fullmatch(text):
        return _contained(_function(text))
    problem = "is a file, and no file is unpickled" if os.path.isfile(text) else "names no model"
    raise InputError(
        f"--model {text} {problem}. Give an MLflow model's URI or folder, or a function of "
        "yours as module:function."
    )


def _function(name: str) -> Predict:
    module = name.partition(":")[0]
    with _current_folder_first():
        # Only the outermost package, since looking inside one would run it.
        if module.endswith(".py") or find_spec(module.partition(".")[0]) is None:
            raise InputError(
                f"--model {name}: there is no module {module} in this folder or environment. "
                "For the function predict in scoring.py, write scoring:predict."
            )

    def predict(table: Any) -> Any:
        with _current_folder_first():
            return pkgutil.resolve_name(name)(table)

    return predict


@contextmanager
def _current_folder_first() -> Iterator[None]:
    """As `python -m` has it, and an installed command does not."""
    sys.path.insert(0, folder := os.getcwd())
    try:
        yield
    finally:
        sys.path.remove(folder)


def _contained(model: Predict) -> Predict:
    """Neither the command's output nor its exit status is the model's to set."""

    def predict(table: Any) -> Any:
        try:
            with redirect_stdout(sys.stderr):
                return model(table)
        except SystemExit as leaving:
            raise RuntimeError(f"the model's code called exit({leaving.code!r})") from None

    return predict
