"""`rks_test`: one comparison of two tables, with no state."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rks_monitor.comparison.pipeline import compare
from rks_monitor.comparison.results import Comparison
from rks_monitor.errors import InputError
from rks_monitor.readers.predictions import open_scored
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.schema import Schema

_MOST_CHANGES = 5


def rks_test(reference: Any, batch: Any, **settings: Any) -> Comparison:
    """Test whether a batch comes from the same distribution as a reference, and say what moved.

    Parameters
    ----------
    reference, batch : table
        A pandas, polars or Spark frame, an Arrow table, a NumPy array, a torch tensor, or the
        path or URL of a file or folder. Neither is changed.
    **settings
        Columns: `columns`, `exclude`, `private`, `categorical`, `numeric`, `missing_values`.
        Files: `separator`, `decimal`, `encoding`, `header`, `dayfirst`.
        Test: ``degrees=(0, 1, 2, 3)``, ``n_permutations=999``, ``aggregate="min"``,
        ``method="full"``, ``solver="batched"``, `groups`, ``max_rows=5000``, ``seed=0``,
        ``device="cpu"``.

    Raises
    ------
    InputError
        If a table is empty or unreadable, the batch lacks a column or holds it as another
        type, or a setting is unknown or out of range.

    Notes
    -----
    The p-value is exact when rows (or `groups`) are exchangeable. Rows of one day rarely are:
    to watch a series of days, use a `Monitor` with `time_column` and `period`.

    Examples
    --------
    >>> import numpy as np
    >>> reference, batch = np.random.default_rng(0).normal(size=(2, 200, 3))
    >>> batch[:, 1] += 2.0
    >>> result = rks_test(reference, batch)
    >>> result.p_value, result.columns[0].name
    (0.001, '1')
    """
    parsed = ComparisonSettings.parse(settings)
    old = open_scored(reference, None, parsed, "the reference")
    like = Schema((), order=tuple(next(old.frames())) if parsed.private else ())
    new = open_scored(batch, None, parsed, "the batch", like=like)
    comparison, changes = compare(old, new, parsed)
    for source, n_rows in ((old, comparison.n_reference), (new, comparison.n_batch)):
        if n_rows == 0:
            raise InputError(f"There are no rows in {source.label}. Pass a table that has some.")
    # An id or a time that differs stops nothing, since it is not tested.
    notes = [str(change) for change in changes if not change.breaks_test]
    if changes := [change for change in changes if change.breaks_test]:
        messages = [str(change) for change in changes[:_MOST_CHANGES]]
        if len(changes) > _MOST_CHANGES:
            messages.append(f"So it is with {len(changes) - _MOST_CHANGES:,} more columns.")
        if comparison.p_value is None:
            messages.insert(0, "The two tables have no column in common that can be tested.")
        raise InputError(" ".join(messages))
    if comparison.p_value is None:
        raise InputError("No column is left to test. Name some in `columns`.")
    return replace(comparison, notes=[*notes, *comparison.notes])
