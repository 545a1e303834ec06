"""Each setting as a flag, derived from the settings' own names, types and descriptions."""

from __future__ import annotations

import argparse
import csv
import re
import types
import typing
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, get_args, get_origin

from rks_monitor.settings import MonitorSettings

# The settings are declared in groups. This names the first of each, and the group's title.
GROUPS = {
    "columns": "column settings",
    "separator": "file settings (detected unless set)",
    "degrees": "test settings",
    "alpha": "alarm settings",
    "rolling": "reference settings",
    "label": "model settings",
}
_BOOLEANS = {"true": True, "yes": True, "false": False, "no": False}


def add_settings(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each setting. One that is not given stays out of the parsed arguments."""
    for name, field in MonitorSettings.model_fields.items():
        if name in GROUPS:
            group = parser.add_argument_group(GROUPS[name])
        help_text = (field.description or "") + _default(field.default)
        group.add_argument(
            "--" + name.replace("_", "-"),
            default=argparse.SUPPRESS,
            help=help_text.replace("%", "%%"),
            **_reading(name, list(_members(field.annotation))),
        )


def given_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    return {k: v for k, v in vars(arguments).items() if k in MonitorSettings.model_fields}


def normalised(words: Sequence[str]) -> list[str]:
    """Accept a setting's underscores in its flag, and a list that starts with a minus sign.

    >>> normalised(["--missing_values", "-200,-1", "--min_effect=0", "my_file.csv"])
    ['--missing-values=-200,-1', '--min-effect=0', 'my_file.csv']
    """
    result: list[str] = []
    for word in words:
        flag, equals, value = word.partition("=")
        if flag.startswith("--") and flag[2:] in MonitorSettings.model_fields:
            result.append(flag.replace("_", "-") + equals + value)
        elif result and result[-1] == "--missing-values" and re.match("-[^-]", word):
            result[-1] += "=" + word
        else:
            result.append(word)
    return result


def _members(annotation: Any) -> Iterator[Any]:
    """The alternatives of a union, bare of their validators."""
    if get_origin(annotation) is Annotated:
        yield from _members(get_args(annotation)[0])
    elif get_origin(annotation) in (typing.Union, types.UnionType):
        for member in get_args(annotation):
            yield from _members(member)
    else:
        yield annotation


def _reading(name: str, members: list[Any]) -> dict[str, Any]:
    """How argparse takes a setting. Values stay text; the settings convert and check them."""
    kind = members[0]
    if get_origin(kind) is tuple:
        reader = _numbers_or_text if name == "missing_values" else cells
        open_ended = get_args(kind)[-1] is Ellipsis
        return {
            "action": "extend" if open_ended else "store",
            "type": reader,
            "metavar": "A,B" if open_ended else "K,N",
        }
    if get_origin(kind) is Literal:
        return {"metavar": "|".join(get_args(kind))}
    if get_origin(kind) is dict:
        return {"type": _mapping, "metavar": "YAML"}
    if kind is bool:
        return {"type": _boolean, "metavar": "true|false"}
    if name == "separator":
        return {"type": lambda text: "\t" if text in (r"\t", "tab") else text, "metavar": "TEXT"}
    return {"metavar": {int: "N", float: "X"}.get(kind, "TEXT")}


def cells(text: str) -> list[str]:
    """A list is one line of CSV, so that a name with a comma can be quoted."""
    try:
        return next(csv.reader([text], skipinitialspace=True))
    except csv.Error:
        return [text]


def _numbers_or_text(text: str) -> list[int | float | str]:
    def typed(cell: str) -> int | float | str:
        if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})", cell):
            return int(cell)
        return float(cell) if re.fullmatch(r"-?[0-9]{1,18}\.[0-9]+", cell) else cell

    return [typed(cell) for cell in cells(text)]


def _mapping(text: str) -> Any:
    from rks_monitor.config import inline

    try:
        return inline(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"it is not valid YAML: {error}") from None


def _boolean(text: str) -> bool:
    if text.lower() not in _BOOLEANS:
        raise argparse.ArgumentTypeError(f"write true or false, not {text!r}")
    return _BOOLEANS[text.lower()]


def _default(value: Any) -> str:
    if value is None or value == ():
        return ""
    return f" Default: {','.join(map(str, value)) if isinstance(value, tuple) else value}."
