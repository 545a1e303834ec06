"""A monitor's YAML file."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from rks_monitor import limits
from rks_monitor.errors import InputError
from rks_monitor.settings import MonitorSettings

_SQLITE = "sqlite:///"
_WITH_VARIABLES = {"name", "store", "storage_options", "sinks"}  # the others may name columns
_VARIABLE = re.compile(
    r"\$\$\{|\$\{(?P<name>\w+)(:-(?P<default>[^}]*))?\}|(?<![^/])\$(?P<bare>[A-Z_][A-Z0-9_]*)\b"
)
# YAML 1.1 would turn a column named no, on, 2024-01-01, 010 or 12:30 into something else.
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"-?(0|[1-9][0-9]{0,30})",
    "float": r"-?([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}


@dataclass(frozen=True, kw_only=True)
class Config:
    """What a file says, with its paths made absolute.

    `sinks` maps a sink's name to its options, or to a list of them for several of one kind.
    """

    name: str
    store: str | None
    storage_options: dict[str, Any] | None
    sinks: dict[str, Any]
    settings: dict[str, Any]

    def arguments(self) -> dict[str, Any]:
        """The keywords of the `Monitor` that it describes."""
        given = {key: value for key, value in vars(self).items() if key != "settings"}
        return {**given, **self.settings}


class _Loader(yaml.SafeLoader):
    """Safe YAML that also refuses a repeated key, and aliases that multiply."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        None: [
            (f"tag:yaml.org,2002:{tag}", re.compile(f"({pattern})$"))
            for tag, pattern in _SCALARS.items()
        ]
    }
    _aliases = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        is_alias = self.check_event(yaml.AliasEvent)
        node = super().compose_node(parent, index)
        if is_alias:
            self._count_alias(node)
        return node

    def _count_alias(self, node: Any) -> None:
        """Count an alias, and again each alias inside what it stands for."""
        self._aliases += 1
        seen, waiting = set(), [node]
        while waiting and self._aliases <= limits.MAX_YAML_ALIASES:
            node = waiting.pop()
            self._aliases += id(node) in seen
            seen.add(id(node))
            if isinstance(node, yaml.MappingNode):
                waiting.extend(part for pair in node.value for part in pair)
            elif isinstance(node, yaml.SequenceNode):
                waiting.extend(node.value)
        if self._aliases > limits.MAX_YAML_ALIASES:
            raise ValueError(f"it expands to more than {limits.MAX_YAML_ALIASES} aliases")

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in keys:
                    raise ValueError(f"line {key.start_mark.line + 1} sets {key.value!r} again")
                keys.add(key.value)
        return super().construct_mapping(node, deep)


def load_config(path: str | os.PathLike[str], *, overridden: Iterable[str] = ()) -> Config:
    """Read and validate a monitor's file, without building its sinks.

    The keys that the caller has `overridden` need not have their variables set.
    """
    file = Path(path).expanduser()
    values = _read(file)
    folder = file.absolute().parent
    try:
        for key in sorted(values.keys() & _WITH_VARIABLES - set(overridden)):
            values[key] = with_variables(values[key], repr(key), bare=key == "store")
        name = _pop(values, "name", (str, int), "text")
        if name is None:
            raise InputError("It has no 'name'. Add a line such as: name: flights")
        store = _pop(values, "store", str, "a folder or a URL")
        options = _pop(values, "storage_options", dict, "a mapping")
        sinks = _sinks(_pop(values, "sinks", (dict, list, str), "a mapping"), folder)
        MonitorSettings.parse(values)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if store is not None and "://" not in store:
        store = os.path.normpath(folder / os.path.expanduser(store))
    return Config(
        name=str(name), store=store, storage_options=options, sinks=sinks, settings=values
    )


def with_variables(value: Any, where: str, *, bare: bool = False) -> Any:
    """With the environment's value for each ``${NAME}``, and if `bare` for each ``$NAME`` too.

    >>> with_variables({"url": "${NO_SUCH_HOST:-localhost}/$5/$${kept}"}, "the example")
    {'url': 'localhost/$5/${kept}'}
    """

    def replacement(found: re.Match[str]) -> str:
        if found[0] == "$${":
            return "${"
        if found["bare"] and not bare:
            return found[0]
        name = found["name"] or found["bare"]
        # An empty value would turn ${STORE}/monitors into a folder at the root.
        if (text := os.environ.get(name) or found["default"]) is None:
            raise InputError(
                f"{where} names the environment variable {name}, which is unset or empty. "
                f"Set it, or give a default, as in ${{{name}:-value}}."
            )
        return text

    if isinstance(value, dict):
        return {key: with_variables(item, where) for key, item in value.items()}
    if isinstance(value, list):
        return [with_variables(item, where) for item in value]
    return _VARIABLE.sub(replacement, value) if isinstance(value, str) else value


def _read(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            data = stream.read(limits.MAX_YAML_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read {file}: {error.strerror}. Check the path, or write the file with "
            "`rks-monitor init`."
        ) from None
    if len(data) > limits.MAX_YAML_BYTES:
        raise InputError(
            f"{file} is larger than {limits.MAX_YAML_BYTES:,} bytes. Give a monitor's YAML file."
        )
    try:
        values = yaml.load(data, _Loader)
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"Cannot read {file} as YAML: {_problem(error)}. Correct it.") from None
    if not isinstance(values, dict):
        raise InputError(f"{file} should hold lines of `setting: value`, such as `name: flights`.")
    return {str(key): value for key, value in values.items()}


def inline(text: str) -> Any:
    """A flag's value that is written as in the file. Raises `ValueError`."""
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, RecursionError) as error:
        raise ValueError(_problem(error)) from None


def _problem(error: Exception) -> str:
    """The fault and its line, without the file's text, which may hold a secret."""
    if isinstance(error, RecursionError):
        return "it is nested too deeply"
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark is not None:
        return f"{error.problem}, on line {error.problem_mark.line + 1}"
    return str(error).partition("\n")[0]


def _pop(values: dict[str, Any], key: str, types: type | tuple[type, ...], what: str) -> Any:
    value = values.pop(key, None)
    if value is not None and not isinstance(value, types):
        raise InputError(f"{key!r} should be {what}.")
    return value


def _sinks(sinks: Any, folder: Path) -> dict[str, Any]:
    """Each sink's options. A sink that needs none may be given by its name alone."""
    entries = [] if sinks is None else sinks if isinstance(sinks, list) else [sinks]
    found: dict[str, list[dict[str, Any]]] = {}
    for entry in entries:
        for name, given in (entry if isinstance(entry, dict) else {str(entry): None}).items():
            for options in given if isinstance(given, list) else [given]:
                if not isinstance(options, dict | None):
                    raise InputError(
                        f"Give sink {name!r} a mapping of options, or a list of them, "
                        "as in: sinks: {mlflow: {experiment: drift}}"
                    )
                options = {str(k): _anchored(value, folder) for k, value in (options or {}).items()}
                if options in found.setdefault(str(name), []):
                    raise InputError(f"Sink {name!r} is there twice with the same options.")
                found[str(name)].append(options)
    return {name: listed if len(listed) > 1 else listed[0] for name, listed in found.items()}


def _anchored(value: Any, folder: Path) -> Any:
    """Make a relative SQLite path start at the file, wherever the process was started."""
    if not isinstance(value, str) or not value.startswith(_SQLITE):
        return value
    path = value.removeprefix(_SQLITE)
    if path.startswith(":memory:"):
        return value
    return _SQLITE + os.path.normpath(folder / os.path.expanduser(path))
