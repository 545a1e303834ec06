"""Commands that a reader can paste into a shell. Users' text stays text in them."""

from __future__ import annotations

import shlex
from collections.abc import Sequence


def command(*words: str) -> str:
    return shlex.join(["rks-monitor", *words])


def answer(verb: str, batch_id: str, columns: Sequence[str]) -> str:
    """
    >>> print(answer("accept", "-1", ["price", "a,b"]))
    rks-monitor accept '--columns=price,"a,b"' -- -1
    """
    if batch_id.startswith("-"):
        return command(verb, *of_columns(columns), "--", batch_id)
    return command(verb, batch_id, *of_columns(columns))


def option(name: str, value: str) -> list[str]:
    return [f"--{name}={value}"] if value.startswith("-") else [f"--{name}", value]


def of_columns(columns: Sequence[str]) -> list[str]:
    """The command takes a list as a line of CSV."""
    return ["--columns=" + ",".join(map(_cell, dict.fromkeys(columns)))] if columns else []


def _cell(name: str) -> str:
    is_plain = name == name.strip() and not {",", '"'} & set(name)
    return name if is_plain else '"' + name.replace('"', '""') + '"'
