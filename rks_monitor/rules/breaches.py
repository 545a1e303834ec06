"""The rows that break one clause of a rule: how many, and a few of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

MOST_POSITIONS, MOST_VALUES = 5, 20
ANY = "any"  # stands for a column's clauses together, but for `unique`


class Clause(NamedTuple):
    """`part` is the position of a period in its batch."""

    column: str
    name: str
    part: int = 0


@dataclass(frozen=True)
class Breach:
    """`positions` are those of the first rows. `values` has one too many if it is not complete."""

    n_rows: int
    positions: tuple[int, ...] = ()
    values: tuple[Any, ...] = ()

    def __add__(self, other: Breach) -> Breach:
        first, second = sorted((self, other), key=lambda one: one.positions)
        return Breach(
            self.n_rows + other.n_rows,
            tuple(sorted(self.positions + other.positions)[:MOST_POSITIONS]),
            tuple(dict.fromkeys(first.values + second.values))[: MOST_VALUES + 1],
        )


Breaches = dict[Clause, Breach]


def merged(one: Breaches, other: Breaches) -> Breaches:
    return one | {key: one[key] + its if key in one else its for key, its in other.items()}
