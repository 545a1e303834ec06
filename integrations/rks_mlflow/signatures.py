"""A table's rows as a model's inputs: only its own columns, in the types of its signature."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import names
from rks_monitor.tables.inference import infer_schema

if TYPE_CHECKING:
    from mlflow.types import Schema

_TRUTH = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}


class ModelInputs:
    """From a model's input `schema` and the `estimator` that it wraps. Either may be None."""

    def __init__(self, schema: Schema | None, estimator: Any) -> None:
        self._specs: list[Any] = list(schema.inputs) if schema else []
        self._is_named = schema is not None and schema.has_input_names()
        self._is_tensor = schema is not None and schema.is_tensor_spec()
        self._estimator = estimator
        self._unused: list[Any] | None = None

    def of(self, frame: pd.DataFrame) -> pd.DataFrame:
        """What is absent or cannot be converted is left for the model to refuse by name."""
        frame = self._columns(frame).copy()
        for position, name in enumerate(frame.columns):
            if (spec := self._spec(position, name)) is not None:
                with suppress(ValueError, TypeError, KeyError):
                    frame[name] = _converted(frame[name], spec.type)
        return frame

    def _columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        own = getattr(self._estimator, "feature_names_in_", ())
        wanted = [spec.name for spec in self._specs] if self._is_named else list(own)
        if wanted:
            given = {str(name): name for name in frame.columns}
            spelt = names.locate(map(str, wanted), given)
            present = [name for name in wanted if str(name) in spelt]
            return frame[[given[spelt[str(name)]] for name in present]].set_axis(present, axis=1)
        if self._unused is None:  # from the reference, which comes first: a fault may mimic an id
            self._unused = self._ids_and_times(frame)
        return frame.drop(columns=self._unused, errors="ignore")

    def _ids_and_times(self, frame: pd.DataFrame) -> list[Any]:
        """Those that a model which takes its columns by position has no room for."""
        width = len(self._specs) or getattr(self._estimator, "n_features_in_", None)
        if self._is_tensor:
            width = int(np.prod(self._specs[0].shape[1:]))
        if width in (None, frame.shape[1]):
            return []
        left_out = infer_schema(frame.rename(columns=str), ComparisonSettings.parse({})).left_out
        return [name for name in frame.columns if str(name) in left_out]

    def _spec(self, position: int, name: Any) -> Any:
        if self._is_named:
            return next(spec for spec in self._specs if spec.name == name)
        position = 0 if self._is_tensor else position
        return self._specs[position] if position < len(self._specs) else None


def _converted(cells: pd.Series, kind: Any) -> pd.Series:
    """`kind` is a tensor's dtype or a column's type. A file keeps neither."""
    if not isinstance(kind, np.dtype) and not hasattr(kind, "to_numpy"):
        return cells  # MLflow checks a nested type value by value
    dtype = kind if isinstance(kind, np.dtype) else kind.to_numpy()
    values = cells.astype(object).where(cells.notna(), np.nan)
    if any(isinstance(value, np.ndarray | list) for value in values.dropna().head(1)):
        return values.map(lambda vector: np.asarray(vector, dtype))
    if dtype.kind == "f":
        return values.astype(dtype)
    if dtype.kind in "iu":
        numbers = pd.to_numeric(values)
        return integers if ((integers := numbers.astype(dtype)) == numbers).all() else cells
    if dtype.kind == "b":
        return values.map(lambda value: _TRUTH[str(value).lower()], na_action="ignore")
    if dtype.kind == "M":
        return pd.to_datetime(values, format="ISO8601")
    if dtype.kind == "U":
        return values.map(_as_text, na_action="ignore").astype(object)
    return cells


def _as_text(value: Any) -> Any:
    """A code that a file gave back as a number, or as a float if others were missing."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value) if isinstance(value, int | float) else value
