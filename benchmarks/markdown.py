"""Prints results in the form in which the docs hold them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pandas as pd


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}:\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_frame(title: str, frame: pd.DataFrame, spec: str = ".2f") -> None:
    """With its index first, and its floats in one format."""
    rows = [
        [format(x, spec) if isinstance(x, float) else x for x in row] for row in frame.itertuples()
    ]
    print_table(title, [frame.index.name or "", *frame.columns], rows)
