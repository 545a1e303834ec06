"""A sparse matrix as a table that is made dense one piece at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from rks_monitor.tables import names
from rks_monitor.tables.source import Source, piece_rows


class SparseSource(Source):
    def __init__(self, matrix: Any, label: str) -> None:
        super().__init__(label)
        if matrix.ndim == 1:
            matrix = matrix.reshape((-1, 1))
        names.check_count(matrix.shape[1], label)
        self._matrix = matrix.tocsr()
        self._names = pd.Index([str(at) for at in range(matrix.shape[1])], dtype=object)

    def frames(self) -> Iterator[pd.DataFrame]:
        step = piece_rows(len(self._names))
        for start in range(0, max(self._matrix.shape[0], 1), step):
            dense = self._matrix[start : start + step].toarray(order="F")
            yield pd.DataFrame(dense, columns=self._names, copy=False)
