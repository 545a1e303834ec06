"""Calling a user's model on our rows, in the form that the user's own batch had."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.errors import InputError
from rks_monitor.impact import autologging
from rks_monitor.impact.scoring import OF_PROBABILITIES
from rks_monitor.impact.texts import as_texts
from rks_monitor.readers.opening import is_a
from rks_monitor.readers.predictions import as_frame
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.source import FrameSource

# A column beside the probabilities, whose own names are then the classes.
CHOSEN_CLASS = "the class that the model chose"

_LONGEST_REASON = 300
# Before its reason, MLflow quotes rows of the data.
_MLFLOWS_PREAMBLE = re.compile(
    r"Failed to enforce schema of data '.*' with schema '.*'\. Error: ", re.DOTALL
)

_replaying = ContextVar("replaying", default=False)


class ModelError(Exception):
    """The model raised, or gave something else than a prediction for each row."""


class Model:
    """A frame goes in, and a frame of predictions comes out. `like` is the user's batch."""

    def __init__(
        self, function: Callable[[Any], Any], like: Any, settings: MonitorSettings
    ) -> None:
        if not callable(function):
            raise InputError(
                f"`model` is a {type(function).__name__}, which cannot be called. Give a function "
                "from a table to predictions, such as `model.predict`."
            )
        self._function, self._like, self._settings = function, like, settings
        self._by_class: bool | None = None

    def predict(self, frame: pd.DataFrame) -> pd.DataFrame:
        autologging.pause_while(_replaying)  # or these rows would be logged as the user's data
        token = _replaying.set(True)
        try:
            result = self._function(in_form_of(self._like, frame))
            predictions = as_frame(result, FrameSource(frame, "the rows"), self._settings)
        except Exception as error:
            raise ModelError(f"it raised {type(error).__name__}: {_reason(error)}") from error
        finally:
            _replaying.reset(token)
        if len(predictions) != len(frame) or not predictions.shape[1]:
            raise ModelError(f"it gave {len(predictions):,} predictions for {len(frame):,} rows")
        return self._one_kind(predictions) if CHOSEN_CLASS in predictions else predictions

    def _one_kind(self, outputs: pd.DataFrame) -> pd.DataFrame:
        """The probabilities, unless the model has a threshold of its own that they do not show."""
        classes, probabilities = outputs[CHOSEN_CLASS], outputs.drop(columns=CHOSEN_CLASS)
        if self._by_class is None:  # the first call, on the reference, decides for all
            likeliest = pd.Series(probabilities.columns[probabilities.to_numpy().argmax(axis=1)])
            differ = bool((as_texts(likeliest) != as_texts(classes)).any())
            self._by_class = differ and self._settings.metric not in OF_PROBABILITIES
        return classes.to_frame() if self._by_class else probabilities


def _reason(error: Exception) -> str:
    text = " ".join(_MLFLOWS_PREAMBLE.sub("", str(error)).split())
    return text[:_LONGEST_REASON].rstrip(".")


def is_replay() -> bool:
    """Whether some check is calling its model, on rows that no one sent."""
    return _replaying.get()


def in_form_of(like: Any, frame: pd.DataFrame) -> Any:
    """A copy of a frame as the same kind of table. Files and Spark's tables become frames."""
    if isinstance(like, pd.DataFrame):
        return _like_frame(like, frame)
    if isinstance(like, np.ndarray) and like.dtype.names is None:
        values = frame.to_numpy(dtype=like.dtype if like.dtype.kind == "f" else None, copy=True)
        return values.reshape(len(frame), *like.shape[1:])
    if is_a(like, "torch", "Tensor"):
        return like.new_tensor(frame.to_numpy()).reshape(len(frame), *like.shape[1:])
    if is_a(like, "polars", "DataFrame"):
        return sys.modules["polars"].from_pandas(frame)
    if is_a(like, "pyarrow", "Table", "RecordBatch"):
        return like.from_pandas(frame, preserve_index=False)
    return frame.copy()


def _like_frame(like: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """With the batch's own column names, widths of numbers, and order of categories."""
    frame = frame.copy()
    originals = {str(name): name for name in like.columns}
    for name, dtype in like.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and str(name) in frame:
            cells = frame[str(name)].astype(object)
            known = dtype.categories.append(pd.Index(cells.dropna().unique())).unique()
            categories = dtype.categories if len(known) == len(dtype.categories) else known
            frame[str(name)] = pd.Categorical(cells, categories, dtype.ordered)
        elif isinstance(dtype, np.dtype) and dtype.kind in "fi" and str(name) in frame:
            frame[str(name)] = _in_width_of(dtype, frame[str(name)])
    return frame.rename(columns=originals)


def _in_width_of(dtype: np.dtype[Any], cells: pd.Series) -> pd.Series:
    """A file gives every number 64 bits, which a model's signature may refuse."""
    if not isinstance(cells.dtype, np.dtype) or cells.dtype.kind != dtype.kind:
        return cells
    cast = cells.astype(dtype)
    return cast if dtype.kind == "f" or (cast == cells).all() else cells
