"""The names of a model's outputs, which depend on whether they came as a frame or an array."""

from __future__ import annotations

import re
from collections.abc import Sequence

NAME = "prediction"

_NUMBERED = re.compile(rf"{NAME}(_[0-9]+)+")


def is_output(name: str) -> bool:
    return name == NAME or name.startswith(f"{NAME}_")


def paired(reference: Sequence[str], batch: Sequence[str]) -> dict[str, str]:
    """Pair the outputs in order if one table names them by class and the other by position.

    >>> paired(["x", "prediction_1", "prediction_2"], ["x", "prediction_0", "prediction_1"])
    {'prediction_1': 'prediction_0', 'prediction_2': 'prediction_1'}
    """
    shared = {name for name in set(reference) & set(batch) if not _NUMBERED.fullmatch(name)}
    old, new = (
        [n for n in side if is_output(n) and n not in shared] for side in (reference, batch)
    )
    if len(old) != len(new) or set(old) == set(new):
        return {}
    return dict(zip(old, new, strict=True)) if _are_positions(old) or _are_positions(new) else {}


def _are_positions(names: Sequence[str]) -> bool:
    if not all(map(_NUMBERED.fullmatch, names)):
        return False
    places = [tuple(map(int, name.split("_")[1:])) for name in names]
    follow = all(not place[-1] or (*place[:-1], place[-1] - 1) in places for place in places)
    return follow and places == sorted(places)
