"""The pipeline step."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from rks_monitor import InputError, Monitor, Report, Sink
from rks_monitor.portable import has_reference, pack, unpack
from rks_monitor.readers.streams import Tap, has_streams, unreadable
from rks_monitor.watch import OnAlarm, OnError, Watcher, callers, check_options, guarded
from rks_sklearn import purposes


# No wrapping of the output: it would rename the caller's columns by their position.
class DriftCheck(OneToOneFeatureMixin, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Pass rows through unchanged. `fit` stores them as the reference; `transform` checks them.

    Parameters
    ----------
    name, store, sinks
        Those of `Monitor`. With a store, each `fit` replaces that monitor's reference.
    on_alarm, min_rows, on_error
        Those of `Monitor.watch`.
    settings : dict, optional
        The monitor's other settings, such as ``{"alpha": 0.001}``.

    Attributes
    ----------
    monitor_ : Monitor
        For `history` and `report`.

    Notes
    -----
    A saved pipeline carries the reference rows, and no reports. While scikit-learn tries a
    pipeline out, as in cross-validation, the step checks nothing and leaves its store alone.
    """

    _watcher: Watcher | None = None

    def __init__(
        self,
        name: str = "pipeline",
        *,
        store: str | os.PathLike[str] | None = None,
        sinks: Sequence[Sink] = (),
        on_alarm: OnAlarm = "warn",
        min_rows: int = 200,
        on_error: OnError = "log",
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.name = name
        self.store = store
        self.sinks = sinks
        self.on_alarm = on_alarm
        self.min_rows = min_rows
        self.on_error = on_error
        self.settings = settings

    def fit(self, X: Any, y: Any = None) -> Self:
        """Store `X` as the reference."""
        check_options(self.on_alarm, self.min_rows, self.on_error)
        is_trial = purposes.is_trial(callers())
        monitor = self._new_monitor(stored=not is_trial)
        monitor.set_reference(X)
        rows = monitor.reference()
        self.reference_ = pack(rows)
        # Those of `X`, since the reference may hold a nested column as several.
        self.n_features_in_ = X.shape[1] if len(getattr(X, "shape", ())) == 2 else rows.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns):
            self.feature_names_in_ = np.array(list(X.columns), dtype=object)
        self._watcher = None if is_trial else self._watching(monitor)
        return self

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Store `X` as the reference and return it. The reference is not a batch to check."""
        if tap := Tap.on(X):
            X = tap.read_ahead()
            self.fit(tap.rows(self._new_monitor(stored=False).settings))
        elif has_streams(X):
            raise unreadable(X)
        else:
            self.fit(X)
        return X

    def transform(self, X: Any) -> Any:
        """Check `X`, or keep it until there are `min_rows`, and return it as it came."""
        check_is_fitted(self, "reference_")
        stack = callers()
        if not purposes.is_trial(stack) and (watcher := guarded(self.on_error, self._restored)):
            return watcher.pass_on(X, purposes.purpose(stack))
        return X

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing: under any setting, the next step gets what it would without this one."""
        return self

    def flush(self) -> Report | None:
        """Check the rows gathered so far, however few."""
        return self._restored().flush()

    @property
    def monitor_(self) -> Monitor:
        return self._restored().monitor

    def set_params(self, **params: Any) -> Self:
        self._watcher = None  # built from the old ones
        return super().set_params(**params)

    def _new_monitor(self, *, stored: bool = True) -> Monitor:
        settings = self.settings or {}
        if not isinstance(settings, Mapping) or {"name", "store", "sinks"} & set(settings):
            raise InputError(
                "`settings` should be a dict such as {'alpha': 0.001}. "
                "`name`, `store` and `sinks` are the step's own arguments."
            )
        store = self.store if stored else None
        return Monitor(self.name, store=store, sinks=self.sinks, **settings)

    def _watching(self, monitor: Monitor) -> Watcher:
        return Watcher(monitor, self.on_alarm, min_rows=self.min_rows, on_error=self.on_error)

    def _restored(self) -> Watcher:
        """After loading, a store that has a reference keeps it; any other gets the carried one."""
        check_is_fitted(self, "reference_")
        if self._watcher is None:
            monitor = self._new_monitor()
            if not has_reference(monitor):
                monitor.set_reference(unpack(self.reference_))
            self._watcher = self._watching(monitor)
        return self._watcher

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_watcher": None}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
