"""Keeping our own calls out of MLflow's autologging, and its trial calls out of our checks.

MLflow is never imported here. Its `disable_autologging` is not used either, since that would also
stop what other threads log.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from types import MethodType
from typing import Any

_MODULE, _SWITCH = "mlflow.utils.autologging_utils", "_AUTOLOGGING_GLOBALLY_DISABLED"
_LOGGING_CALLS = {
    ("mlflow.models.model", "log"),
    ("mlflow.pyfunc", "save_model"),
    ("mlflow.sklearn", "save_model"),
    ("mlflow.sklearn", "_log_posttraining_metadata"),  # autologging scores the training rows
    ("mlflow.utils._capture_modules", "store_imported_modules"),
    ("__main__", "store_imported_modules"),  # the subprocess that infers requirements
}


def unpatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function or method of scikit-learn, without what autologging wrapped it in."""
    if isinstance(function, MethodType):
        return MethodType(inspect.unwrap(function.__func__), function.__self__)
    return inspect.unwrap(function)


def pause_while(flag: ContextVar[bool]) -> None:
    """Make autologging pass over the calls of any thread or task in which `flag` is set."""
    module = sys.modules.get(_MODULE)
    if getattr(module, _SWITCH, None) is False:
        setattr(module, _SWITCH, _Switch(flag))


class _Switch:
    """Stands in for MLflow's switch, which is one boolean for the whole process."""

    def __init__(self, flag: ContextVar[bool]) -> None:
        self._flag = flag

    def __bool__(self) -> bool:
        return self._flag.get()


def is_being_logged(stack: Iterable[tuple[str, str]]) -> bool:
    """Whether MLflow is trying a model out as it logs it, which only the call stack shows."""
    return not _LOGGING_CALLS.isdisjoint(stack)
